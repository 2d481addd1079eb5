"""The workers' side: solves at one probe. They return plain JSON values."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from osmoscale.host.spacing import evenly
from osmoscale.model.problem import Problem
from osmoscale.model.quadrature import Quadrature
from osmoscale.model.time_grid import TimeGrid
from osmoscale.training.osmosis import OsmosisModel

FIRST_STEPS, SPREAD_STEPS = 12, 28  # that are compared, and so held in memory

Fields = dict[str, np.ndarray]


def on_this_mesh(problem: Problem, parameters: list[float]) -> dict[str, Any]:
    """The `moments`, those with half the step as `halved`, and the largest `changes` of the fields by that."""
    solver, steps = OsmosisModel(problem).solver(), _compared_steps(problem.grid)
    rule = Quadrature(problem.mesh)
    product = rule.h1_product(problem.length)
    finer = replace(problem.grid, steps=2 * problem.grid.steps)

    def relative(change: np.ndarray, whole: np.ndarray) -> float:
        squares = [abs(np.vdot(field, product @ field)) for field in (change, whole)]
        return float(np.sqrt(squares[0] / max(squares[1], 1e-300)))

    moments, halved, changes = [], [], []
    coarse_states = list(_at(steps, solver(np.array(parameters))))
    for coarse, fine in zip(coarse_states, _at(2 * steps, solver(np.array(parameters), finer))):
        moments.append(_moments(rule, coarse))
        halved.append(_moments(rule, fine))
        of_u = relative(coarse["concentration"] - fine["concentration"], fine["concentration"])
        psi = problem.centred_points + fine["displacement"]
        changes.append([of_u, relative(coarse["displacement"] - fine["displacement"], psi)])
    return {"moments": moments, "halved": halved, "changes": np.max(changes, axis=0).tolist()}


def on_other_mesh(problem: Problem, parameters: list[float]) -> dict[str, Any]:
    """The `moments` alone."""
    solver, rule = OsmosisModel(problem).solver(), Quadrature(problem.mesh)
    states = _at(_compared_steps(problem.grid), solver(np.array(parameters)))
    return {"moments": [_moments(rule, state) for state in states]}


def _compared_steps(grid: TimeGrid) -> np.ndarray:
    """The first ones, at which even steps err most, and others that are ever further apart."""
    early = np.geomspace(1, grid.steps, FIRST_STEPS).round().astype(int)
    return np.unique([*range(min(4, grid.steps)), *early, *evenly(grid.steps + 1, SPREAD_STEPS)])


def _at(steps: np.ndarray, states: Iterator[Fields]) -> Iterator[Fields]:
    wanted = set(steps.tolist())
    return (state for step, state in enumerate(states) if step in wanted)


def _moments(rule: Quadrature, state: Fields) -> list[float]:
    """Mass, volume and variance."""
    return rule.moments(state["concentration"][None], state["displacement"][None])[:, 0].tolist()
