"""Checking, before any trajectory is solved, that the initial mesh is valid at the extremes of the box."""

import warnings
from itertools import product

import numpy as np

from osmoscale import engine
from osmoscale.errors import InputError, OsmoscaleWarning
from osmoscale.model.problem import Problem
from osmoscale.model.quadrature import Quadrature
from osmoscale.training.osmosis import OsmosisModel

MAX_CORNERS = 1024  # that are checked. If more than ten shapes vary, so many are drawn at random


def check_initial_meshes(session: engine.Session, model: OsmosisModel, *, only_warn: bool) -> None:
    """Raise `InputError`, or only warn, if the shapes invert a cell of the mesh at some corner of their ranges."""
    (culprits,) = session.map(_tangling_shapes, model, [None])
    if culprits is None:
        return

    values = ", ".join(f"{name} = {value:g}" for name, value in culprits.items())
    if not only_warn:
        raise InputError(
            f"The initial mesh tangles at {values}. Narrow that range or make the shape gentler; "
            "--skip-failed trains on the rest of the box."
        )
    warnings.warn(f"The initial mesh tangles at {values}.", OsmoscaleWarning, stacklevel=1)


def _tangling_shapes(model: OsmosisModel, _: None) -> dict[str, float] | None:
    """Return weights of shapes that together invert a cell, without those that play no part; or None.

    It runs on a worker, since the solver extends the shapes into the cell.
    """
    problem = model.problem
    solver = model.solver()

    # The nodes' initial positions are `terms` (nodes, d, 1 + shapes) times (1, δ_1, ..., δ_L).
    terms = np.moveaxis(solver.shapes, 0, -1).copy()
    terms[..., 0] += problem.mesh.points
    rule = Quadrature(problem.mesh)

    def tangles(deltas: np.ndarray) -> bool:
        positions = terms @ np.append(1, deltas)
        return not rule.jacobian(positions).min() > 0  # NaN tangles too

    deltas = next((corner for corner in _corners_of_shapes(problem) if tangles(corner)), None)
    if deltas is None:
        return None

    for index in range(len(deltas)):
        without_shape = deltas.copy()
        without_shape[index] = 0
        if tangles(without_shape):
            deltas = without_shape
    return {name: float(delta) for name, delta in zip(problem.shapes, deltas) if delta}


def _corners_of_shapes(problem: Problem) -> np.ndarray:
    """Return the corners of the shapes' box, or `MAX_CORNERS` random ones of them: (corners, shapes)."""
    # A fixed weight is both ends of its range.
    ranges = np.array([np.broadcast_to(problem.space.ranges[name], 2) for name in problem.shapes]).reshape(-1, 2)
    varying = np.count_nonzero(np.diff(ranges))
    if 2**varying <= MAX_CORNERS:
        distinct_ends = [np.unique(ends) for ends in ranges]
        return np.array(list(product(*distinct_ends)))

    is_low = np.random.default_rng(0).random((MAX_CORNERS, len(ranges))) < 0.5
    return np.where(is_low, ranges[:, 0], ranges[:, 1])
