"""Reduced matrices and loads, assembled from their coefficients at a few interpolation points.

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
    """Those of several forms, whose coefficients share one deformation."""

    parts: dict[Form, slice]  # each form's points
    tangent_modes: Array  # (d or d - 1 × d × points, 1 + K_Ψ)
    shape: tuple[int, ...]  # those first three
    picks: Array  # (points,): each point's own component, among all components of all coefficients

    @classmethod
    def of(cls, operators: Operators, at_own_points: list[Form], everywhere: list[Form]) -> Self:
        """Some coefficients are evaluated at their own points alone. For the others, slicing would cost more."""
        forms = {form: operators.forms[form] for form in at_own_points + everywhere}
        tangents = np.concatenate([reduced.tangents for reduced in forms.values()], axis=2, dtype=float)
        _, dimension, count, size = tangents.shape

        parts, picks = {}, []
        start = offset = 0
        for form, reduced in forms.items():
            own = len(reduced.matrix)
            first, evaluated = (start, count) if form in everywhere else (0, own)
            parts[form] = slice(start, start + own)
            picks.append(offset + reduced.components * evaluated + first + np.arange(own))
            start += own
            offset += form.components(dimension) * evaluated
        return cls(parts, tangents.reshape(-1, size), tangents.shape[:3], np.concatenate(picks))

    def tangents(self, transformation: Array) -> Array:
        """(d or d - 1, d, points, batch)."""
        return self.tangent_modes.dot(transformation).reshape(*self.shape, transformation.shape[1])

    def picked(self, components: list[Array]) -> Array:
        """(points, batch), from all `components` of the coefficients, in the order of the points."""
        return namespace(components[0]).concatenate(components).take(self.picks, axis=0, mode="clip")

    def spread(self, by_form: dict[Form, Array]) -> Array:
        """(points, batch), from one value (batch,) for all points of each form."""
        parts = sorted(self.parts.items(), key=lambda item: (item[1].start, item[1].stop))
        xp = namespace(by_form[parts[0][0]])
        return xp.concatenate([xp.tile(by_form[form], (part.stop - part.start, 1)) for form, part in parts])


class Assembler(NamedTuple):
    """A form, or a sum of forms whose points follow each other. Of a symmetric matrix it gives the upper triangle."""

    points: slice
    tensor: Array  # (its points, entries)

    @classmethod
    def of(cls, operators: Operators, points: InterpolationPoints, *forms: Form) -> Self:
        together = slice(points.parts[forms[0]].start, points.parts[forms[-1]].stop)
        return cls(together, np.vstack([_by_point(form, operators.forms[form]) for form in forms]))

    def __call__(self, coefficients: Array) -> Array:
        """(batch, entries), from the coefficients at all points."""
        return coefficients[self.points].T.dot(self.tensor)


def _by_point(form: Form, reduced: ReducedForm) -> np.ndarray:
    """The tensor to be weighted by the coefficient's values at the points, not by those in the triangular basis."""
    tensor = packed(reduced.tensor) if form.is_symmetric else reduced.tensor
    return np.linalg.solve(reduced.matrix.T, tensor.reshape(len(tensor), prod(tensor.shape[1:])).astype(float))
