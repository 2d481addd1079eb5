"""The workers' side of filling a store: reading records, checking trajectories, and solving them."""

import subprocess
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from osmoscale.engine.execution.staleness import code_marks, outdated
from osmoscale.engine.interface import Model, Solve, checked_states
from osmoscale.engine.storage.checks import get_sealed, put_sealed
from osmoscale.engine.storage.layout import Entry, Record
from osmoscale.engine.storage.objects import Patience
from osmoscale.engine.storage.store import Store
from osmoscale.engine.storage.trajectory import Trajectory, write_chunks
from osmoscale.errors import DamageError, OsmoscaleError, SolveError

FAILURES = SolveError, ArithmeticError, np.linalg.LinAlgError, subprocess.SubprocessError


@dataclass(frozen=True)
class Job:
    """The context of one call's solves. Each worker builds the solver once, and drops it with this."""

    store: Store
    model: Model
    marks: dict[str, str] = field(default_factory=code_marks)

    @cached_property
    def solver(self) -> Solve:
        if reason := outdated(self.marks):
            raise OsmoscaleError(f"A worker cannot solve: {reason}")
        return self.model.solver()


def read_record(context: tuple[Store, Patience], row: int) -> Record | None:
    store, patience = context
    with suppress(DamageError):
        return store.record(row, patience)
    return None


def damage(context: tuple[Store, Patience], entry: Entry) -> str | None:
    """What is wrong with a trajectory that should be finished, if anything."""
    store, patience = context
    try:
        Trajectory(store, *entry, patience).check()
    except DamageError as error:
        return str(error)
    return None


def solve(job: Job, item: tuple[int, list[float]]) -> Record:
    store, model, (row, parameters) = job.store, job.model, item
    if done := _done_already(store, row, parameters):
        return done
    record: Record = {"model": store.identity, "parameters": parameters, "seconds": 0.0}
    solver, step = job.solver, 0

    def timed_states() -> Iterator[Mapping[str, np.ndarray]]:
        nonlocal step
        start = time.perf_counter()
        for state in checked_states(model, solver, np.array(parameters)):
            record["seconds"] += time.perf_counter() - start
            yield state
            step, start = step + 1, time.perf_counter()

    try:
        record["checksums"] = write_chunks(store, row, timed_states())
    except FAILURES as error:
        record.update(step=step, cause=_cause(error))
    put_sealed(store.objects, store.record_key(row), record)
    return record


def _done_already(store: Store, row: int, parameters: list[float]) -> Record | None:
    """Dask runs a task again if its worker dies before the result is fetched. A miss here only costs a solve."""
    with suppress(DamageError):
        record = get_sealed(store.objects, store.record_key(row))
        if record["parameters"] == parameters:
            Trajectory(store, row, record, Patience(store.objects, seconds=0)).check()
            return record
    return None


def _cause(error: Exception) -> str:
    """With a program's last words, if they were captured."""
    output = getattr(error, "stderr", None) or getattr(error, "output", None) or ""
    lines = (output.decode(errors="replace") if isinstance(output, bytes) else str(output)).strip().splitlines()
    return " ".join([str(error) or type(error).__name__, *(line[:300] for line in lines[-1:])])
