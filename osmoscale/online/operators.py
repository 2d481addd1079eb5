"""The arrays that make up a reduced model. Every basis is nested, so a smaller model is a slice.

K_u, K_Ψ and K_w are the dimensions for concentration, displacement and boundary velocity, and M is a
coefficient's number of points. Ψ has the extended coordinates (1, a): the identity, then the modes.
"""

from dataclasses import dataclass, replace

import numpy as np

FIELDS = ("concentration", "displacement", "boundary_velocity")
# The test space of each coefficient's form.
SPACES = dict.fromkeys(("c1", "c2", "c6", "c7"), "boundary_velocity") | dict.fromkeys(
    ("c3", "c4", "c5"), "concentration"
)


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
class Operators:
    concentration_modes: np.ndarray  # (K_u, nodes), H¹-orthonormal, the constant first
    displacement_modes: np.ndarray  # (K_Ψ, nodes, d), H¹-orthonormal
    identity_products: np.ndarray  # (1 + K_Ψ,): the identity's H¹ product with itself and with the modes
    initial_displacement: np.ndarray  # (1 + shapes, K_Ψ)
    extension: np.ndarray  # (K_Ψ, K_w)
    monomials: np.ndarray  # (terms, d): ascending indices into (1, a)
    mass_row: np.ndarray  # (terms, K_u): ∫ J φ_j is the sum of these times the monomials
    spaces: dict[str, Space]
    forms: dict[str, Form]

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

    def truncated(self, pod_tolerance: float, ei_tolerance: float) -> "Operators":
        sizes = {name: space.size(pod_tolerance) for name, space in self.spaces.items()}
        u, psi, w = (sizes[name] for name in FIELDS)
        forms = {}
        for name, form in self.forms.items():
            m = form.size(ei_tolerance)
            forms[name] = Form(
                form.tensor[(slice(m), *[slice(sizes[SPACES[name]])] * (form.tensor.ndim - 1))],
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
            {name: replace(s, significance=s.significance[: sizes[name]]) for name, s in self.spaces.items()},
            forms,
        )
