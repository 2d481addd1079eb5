"""Solves that store nothing, and tell only whether the mesh lasts, and by what margin."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from osmoscale import engine
from osmoscale.engine.internal import Failure, FailureKind, Solves, TimeLimit, solving, stop_if_abandoned
from osmoscale.engine.storage.checkpoints import digest
from osmoscale.model.breakdown import Breakdown
from osmoscale.model.problem import Problem
from osmoscale.model.quadrature import Quadrature
from osmoscale.training.config import MAX_STEPS
from osmoscale.training.osmosis import OsmosisModel

Row = tuple[float, ...]  # the varying parameters of one solve


class Probe(NamedTuple):
    """The outcome of one trial solve.

    Attributes:
        parameters: Where it was solved.
        margin: The least share of its first size that a cell of the mesh keeps, over the mean of all; 0 if it failed.
        reached: The time of the last state.
        failure: Why it stopped early, if it did.
    """

    parameters: Row
    margin: float
    reached: float
    failure: Failure | None = None

    @property
    def is_cut_short(self) -> bool:
        """Whether a time limit or a crash has stopped it, which says nothing of the mesh."""
        return self.failure is not None and self.failure.kind is not FailureKind.SOLVE


class _Context(NamedTuple):
    """What the probes of one map share. `timeout` is the time limit of each, in seconds."""

    model: OsmosisModel
    timeout: float | None


class Prober:
    """Runs probes on workers, and remembers their outcomes so that nothing is solved twice.

    `session_for` gives the workers for a problem, and `timeout` is the time limit of one solve, in seconds.
    """

    def __init__(self, session_for: Callable[[Problem], engine.Session], timeout: float | None = None) -> None:
        self.session_for = session_for
        self._timeout = timeout
        self._outcomes: dict[tuple[str, Row], Probe] = {}  # by the digest of the problem's settings, and the row
        self._last_worst: Row | None = None

    def worst(self, problem: Problem, table: np.ndarray, margin: float = 0.0) -> Probe:
        """Return the probe with the least margin among the rows of `table`; of failed ones, the first to fail.

        The row that was worst in the last call is tried first. If it keeps no more than `margin`, it is returned, and
        the others are not solved.
        """
        rows = rows_of(table)
        first = self._last_worst if self._last_worst in rows else rows[0]
        (worst,) = self.probes(problem, [first])
        if worst.margin > margin:
            worst = min(self.probes(problem, rows), key=lambda probe: (probe.margin, probe.reached))
        self._last_worst = worst.parameters
        return worst

    def probes(self, problem: Problem, rows: list[Row]) -> list[Probe]:
        """Return a probe for each of the `rows`. Those that are new are solved side by side."""
        model = OsmosisModel(problem)
        key = digest(list(model.settings.items()))
        missing = [row for row in rows if (key, row) not in self._outcomes]
        if missing:
            session = self.session_for(problem)
            policy = Solves(
                describe=lambda row: f"the probe at {describe(problem, row)}",
                give_up=partial(_failed_probe, problem),
                timeout=self._timeout,
            )
            with session.stage("probing"):
                for probe in session.map_solves(_probe, _Context(model, self._timeout), missing, "probes", policy):
                    self._outcomes[key, probe.parameters] = probe
        return [self._outcomes[key, row] for row in rows]


def rows_of(table: np.ndarray) -> list[Row]:
    """Return the rows of a table (rows, varying) as tuples, which can be keys."""
    return [tuple(row) for row in table.tolist()]


def describe(problem: Problem, row: Row) -> str:
    """Return a row with the names of its parameters, for a message."""
    return problem.space.describe(np.array(row))


def with_steps(problem: Problem, steps: int) -> Problem | None:
    """Return the problem with so many time steps, or None if a campaign cannot have so many."""
    grid = replace(problem.grid, steps=steps)
    if steps > MAX_STEPS or grid.first_step_vanishes:
        return None
    return replace(problem, grid=grid)


def _failed_probe(problem: Problem, row: Row, failure: Failure) -> Probe:
    """Return the outcome of a solve that has failed. If the failure has no step, it has reached time 0."""
    last_step = failure.step - 1 if failure.step else 0
    return Probe(row, margin=0.0, reached=float(problem.grid.times[last_step]), failure=failure)


def _probe(context: _Context, row: Row) -> Probe:
    """Solve at `row` on a worker, and watch how far the cells of the mesh are squeezed."""
    problem = context.model.problem
    limit = TimeLimit(context.timeout)
    rule = Quadrature(problem.mesh)
    solver = context.model.solver()
    states = solver(np.array(row))

    margin = 1.0
    for step in count():
        with solving(limit, step):
            try:
                state = next(states, None)
            except Breakdown as error:  # returned and not raised, since it needs no second solve to confirm it
                return _failed_probe(problem, row, Failure(FailureKind.SOLVE, str(error), step))
        if state is None:
            break
        stop_if_abandoned()

        jacobians = rule.jacobian(problem.mesh.points + state["displacement"])
        if step == 0:
            initial_jacobians = jacobians
        kept_shares = jacobians / initial_jacobians
        margin = min(margin, float(kept_shares.min() / kept_shares.mean()))
    return Probe(tuple(row), margin, reached=problem.grid.end)
