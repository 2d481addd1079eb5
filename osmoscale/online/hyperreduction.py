"""Hyper-reduction: reduced matrices and loads, assembled from their coefficients at a few interpolation points.

A form is linear in its coefficient c. Empirical interpolation replaces c by a sum over M points, so the form's
Galerkin projection is

    A(c) ≈ Σ_m c_m A_m,

where c_m is one component of c at the m-th point, and the small matrices or vectors A_m were projected offline.
`InterpolationPoints` serves to evaluate the c_m, and an `Assembler` takes the sum.

A step is many NumPy calls on small arrays, and their number sets its time. So the forms of one sub-step share their
calls: their coefficients stand one after the other in one array (points, batch).
"""

from math import prod
from typing import NamedTuple, Self

import numpy as np

from osmoscale.host.namespaces import Array, namespace
from osmoscale.model.forms import Form
from osmoscale.online.operators import Operators, ReducedForm, packed


class InterpolationPoints(NamedTuple):
    """The interpolation points of all forms of a sub-step, one form after the other.

    A coefficient is evaluated with all its components, of which each point then picks the one that it interpolates.
    """

    parts: dict[Form, slice]  # each form's points
    tangent_modes: Array  # (d or d - 1 × d × points, 1 + K_Ψ): the derivatives of the identity and of the modes
    tangent_shape: tuple[int, ...]  # (d or d - 1, d, points), which is flattened in those
    picks: Array  # (points,): each point's own component, among all components of all coefficients

    @classmethod
    def of(cls, operators: Operators, at_own_points: list[Form], everywhere: list[Form]) -> Self:
        """Join the points of two lists of forms, in that order.

        The coefficients of the first will be evaluated at their own points alone. Those of the second will be
        evaluated at all points, since slicing would cost more.
        """
        forms = {form: operators.forms[form] for form in at_own_points + everywhere}
        tangents = np.concatenate([reduced.tangents for reduced in forms.values()], axis=2, dtype=float)
        _, dimension, total_points, coordinate_count = tangents.shape

        parts = {}
        picks = []
        first_point = 0  # of this form, among all points
        first_row = 0  # of this form, in the concatenated components
        for form, reduced in forms.items():
            point_count = len(reduced.matrix)
            parts[form] = slice(first_point, first_point + point_count)

            if form in everywhere:
                rows_per_component = total_points
                own_rows = first_point + np.arange(point_count)
            else:
                rows_per_component = point_count
                own_rows = np.arange(point_count)
            picks.append(first_row + reduced.components * rows_per_component + own_rows)

            first_point += point_count
            first_row += form.components(dimension) * rows_per_component

        return cls(parts, tangents.reshape(-1, coordinate_count), tangents.shape[:3], np.concatenate(picks))

    def tangents(self, transformation: Array) -> Array:
        """Return the derivatives of Ψ at the points, (d or d - 1, d, points, batch), by direction and component."""
        return self.tangent_modes.dot(transformation).reshape(*self.tangent_shape, transformation.shape[1])

    def picked(self, components: list[Array]) -> Array:
        """Return the value that each point interpolates, (points, batch).

        `components` lists all components of all coefficients, with the forms in the order of their points.
        """
        return namespace(components[0]).concatenate(components).take(self.picks, axis=0, mode="clip")

    def spread(self, by_form: dict[Form, Array]) -> Array:
        """Repeat each form's value (batch,) at all of its points: (points, batch)."""
        # JAX sorts a dict by its keys, so the order of the points has to be restored.
        parts = sorted(self.parts.items(), key=lambda item: (item[1].start, item[1].stop))
        first_form, _ = parts[0]
        xp = namespace(by_form[first_form])
        return xp.concatenate([xp.tile(by_form[form], (part.stop - part.start, 1)) for form, part in parts])


class Assembler(NamedTuple):
    """The sum Σ_m c_m A_m for one form, or for a sum of forms whose points follow each other."""

    points: slice  # among the sub-step's `InterpolationPoints`
    tensor: Array  # (its points, entries): the A_m, flattened. Of a symmetric matrix, only the upper triangle

    @classmethod
    def of(cls, operators: Operators, points: InterpolationPoints, *forms: Form) -> Self:
        """Prepare the sum of the `forms`, which must be in the order of their `points`."""
        own_points = slice(points.parts[forms[0]].start, points.parts[forms[-1]].stop)
        tensor = np.vstack([_tensor_by_point(form, operators.forms[form]) for form in forms])
        return cls(own_points, tensor)

    def __call__(self, coefficients: Array) -> Array:
        """Return the entries of the matrix or load, (batch, entries), from the `coefficients` at all points."""
        return coefficients[self.points].T.dot(self.tensor)


def _tensor_by_point(form: Form, reduced: ReducedForm) -> np.ndarray:
    """Return the A_m that the coefficient's values at the points weigh, (M, entries).

    The stored tensor is for the triangular basis of the interpolant. Changing the basis here saves a solve per step.
    """
    tensor = packed(reduced.tensor) if form.is_symmetric else reduced.tensor
    flattened = tensor.reshape(len(tensor), prod(tensor.shape[1:]))
    return np.linalg.solve(reduced.matrix.T, flattened.astype(float))
