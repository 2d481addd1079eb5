"""The workers' side of filling a store: reading records, checking trajectories, and solving them."""

import subprocess
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np

from osmoscale.engine.execution.failures import FailedSolve, FailureKind
from osmoscale.engine.execution.staleness import module_digests, outdated
from osmoscale.engine.execution.task import stop_if_abandoned
from osmoscale.engine.execution.time_limit import TimeLimit
from osmoscale.engine.interface import Model, Solve, checked_states
from osmoscale.engine.storage.integrity import get_sealed, put_sealed
from osmoscale.engine.storage.layout import Entry, Record
from osmoscale.engine.storage.objects import ReadRetry
from osmoscale.engine.storage.store import Store
from osmoscale.engine.storage.trajectory import Trajectory, write_chunks
from osmoscale.errors import DamageError, OsmoscaleError, SolveError

# The solver's exceptions that its parameters may be to blame for.
FAILURES = SolveError, ArithmeticError, np.linalg.LinAlgError, subprocess.SubprocessError
QUOTED_CHARACTERS = 300  # of the last line that a failed program wrote


class Reading(NamedTuple):
    """The context of the tasks that read a store. They share one `retry`, and so wait only once for a node's lag."""

    store: Store
    retry: ReadRetry


@dataclass(frozen=True)
class Job:
    """The context of one call's solves. Each worker builds the solver once, and drops it with this."""

    store: Store
    model: Model
    timeout: float | None  # seconds for one solve
    digests: dict[str, str] = field(default_factory=module_digests)  # of the user's modules, as the driver has them

    @cached_property
    def solver(self) -> Solve:
        """The model's solving function. A worker whose copy of the user's code is out of date refuses to build it."""
        reason = outdated(self.digests)
        if reason:
            raise OsmoscaleError(f"A worker cannot solve: {reason}")
        return self.model.solver()

    def drop_solver(self) -> None:
        """Have the next solve build a new solver."""
        del vars(self)["solver"]


def read_record(reading: Reading, row: int) -> Record | None:
    """A task: return the record of a row, or None if it is damaged."""
    try:
        return reading.store.record(row, reading.retry)
    except DamageError:
        return None


def damage(reading: Reading, entry: Entry) -> str | None:
    """A task: return what is wrong with a trajectory that should be finished, or None if it is intact."""
    row, record = entry
    try:
        Trajectory(reading.store, row, record, reading.retry).check()
    except DamageError as error:
        return str(error)
    return None


def solve(job: Job, item: tuple[int | None, list[float]]) -> Record | None:
    """A task: solve for a row and its parameters, store the trajectory and then its record, and return that.

    Without a row it is a control, which only tests the worker, and nothing is stored. A failure is not recorded here,
    since it may be this worker's fault.
    """
    row, parameters = item
    store = job.store
    if row is not None:
        earlier_record = _done_already(store, row, parameters)
        if earlier_record is not None:
            return earlier_record

    limit = TimeLimit(job.timeout)
    states = _states(job, np.array(parameters), limit)
    if row is None:
        for _ in states:
            pass
        return None

    checksums = write_chunks(store, row, states)
    record: Record = {"model": store.identity, "parameters": parameters, "seconds": limit.used, "checksums": checksums}
    stop_if_abandoned()
    put_sealed(store.objects, store.record_key(row), record)
    return record


@contextmanager
def solving(limit: TimeLimit, step: int | None = None) -> Iterator[None]:
    """Wrap the solver's own work, which counts towards the time `limit`.

    Raises:
        FailedSolve: The block ran out of time, or failed in a way that its parameters may be to blame for. It names
            the `step`.
    """
    try:
        with limit.counting():
            yield
    except FAILURES as error:
        raise FailedSolve(_cause(error), step) from None
    except FailedSolve as error:
        raise FailedSolve(error.failure.cause, step, error.failure.kind) from None


def _states(job: Job, parameters: np.ndarray, limit: TimeLimit) -> Iterator[Mapping[str, np.ndarray]]:
    """Yield the checked states of one solve, within its time `limit`.

    The time spent on storing them does not count, so that a slow file system blames no parameter.
    """
    states = checked_states(job.model, job.solver, parameters)
    for step in count():
        try:
            with solving(limit, step):
                state = next(states, None)
        except FailedSolve as error:
            if error.failure.kind is FailureKind.TIMEOUT:
                job.drop_solver()  # programs that it keeps may have been killed
            raise
        if state is None:
            return
        stop_if_abandoned()
        yield state


def _done_already(store: Store, row: int, parameters: list[float]) -> Record | None:
    """Return the row's record if an intact trajectory for these parameters is there already.

    A task runs again if its worker dies or lags before the result is fetched. A miss here only costs a solve.
    """
    with suppress(DamageError):
        record = get_sealed(store.objects, store.record_key(row))
        if record["parameters"] == parameters:
            Trajectory(store, row, record, ReadRetry(store.objects, seconds=0)).check()
            return record
    return None


def _cause(error: Exception) -> str:
    """Describe a solver's error, with the last line that a failed program wrote, if that was captured."""
    cause = str(error) or type(error).__name__

    output = getattr(error, "stderr", None) or getattr(error, "output", None) or ""
    text = output.decode(errors="replace") if isinstance(output, bytes) else str(output)
    lines = text.strip().splitlines()
    if not lines:
        return cause
    return f"{cause} {lines[-1][:QUOTED_CHARACTERS]}"
