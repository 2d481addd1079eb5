"""The arrays that the offline phase computes for a reduced model. Every basis is nested, so a smaller model is a slice.

K_u, K_Ψ and K_w are the numbers of modes for concentration, displacement and boundary velocity, M is a form's number
of interpolation points, and d is 2 or 3. If a are the coordinates of the displacement, the transformation Ψ has the
coordinates (1, a): the identity, then the modes.

The fields of these classes that are arrays are stored under their names, so they are part of the file format.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import permutations
from math import factorial

import numpy as np

from osmoscale.model.forms import FIELDS, Form

# The number of modes by field, and of points by form. "transported" may limit the modes that transport acts on.
Sizes = dict[str, int]


def packed(matrices: np.ndarray) -> np.ndarray:
    """Return the upper triangles of symmetric matrices (M, K, K), row by row: (M, K (K + 1) / 2)."""
    rows, columns = np.triu_indices(matrices.shape[1])
    return matrices[:, rows, columns]


def unpacking(size: int) -> np.ndarray:
    """Return the place of each entry of a symmetric matrix in its packed upper triangle, (size, size)."""
    places = np.zeros((size, size), dtype=np.intp)
    places[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(places, places.T)


@dataclass(frozen=True, eq=False)
class Space:
    """The spectrum of a reduced space, which tells how many of its modes a POD tolerance keeps."""

    significance: np.ndarray  # (K,): a mode stays in under any POD tolerance up to this
    singular_values: np.ndarray  # of the POD, also beyond the modes that were kept

    def size(self, tolerance: float) -> int:
        """Return the number of modes that stay in under that POD tolerance."""
        return int(np.count_nonzero(self.significance >= tolerance))

    def cut(self, size: int) -> "Space":
        """Return the space of the first `size` modes."""
        return replace(self, significance=self.significance[:size])


@dataclass(frozen=True, eq=False)
class ReducedForm:
    """One hyper-reduced form: how to evaluate its coefficient at the interpolation points, and its projection."""

    tensor: np.ndarray  # (M, K, K) or (M, K): the projected form, for each vector of the interpolant's basis
    matrix: np.ndarray  # (M, M), lower triangular: that basis at the points
    components: np.ndarray  # (M,): which component of the coefficient each point interpolates
    tangents: np.ndarray  # (d or d - 1, d, M, 1 + K_Ψ): the derivatives of the identity and the modes, at the points
    factor_modes: np.ndarray  # (components, M, K): those of the form's `factor`, at the points; (0, M, 0) without one
    floor: np.ndarray  # (M,): the least J that the coefficient divides by, or -∞
    sizes: np.ndarray  # of the shorter interpolants that were measured on the whole training set, ascending
    errors: np.ndarray  # that were measured for each of the `sizes`

    def size(self, tolerance: float) -> int:
        """Return the fewest points whose error was measured within the `tolerance`; all, if there are none such."""
        sufficient = self.sizes[self.errors <= tolerance]
        return int(sufficient[0]) if len(sufficient) else len(self.matrix)

    def cut(self, form: Form, sizes: Sizes) -> "ReducedForm":
        """Return this reduction of `form`, with no more points and modes than `sizes` gives."""
        points = sizes[form]
        test_size = sizes[form.space]
        transformation_size = 1 + sizes["displacement"]
        factor_sizes = sizes | {"laplacian": transformation_size}
        factor_size = factor_sizes[form.factor] if form.factor else 0

        tensor = self.tensor[:points, :test_size]
        if not form.is_load:
            trial_size = test_size
            if form is Form.TRANSPORT:
                trial_size = min(test_size, sizes.get("transported", test_size))
            tensor = tensor[:, :, :trial_size]

        return ReducedForm(
            tensor=tensor,
            matrix=self.matrix[:points, :points],
            components=self.components[:points],
            tangents=self.tangents[:, :, :points, :transformation_size],
            factor_modes=self.factor_modes[:, :points, :factor_size],
            floor=self.floor[:points],
            sizes=self.sizes[self.sizes <= points],
            errors=self.errors[self.sizes <= points],
        )


@dataclass(frozen=True, eq=False)
class Window:
    """A time window of a shrunk ROM: from step `start` on it has these forms, in bases of their own for u and w."""

    concentration_basis: np.ndarray  # (K, K_u): combinations of the ROM's modes, orthonormal, the constant first
    velocity_basis: np.ndarray  # (K, K_w): likewise, for the boundary velocity
    spaces: dict[str, Space]  # of those two fields
    forms: dict[Form, ReducedForm]
    start: int

    def cut(self, sizes: Sizes) -> "Window":
        """Return the window with no more points and modes than `sizes` gives."""
        return Window(
            concentration_basis=self.concentration_basis[: sizes["concentration"]],
            velocity_basis=self.velocity_basis[: sizes["boundary_velocity"]],
            spaces={name: space.cut(sizes[name]) for name, space in self.spaces.items()},
            forms={form: reduced.cut(form, sizes) for form, reduced in self.forms.items()},
            start=self.start,
        )


@dataclass(frozen=True, eq=False)
class Operators:
    """The modes of a reduced model, and everything that was projected on them. An emulator's have no forms."""

    concentration_modes: np.ndarray  # (K_u, nodes), H¹-orthonormal, the constant first
    displacement_modes: np.ndarray  # (K_Ψ, nodes, d), H¹-orthonormal
    identity_products: np.ndarray  # (1 + K_Ψ,): the centred identity's H¹ product with itself and with the modes
    initial_displacement: np.ndarray  # (1 + shapes, K_Ψ): to be weighted by (1, δ_1, δ_2, ...)
    extension: np.ndarray  # (K_Ψ, K_w): the modes of the boundary velocity, extended, in those of the displacement
    restriction: np.ndarray  # (K_w, K_Ψ): the displacement modes on the membrane, in the modes of its velocity
    monomials: np.ndarray  # (terms, d): the factors of each, as ascending indices into (1, a)
    mass_row: np.ndarray  # (terms, K_u): ∫ J φ_j is the sum of these times the monomials
    spaces: dict[str, Space]  # by field
    forms: dict[Form, ReducedForm]  # a shrunk ROM has all but the loads of curvature and sliding in its windows
    windows: list[Window] = field(default_factory=list)

    @property
    def constant(self) -> float:
        """The value of the first concentration mode."""
        return float(self.concentration_modes[0, 0])

    @property
    def dimensions(self) -> dict[str, int]:
        """The number of modes of each field; with windows, the largest in any."""
        by_window = [self.spaces | window.spaces for window in self.windows] if self.windows else [self.spaces]
        return {name: max(len(spaces[name].significance) for spaces in by_window) for name in FIELDS}

    @property
    def longest_forms(self) -> dict[Form, ReducedForm]:
        """All forms, in the order of their labels; with windows, each from the one where it has the most points."""
        by_window = [window.forms | self.forms for window in self.windows] if self.windows else [self.forms]
        longest = {}
        for form in sorted(by_window[0]):
            candidates = [forms[form] for forms in by_window]
            longest[form] = max(candidates, key=lambda reduced: len(reduced.matrix))
        return longest

    @property
    def interpolation_points(self) -> dict[str, int]:
        """The number of points of each form, by its label; with windows, the largest in any."""
        return {str(form): len(reduced.matrix) for form, reduced in self.longest_forms.items()}

    @cached_property
    def volume_form(self) -> np.ndarray:
        """The volume as a symmetric form of degree d in (1, a): d axes of length 1 + K_Ψ."""
        d = self.monomials.shape[1]
        form = np.zeros((1 + len(self.displacement_modes),) * d)
        # The volume is ∫ J φ_0 over the constant φ_0. Each of its terms is shared among the orders of its factors.
        for factors in permutations(self.monomials.T):
            form[factors] += self.mass_row[:, 0] / (self.constant * factorial(d))
        return form

    def within(self, window: Window) -> "Operators":
        """Return operators for the time steps of a `window`. Only what those read is changed to its coordinates."""
        shared_loads = {
            form: replace(load, tensor=load.tensor @ window.velocity_basis.T) for form, load in self.forms.items()
        }
        return replace(
            self,
            extension=self.extension @ window.velocity_basis.T,
            restriction=window.velocity_basis @ self.restriction,
            mass_row=self.mass_row @ window.concentration_basis.T,
            forms=window.forms | shared_loads,
        )

    def truncated(self, pod_tolerance: float, tolerances: dict[str, float]) -> "Operators":
        """Return the operators cut to the modes for `pod_tolerance`, and to the points for each form's tolerance."""

        def sizes_for(spaces: dict[str, Space], forms: dict[Form, ReducedForm]) -> Sizes:
            modes = {name: space.size(pod_tolerance) for name, space in spaces.items()}
            return modes | {form: reduced.size(tolerances[form]) for form, reduced in forms.items()}

        if not self.windows:
            return self.cut([sizes_for(self.spaces, self.forms)])
        return self.cut([sizes_for(self.spaces | window.spaces, self.forms | window.forms) for window in self.windows])

    def cut(self, sizes_by_window: list[Sizes]) -> "Operators":
        """Return the operators at the sizes for each window. Without windows, the list has one entry.

        The first entry also counts for what all windows share: the displacement, and the forms outside them.
        """
        sizes = sizes_by_window[0]
        if self.windows:
            # The windows' bases are combinations of all modes of u and w, so those stay.
            sizes = sizes | {name: len(self.spaces[name].significance) for name in self.windows[0].spaces}

        u_size = sizes["concentration"]
        a_size = sizes["displacement"]
        w_size = sizes["boundary_velocity"]
        is_kept_term = self.monomials[:, -1] <= a_size
        return Operators(
            concentration_modes=self.concentration_modes[:u_size],
            displacement_modes=self.displacement_modes[:a_size],
            identity_products=self.identity_products[: 1 + a_size],
            initial_displacement=self.initial_displacement[:, :a_size],
            extension=self.extension[:a_size, :w_size],
            restriction=self.restriction[:w_size, :a_size],
            monomials=self.monomials[is_kept_term],
            mass_row=self.mass_row[is_kept_term, :u_size],
            spaces={name: self.spaces[name].cut(sizes[name]) for name in FIELDS},
            forms={form: reduced.cut(form, sizes) for form, reduced in self.forms.items()},
            windows=[window.cut(window_sizes) for window, window_sizes in zip(self.windows, sizes_by_window)],
        )
