"""A floor for the J that diffusion divides by. It keeps a ROM stable where it squeezes cells more than in training."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from osmoscale import engine
from osmoscale.engine.internal import selection_of
from osmoscale.model.coefficients import determinant
from osmoscale.model.forms import Form
from osmoscale.online.operators import ReducedForm
from osmoscale.online.tolerances import FEW
from osmoscale.training.reduction.sampled_coefficients import Coefficients

SHARE = 0.6  # of the least J in training


def with_floor(
    session: engine.Session,
    snapshots: engine.Snapshots,
    in_cell: Coefficients,
    form: ReducedForm,
    interpolant: engine.Interpolant,
) -> ReducedForm:
    if len(snapshots) > FEW:  # more leave no room for such a squeeze, and reading them again would take long
        return form
    rule = in_cell.quadrature(interpolant.points // in_cell.widths[Form.DIFFUSION])
    context = snapshots, rule.nodes, rule.mesh.points[rule.nodes], rule.derivatives
    least = session.map(_least_jacobians, context, range(len(snapshots)), batch=FEW)
    return replace(form, floor=SHARE * np.min(list(least), axis=0))


def _least_jacobians(
    context: tuple[engine.Snapshots, np.ndarray, np.ndarray, sparse.csr_array], index: int
) -> np.ndarray:
    snapshots, nodes, points, derivatives = context
    positions = points + selection_of(snapshots).trajectory(index).read("displacement", places=nodes)
    steps, _, d = positions.shape
    tangents = (derivatives @ np.moveaxis(positions, 0, -1).reshape(len(nodes), -1)).reshape(-1, d, d, steps)
    return determinant(np.moveaxis(tangents, 0, 2)).min(axis=1)
