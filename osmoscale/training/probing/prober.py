"""Solves that store nothing, and tell only whether the mesh lasts, and by what margin."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from osmoscale import engine
from osmoscale.engine.internal import Failure, Kind, Solves, TimeLimit, solving, stop_if_abandoned
from osmoscale.engine.storage.checkpoints import digest
from osmoscale.model.breakdown import Breakdown
from osmoscale.model.problem import Problem
from osmoscale.model.quadrature import Quadrature
from osmoscale.training.config import MAX_STEPS
from osmoscale.training.osmosis import OsmosisModel

Row = tuple[float, ...]


class Probe(NamedTuple):
    """One solve.

    Attributes:
        margin: The least share of its first size that a cell of the mesh keeps, over the mean of all; 0 if it failed.
        reached: The time of the last state.
    """

    parameters: Row
    margin: float
    reached: float
    failure: Failure | None = None

    @property
    def is_cut_short(self) -> bool:
        """By a time limit or a crash, which says nothing of the mesh."""
        return self.failure is not None and self.failure.kind is not Kind.SOLVE


class Prober:
    """It solves nothing twice. `session_for` gives the workers for a problem, and `timeout` is that of a solve."""

    def __init__(self, session_for: Callable[[Problem], engine.Session], timeout: float | None = None) -> None:
        self.session_for, self._timeout = session_for, timeout
        self._known: dict[tuple[str, Row], Probe] = {}
        self._hardest: Row | None = None

    def worst(self, problem: Problem, table: np.ndarray, margin: float = 0.0) -> Probe:
        """Of the rows of `table`. The one that was worst before is tried first, and is enough if it lacks `margin`."""
        rows = [tuple(row) for row in table.tolist()]
        first = self._hardest if self._hardest in rows else rows[0]
        (worst,) = self.probes(problem, [first])
        if worst.margin > margin:
            worst = min(self.probes(problem, rows), key=lambda probe: (probe.margin, probe.reached))
        self._hardest = worst.parameters
        return worst

    def probes(self, problem: Problem, rows: list[Row]) -> list[Probe]:
        model = OsmosisModel(problem)
        key = digest(list(model.settings.items()))
        if missing := [row for row in rows if (key, row) not in self._known]:
            session = self.session_for(problem)
            policy = Solves(
                lambda row: f"the probe at {describe(problem, row)}", partial(_failed, problem), timeout=self._timeout
            )
            with session.stage("probing"):
                for probe in session.map_solves(_probe, (model, self._timeout), missing, "probes", policy):
                    self._known[key, probe.parameters] = probe
        return [self._known[key, row] for row in rows]


def describe(problem: Problem, row: Row) -> str:
    return problem.space.describe(np.array(row))


def with_steps(problem: Problem, steps: int) -> Problem | None:
    """None if a campaign cannot have so many."""
    grid = replace(problem.grid, steps=steps)
    return None if steps > MAX_STEPS or grid.first_step_vanishes else replace(problem, grid=grid)


def _failed(problem: Problem, row: Row, failure: Failure) -> Probe:
    return Probe(row, 0.0, float(problem.grid.times[max((failure.step or 0) - 1, 0)]), failure)


def _probe(context: tuple[OsmosisModel, float | None], row: Row) -> Probe:
    model, timeout = context
    mesh, limit = model.problem.mesh, TimeLimit(timeout)
    rule, states = Quadrature(mesh), model.solver()(np.array(row))
    margin = 1.0
    for step in count():
        with solving(limit, step):
            try:
                state = next(states, None)
            except Breakdown as error:  # which needs no second solve to confirm it
                return _failed(model.problem, row, Failure(Kind.SOLVE, str(error), step))
        if state is None:
            break
        stop_if_abandoned()
        jacobians = rule.jacobian(mesh.points + state["displacement"])
        if not step:
            initial = jacobians
        kept = jacobians / initial
        margin = min(margin, float(kept.min() / kept.mean()))
    return Probe(tuple(row), margin, model.problem.grid.end)
