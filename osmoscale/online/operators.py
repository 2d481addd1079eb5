"""The arrays that make up a reduced model. Every basis is nested, so a smaller model is a slice.

K_u, K_Ψ and K_w are the dimensions for concentration, displacement and boundary velocity, and M is a
coefficient's number of points. Ψ has the extended coordinates (1, a): the identity, then the modes.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import permutations
from math import factorial

import numpy as np

from osmoscale.model.forms import FIELDS, Form


def packed(matrices: np.ndarray) -> np.ndarray:
    """The upper triangles of symmetric matrices (M, K, K)."""
    return matrices[:, *np.triu_indices(matrices.shape[1])]


def unpacking(size: int) -> np.ndarray:
    """For each entry of a symmetric matrix, its place in the packed upper triangle."""
    index = np.zeros((size, size), dtype=np.intp)
    index[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(index, index.T)


# By field and by form, and as "transported" the concentration modes that transport acts on.
Sizes = dict[str, int]


@dataclass(frozen=True, eq=False)
class Space:
    """A reduced space. A mode stays in under any POD tolerance up to its `significance`."""

    significance: np.ndarray  # (K,)
    singular_values: np.ndarray

    def size(self, tolerance: float) -> int:
        return int(np.count_nonzero(self.significance >= tolerance))

    def cut(self, size: int) -> "Space":
        return replace(self, significance=self.significance[:size])


@dataclass(frozen=True, eq=False)
class ReducedForm:
    """One interpolated coefficient: how to evaluate it at its points, and its projected form."""

    tensor: np.ndarray  # (M, K, K) or (M, K), for the triangular basis
    matrix: np.ndarray  # (M, M), lower triangular: that basis at the points
    components: np.ndarray  # (M,)
    tangents: np.ndarray  # (d or d - 1, d, M, 1 + K_Ψ)
    factor_modes: np.ndarray  # (components, M, K): those of the form's `factor`, at the points; (0, M, 0) without one
    floor: np.ndarray  # (M,): the least J that the coefficient divides by, or -∞
    sizes: np.ndarray  # the shorter interpolants that were measured on the whole training set
    errors: np.ndarray

    def size(self, tolerance: float) -> int:
        within = self.sizes[self.errors <= tolerance]
        return int(within[0]) if len(within) else len(self.matrix)

    def cut(self, form: Form, sizes: Sizes) -> "ReducedForm":
        sizes = sizes | {"laplacian": 1 + sizes["displacement"]}
        m, test = sizes[form], sizes[form.space]
        tensor = self.tensor[:m, :test]
        if not form.is_load:
            trial = min(test, sizes.get("transported", test)) if form is Form.TRANSPORT else test
            tensor = tensor[:, :, :trial]
        return ReducedForm(
            tensor,
            self.matrix[:m, :m],
            self.components[:m],
            self.tangents[:, :, :m, : 1 + sizes["displacement"]],
            self.factor_modes[:, :m, : sizes[form.factor] if form.factor else 0],
            self.floor[:m],
            self.sizes[self.sizes <= m],
            self.errors[self.sizes <= m],
        )


@dataclass(frozen=True, eq=False)
class Window:
    """From step `start` on, a shrunk ROM has these forms, in bases of their own for u and w."""

    concentration_basis: np.ndarray  # (K, K_u), orthonormal, the constant first
    velocity_basis: np.ndarray  # (K, K_w)
    spaces: dict[str, Space]
    forms: dict[Form, ReducedForm]
    start: int

    def cut(self, sizes: Sizes) -> "Window":
        return Window(
            self.concentration_basis[: sizes["concentration"]],
            self.velocity_basis[: sizes["boundary_velocity"]],
            {name: space.cut(sizes[name]) for name, space in self.spaces.items()},
            {form: reduced.cut(form, sizes) for form, reduced in self.forms.items()},
            self.start,
        )


@dataclass(frozen=True, eq=False)
class Operators:
    """An emulator has no forms."""

    concentration_modes: np.ndarray  # (K_u, nodes), H¹-orthonormal, the constant first
    displacement_modes: np.ndarray  # (K_Ψ, nodes, d), H¹-orthonormal
    identity_products: np.ndarray  # (1 + K_Ψ,): the centred identity's H¹ product with itself and with the modes
    initial_displacement: np.ndarray  # (1 + shapes, K_Ψ)
    extension: np.ndarray  # (K_Ψ, K_w)
    restriction: np.ndarray  # (K_w, K_Ψ): the displacement modes on the membrane, in the modes of its velocity
    monomials: np.ndarray  # (terms, d): ascending indices into (1, a)
    mass_row: np.ndarray  # (terms, K_u): ∫ J φ_j is the sum of these times the monomials
    spaces: dict[str, Space]
    forms: dict[Form, ReducedForm]  # a shrunk ROM has all but the loads of curvature and sliding in its windows
    windows: list[Window] = field(default_factory=list)

    @property
    def constant(self) -> float:
        """The value of the first concentration mode."""
        return float(self.concentration_modes[0, 0])

    @property
    def dimensions(self) -> dict[str, int]:
        """With windows, the largest of any."""
        stages = [self.spaces | window.spaces for window in self.windows] or [self.spaces]
        return {name: max(len(spaces[name].significance) for spaces in stages) for name in FIELDS}

    @property
    def longest_forms(self) -> dict[Form, ReducedForm]:
        stages = [window.forms | self.forms for window in self.windows] or [self.forms]
        return {
            form: max((forms[form] for forms in stages), key=lambda reduced: len(reduced.matrix))
            for form in sorted(stages[0])
        }

    @property
    def interpolation_points(self) -> dict[str, int]:
        return {str(form): len(reduced.matrix) for form, reduced in self.longest_forms.items()}

    @cached_property
    def volume_form(self) -> np.ndarray:
        """The volume as a symmetric form of degree d in (1, a): d axes of length 1 + K_Ψ."""
        d = self.monomials.shape[1]
        form = np.zeros((1 + len(self.displacement_modes),) * d)
        for factors in permutations(self.monomials.T):
            form[factors] += self.mass_row[:, 0] / (self.constant * factorial(d))
        return form

    def within(self, window: Window) -> "Operators":
        """With what a time step needs in the window's coordinates."""
        shared = {
            form: replace(load, tensor=load.tensor @ window.velocity_basis.T) for form, load in self.forms.items()
        }
        return replace(
            self,
            extension=self.extension @ window.velocity_basis.T,
            restriction=window.velocity_basis @ self.restriction,
            mass_row=self.mass_row @ window.concentration_basis.T,
            forms=window.forms | shared,
        )

    def truncated(self, pod_tolerance: float, tolerances: dict[str, float]) -> "Operators":
        def sizes(part: Operators | Window) -> Sizes:
            spaces = {name: space.size(pod_tolerance) for name, space in (self.spaces | part.spaces).items()}
            return spaces | {form: each.size(tolerances[form]) for form, each in (self.forms | part.forms).items()}

        return self.cut([*map(sizes, self.windows)] or [sizes(self)])

    def cut(self, stages: list[Sizes]) -> "Operators":
        """To the sizes for each window, which share those of the displacement and of the forms outside them."""
        sizes = stages[0]
        if self.windows:
            sizes = sizes | {name: len(self.spaces[name].significance) for name in self.windows[0].spaces}
        u, psi, w = (sizes[name] for name in FIELDS)
        kept = self.monomials[:, -1] <= psi
        return Operators(
            self.concentration_modes[:u],
            self.displacement_modes[:psi],
            self.identity_products[: 1 + psi],
            self.initial_displacement[:, :psi],
            self.extension[:psi, :w],
            self.restriction[:w, :psi],
            self.monomials[kept],
            self.mass_row[kept, :u],
            {name: self.spaces[name].cut(size) for name, size in zip(FIELDS, (u, psi, w))},
            {form: reduced.cut(form, sizes) for form, reduced in self.forms.items()},
            [window.cut(each) for window, each in zip(self.windows, stages)],
        )
