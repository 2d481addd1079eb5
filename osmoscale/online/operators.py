"""The arrays that make up a reduced model. Every basis is nested, so a smaller model is a slice.

K_u, K_Ψ and K_w are the dimensions for concentration, displacement and boundary velocity, and M is a
coefficient's number of points. Ψ has the extended coordinates (1, a): the identity, then the modes.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

FIELDS = ("concentration", "displacement", "boundary_velocity")
# The test space of each coefficient's form.
SPACES = dict.fromkeys(("c1", "c2", "c6", "c7"), "boundary_velocity") | dict.fromkeys(
    ("c3", "c4", "c5"), "concentration"
)


def form_tolerances(pod_tolerance: float, ei_tolerance: float) -> dict[str, float]:
    """A loose c6, the explicit part of the curvature, lets solves diverge, and its points cost next to nothing."""
    return dict.fromkeys(sorted(SPACES), ei_tolerance) | {"c6": min(pod_tolerance, ei_tolerance)}


class Sizes(NamedTuple):
    """All that can be cut: the spaces and the interpolants by name, and two sizes for each window."""

    spaces: dict[str, int]
    points: dict[str, int]
    windows: list[int]
    transported: list[int]


@dataclass(frozen=True, eq=False)
class Space:
    """A reduced space. A mode stays in under any POD tolerance up to its `significance`."""

    significance: np.ndarray  # (K,)
    singular_values: np.ndarray

    def size(self, tolerance: float) -> int:
        return int(np.count_nonzero(self.significance >= tolerance))


@dataclass(frozen=True, eq=False)
class Form:
    """One interpolated coefficient: how to evaluate it at its points, and its projected form."""

    tensor: np.ndarray  # (M, K, K) or (M, K), for the triangular basis
    matrix: np.ndarray  # (M, M), lower triangular: that basis at the points
    components: np.ndarray  # (M,)
    tangents: np.ndarray  # (d or d - 1, d, M, 1 + K_Ψ)
    values: np.ndarray  # c4: (d, M, K_Ψ); c7: (1, M, K_u); otherwise (0, M, 0)
    sizes: np.ndarray  # the shorter interpolants that were measured on the whole training set
    errors: np.ndarray

    def size(self, tolerance: float) -> int:
        within = self.sizes[self.errors <= tolerance]
        return int(within[0]) if len(within) else len(self.matrix)


@dataclass(frozen=True, eq=False)
class Window:
    """From step `start` on, the concentration has K coordinates of its own. c4 acts on the first `transported`."""

    basis: np.ndarray  # (K, K_u), orthonormal, the constant first
    singular_values: np.ndarray  # (K - 1,), of the others
    start: int
    transported: int

    @classmethod
    def spanning(cls, vectors: np.ndarray, start: int) -> "Window":
        """The constant, and the POD of what else `vectors` (n, K_u) hold."""
        _, values, modes = np.linalg.svd(vectors[:, 1:], full_matrices=False)
        basis = np.zeros((1 + len(modes), vectors.shape[1]))
        basis[0, 0], basis[1:, 1:] = 1, modes
        return cls(basis, values, start, len(basis))

    def cut(self, common: int, size: int, transported: int) -> "Window":
        """Within the first `common` concentration modes."""
        whole = self
        if common < self.basis.shape[1]:
            whole = Window.spanning(self.singular_values[:, None] * self.basis[1:, :common], self.start)
        size = min(size, len(whole.basis))
        return Window(whole.basis[:size], whole.singular_values[: size - 1], self.start, min(transported, size))


@dataclass(frozen=True, eq=False)
class Operators:
    concentration_modes: np.ndarray  # (K_u, nodes), H¹-orthonormal, the constant first
    displacement_modes: np.ndarray  # (K_Ψ, nodes, d), H¹-orthonormal
    identity_products: np.ndarray  # (1 + K_Ψ,): the identity's H¹ product with itself and with the modes
    initial_displacement: np.ndarray  # (1 + shapes, K_Ψ)
    extension: np.ndarray  # (K_Ψ, K_w)
    monomials: np.ndarray  # (terms, d): ascending indices into (1, a)
    mass_row: np.ndarray  # (terms, K_u): ∫ J φ_j is the sum of these times the monomials
    spaces: dict[str, Space]
    forms: dict[str, Form]  # an emulator has none
    windows: list[Window] = field(default_factory=list)  # a shrunk ROM has some

    @property
    def constant(self) -> float:
        """The value of the first concentration mode."""
        return float(self.concentration_modes[0, 0])

    @property
    def dimensions(self) -> dict[str, int]:
        return {name: len(space.significance) for name, space in self.spaces.items()}

    @property
    def interpolation_points(self) -> dict[str, int]:
        return {name: len(form.matrix) for name, form in self.forms.items()}

    @property
    def sizes(self) -> Sizes:
        windows, transported = [len(each.basis) for each in self.windows], [each.transported for each in self.windows]
        return Sizes(self.dimensions, self.interpolation_points, windows, transported)

    def truncated(self, pod_tolerance: float, tolerances: dict[str, float]) -> "Operators":
        spaces = {name: space.size(pod_tolerance) for name, space in self.spaces.items()}
        points = {name: form.size(tolerances[name]) for name, form in self.forms.items()}
        return self.cut(self.sizes._replace(spaces=spaces, points=points))

    def cut(self, sizes: Sizes) -> "Operators":
        u, psi, w = (sizes.spaces[name] for name in FIELDS)
        forms = {}
        for name, form in self.forms.items():
            m = sizes.points[name]
            forms[name] = Form(
                form.tensor[(slice(m), *[slice(sizes.spaces[SPACES[name]])] * (form.tensor.ndim - 1))],
                form.matrix[:m, :m],
                form.components[:m],
                form.tangents[:, :, :m, : 1 + psi],
                form.values[:, :m, : psi if name == "c4" else u],
                form.sizes[form.sizes <= m],
                form.errors[form.sizes <= m],
            )
        kept = self.monomials[:, -1] <= psi
        return Operators(
            self.concentration_modes[:u],
            self.displacement_modes[:psi],
            self.identity_products[: 1 + psi],
            self.initial_displacement[:, :psi],
            self.extension[:psi, :w],
            self.monomials[kept],
            self.mass_row[kept, :u],
            {name: replace(s, significance=s.significance[: sizes.spaces[name]]) for name, s in self.spaces.items()},
            forms,
            [window.cut(u, *pair) for window, *pair in zip(self.windows, sizes.windows, sizes.transported)],
        )

    def within(self, window: Window) -> "Operators":
        """With what a time step needs in the window's coordinates."""
        basis, (c3, c4, c5, c7) = window.basis, (self.forms[name] for name in ("c3", "c4", "c5", "c7"))
        restricted = {
            "c3": replace(c3, tensor=basis @ (c3.tensor @ basis.T)),
            "c4": replace(c4, tensor=basis @ (c4.tensor @ basis[: window.transported].T)),
            "c5": replace(c5, tensor=basis @ (c5.tensor @ basis.T)),
            "c7": replace(c7, values=c7.values @ basis.T),
        }
        return replace(self, mass_row=self.mass_row @ basis.T, forms=self.forms | restricted)
