"""The solves that a worker runs at one corner, for the estimate of the solver's error. They return JSON values."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from osmoscale.host.spacing import even_indices
from osmoscale.model.problem import Problem
from osmoscale.model.quadrature import Quadrature
from osmoscale.model.time_grid import TimeGrid
from osmoscale.training.osmosis import OsmosisModel

# Only some steps are compared, since their states are held in memory.
FIRST_STEPS = 4  # in a row, from the initial state on
GEOMETRIC_STEPS = 12  # ever further apart
EVEN_STEPS = 28  # evenly spread

State = dict[str, np.ndarray]


def on_this_mesh(problem: Problem, parameters: list[float]) -> dict[str, Any]:
    """Solve with the problem's time steps and with twice as many, and compare the two.

    Returns:
        "moments", the mass, volume and variance at each compared step; "halved", the same with half the step; and
        "changes", the largest relative differences in u and in the transformation, in H¹.
    """
    solver = OsmosisModel(problem).solver()
    steps = _compared_steps(problem.grid)
    fine_grid = replace(problem.grid, steps=2 * problem.grid.steps)
    rule = Quadrature(problem.mesh)
    h1 = rule.h1_product(problem.length)

    # A solver runs one trajectory at a time, so the first must be finished before the second starts.
    coarse_states = list(_states_at(steps, solver(np.array(parameters))))
    fine_states = _states_at(2 * steps, solver(np.array(parameters), fine_grid))

    moments = []
    halved = []
    changes = []
    for coarse, fine in zip(coarse_states, fine_states):
        moments.append(_moments(rule, coarse))
        halved.append(_moments(rule, fine))

        transformation = problem.centred_points + fine["displacement"]
        in_u = _relative_norm(coarse["concentration"] - fine["concentration"], fine["concentration"], h1)
        in_transformation = _relative_norm(coarse["displacement"] - fine["displacement"], transformation, h1)
        changes.append([in_u, in_transformation])
    return {"moments": moments, "halved": halved, "changes": np.max(changes, axis=0).tolist()}


def on_other_mesh(problem: Problem, parameters: list[float]) -> dict[str, Any]:
    """Solve the problem on the second mesh, and return the "moments" alone: the fields live on other nodes."""
    solver = OsmosisModel(problem).solver()
    rule = Quadrature(problem.mesh)
    states = _states_at(_compared_steps(problem.grid), solver(np.array(parameters)))
    return {"moments": [_moments(rule, state) for state in states]}


def _compared_steps(grid: TimeGrid) -> np.ndarray:
    """Return the steps at which solves are compared, in order. They crowd at the start, where even steps err most."""
    first = range(min(FIRST_STEPS, grid.steps))
    geometric = np.geomspace(1, grid.steps, GEOMETRIC_STEPS).round().astype(int)
    even = even_indices(grid.steps + 1, EVEN_STEPS)
    return np.unique([*first, *geometric, *even])


def _states_at(steps: np.ndarray, states: Iterator[State]) -> Iterator[State]:
    """Pick those `steps` from the states of a trajectory, as they come."""
    wanted = set(steps.tolist())
    return (state for step, state in enumerate(states) if step in wanted)


def _moments(rule: Quadrature, state: State) -> list[float]:
    """Return the mass, the volume and the variance of one state."""
    return rule.moments(state["concentration"][None], state["displacement"][None])[:, 0].tolist()


def _relative_norm(change: np.ndarray, reference: np.ndarray, product: sparse.csr_array) -> float:
    """Return ‖change‖ / ‖reference‖ in that inner product, for fields (nodes,) or (nodes, d)."""
    change_squared = abs(np.vdot(change, product @ change))
    reference_squared = abs(np.vdot(reference, product @ reference))
    return float(np.sqrt(change_squared / max(reference_squared, 1e-300)))
