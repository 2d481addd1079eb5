"""A floor for the Jacobian J that the coefficient of diffusion divides by.

Where a ROM squeezes a cell of the mesh far more than in training, that coefficient grows like 1/J, and its interpolant
makes the stiffness matrix indefinite. With the floor, the ROM stays stable there.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from osmoscale import engine
from osmoscale.engine.internal import selection_of
from osmoscale.model.coefficients import determinant
from osmoscale.model.forms import Form
from osmoscale.online.operators import ReducedForm
from osmoscale.online.tolerances import FEW_TRAJECTORIES
from osmoscale.training.reduction.sampled_coefficients import CoefficientFamily

SHARE = 0.6  # the floor at a point is this share of the least J that training saw there


class _Context(NamedTuple):
    """What it takes to compute J at the interpolant's M points from the stored displacements."""

    snapshots: engine.Snapshots
    nodes: np.ndarray  # of the cells that hold the points
    reference_positions: np.ndarray  # (nodes, d)
    derivatives: sparse.csr_array  # (M × d, nodes)


def with_floor(
    session: engine.Session,
    snapshots: engine.Snapshots,
    in_cell: CoefficientFamily,
    diffusion: ReducedForm,
    interpolant: engine.Interpolant,
) -> ReducedForm:
    """Return the form of `diffusion` with a floor at each point of its `interpolant`, if the trajectories are few."""
    # More leave no room for such a squeeze, and reading them again would take long.
    if len(snapshots) > FEW_TRAJECTORIES:
        return diffusion

    sites = interpolant.points // in_cell.widths[Form.DIFFUSION]
    rule = in_cell.quadrature(sites)
    context = _Context(snapshots, rule.nodes, rule.mesh.points[rule.nodes], rule.derivatives)
    by_trajectory = list(session.map(_least_jacobians, context, range(len(snapshots)), batch=FEW_TRAJECTORIES))
    return replace(diffusion, floor=SHARE * np.min(by_trajectory, axis=0))


def _least_jacobians(context: _Context, index: int) -> np.ndarray:
    """Return the least J of one trajectory at each point: (M,)."""
    trajectory = selection_of(context.snapshots).trajectory(index)
    positions = context.reference_positions + trajectory.read("displacement", places=context.nodes)
    steps, nodes, d = positions.shape

    by_node = np.moveaxis(positions, 0, -1).reshape(nodes, -1)
    tangents = (context.derivatives @ by_node).reshape(-1, d, d, steps)
    return determinant(np.moveaxis(tangents, 0, 2)).min(axis=1)
