"""The workers' side of filling a store: reading records, checking trajectories, and solving them."""

import subprocess
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count

import numpy as np

from osmoscale.engine.execution.failures import FailedSolve, Kind
from osmoscale.engine.execution.staleness import code_marks, outdated
from osmoscale.engine.execution.task import stop_if_abandoned
from osmoscale.engine.execution.time_limit import TimeLimit
from osmoscale.engine.interface import Model, Solve, checked_states
from osmoscale.engine.storage.checks import get_sealed, put_sealed
from osmoscale.engine.storage.layout import Entry, Record
from osmoscale.engine.storage.objects import ReadRetry
from osmoscale.engine.storage.store import Store
from osmoscale.engine.storage.trajectory import Trajectory, write_chunks
from osmoscale.errors import DamageError, OsmoscaleError, SolveError

FAILURES = SolveError, ArithmeticError, np.linalg.LinAlgError, subprocess.SubprocessError


@dataclass(frozen=True)
class Job:
    """The context of one call's solves. Each worker builds the solver once, and drops it with this."""

    store: Store
    model: Model
    timeout: float | None
    marks: dict[str, str] = field(default_factory=code_marks)

    @cached_property
    def solver(self) -> Solve:
        if reason := outdated(self.marks):
            raise OsmoscaleError(f"A worker cannot solve: {reason}")
        return self.model.solver()


def read_record(context: tuple[Store, ReadRetry], row: int) -> Record | None:
    store, retry = context
    with suppress(DamageError):
        return store.record(row, retry)
    return None


def damage(context: tuple[Store, ReadRetry], entry: Entry) -> str | None:
    """What is wrong with a trajectory that should be finished, if anything."""
    store, retry = context
    try:
        Trajectory(store, *entry, retry).check()
    except DamageError as error:
        return str(error)
    return None


def solve(job: Job, item: tuple[int | None, list[float]]) -> Record | None:
    """Store a trajectory and then its record. Without a row it is a control, and nothing is stored.

    A failure is not recorded here, since it may be this worker's fault.
    """
    store, (row, parameters) = job.store, item
    if row is not None and (done := _done_already(store, row, parameters)):
        return done
    limit = TimeLimit(job.timeout)
    states = _states(job, np.array(parameters), limit)
    if row is None:
        deque(states, maxlen=0)
        return None

    checksums = write_chunks(store, row, states)
    record: Record = {"model": store.identity, "parameters": parameters, "seconds": limit.used, "checksums": checksums}
    stop_if_abandoned()
    put_sealed(store.objects, store.record_key(row), record)
    return record


@contextmanager
def solving(limit: TimeLimit, step: int | None = None) -> Iterator[None]:
    """Around the solver's own work. Raises `FailedSolve` for what its parameters may be to blame for."""
    try:
        with limit.counting():
            yield
    except FAILURES as error:
        raise FailedSolve(_cause(error), step) from None
    except FailedSolve as error:
        raise FailedSolve(error.failure.cause, step, error.failure.kind) from None


def _states(job: Job, parameters: np.ndarray, limit: TimeLimit) -> Iterator[Mapping[str, np.ndarray]]:
    """The time spent on storing them does not count, so that a slow file system blames no parameter."""
    states = checked_states(job.model, job.solver, parameters)
    for step in count():
        try:
            with solving(limit, step):
                state = next(states, None)
        except FailedSolve as error:
            if error.failure.kind is Kind.TIMEOUT:
                del vars(job)["solver"]  # programs that it keeps may have been killed
            raise
        if state is None:
            return
        stop_if_abandoned()
        yield state


def _done_already(store: Store, row: int, parameters: list[float]) -> Record | None:
    """A task runs again if its worker dies or lags before the result is fetched. A miss here only costs a solve."""
    with suppress(DamageError):
        record = get_sealed(store.objects, store.record_key(row))
        if record["parameters"] == parameters:
            Trajectory(store, row, record, ReadRetry(store.objects, seconds=0)).check()
            return record
    return None


def _cause(error: Exception) -> str:
    """With a program's last words, if they were captured."""
    output = getattr(error, "stderr", None) or getattr(error, "output", None) or ""
    lines = (output.decode(errors="replace") if isinstance(output, bytes) else str(output)).strip().splitlines()
    return " ".join([str(error) or type(error).__name__, *(line[:300] for line in lines[-1:])])
