"""Checking, before any trajectory is solved, that the initial mesh is valid at the extremes of the box."""

import warnings
from itertools import product

import numpy as np

from osmoscale import engine
from osmoscale.errors import InputError, OsmoscaleWarning
from osmoscale.model.quadrature import Quadrature
from osmoscale.training.osmosis import OsmosisModel

MAX_CORNERS = 1024  # beyond ten varying shapes, a random choice of corners


def check_initial_meshes(session: engine.Session, model: OsmosisModel, *, only_warn: bool) -> None:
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
    """Shape parameters that together invert a cell, without those that play no part."""
    solver, problem = model.solver(), model.problem
    ends = np.array([np.broadcast_to(problem.space.ranges[name], 2) for name in problem.shapes]).reshape(-1, 2)
    fields = np.moveaxis(solver.shapes, 0, -1).copy()
    fields[..., 0] += problem.mesh.points
    rule = Quadrature(problem.mesh)

    def tangles(deltas: np.ndarray) -> bool:
        return not rule.jacobian(fields @ np.append(1, deltas)).min() > 0

    if 2 ** np.count_nonzero(np.diff(ends)) <= MAX_CORNERS:
        corners = np.array(list(product(*map(np.unique, ends))))
    else:
        corners = np.where(np.random.default_rng(0).random((MAX_CORNERS, len(ends))) < 0.5, *ends.T)
    if (corner := next(filter(tangles, corners), None)) is None:
        return None
    for index in range(len(corner)):
        if tangles(milder := np.where(np.arange(len(corner)) == index, 0, corner)):
            corner = milder
    return {name: float(value) for name, value in zip(problem.shapes, corner) if value}
