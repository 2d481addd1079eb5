"""The workers' side of filling a store: reading records, checking trajectories, and solving them."""

import time
from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np

from osmoscale.engine.interface import Model, Solve, checked_states
from osmoscale.engine.storage.checks import digest, get_sealed, put_sealed
from osmoscale.engine.storage.objects import Patience
from osmoscale.engine.storage.store import Record, Store
from osmoscale.engine.storage.trajectory import Entry, Trajectory, write_chunks
from osmoscale.errors import DamageError, SolveError

_solvers: dict[str, Solve] = {}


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


def solve(context: tuple[Store, Model], item: tuple[int, list[float]]) -> Record:
    (store, model), (row, parameters) = context, item
    if done := _done_already(store, row, parameters):
        return done
    record: Record = {"model": store.identity, "parameters": parameters, "seconds": 0.0}
    solver, step = _solver_of(store, model), 0

    def timed_states() -> Iterator[Mapping[str, np.ndarray]]:
        nonlocal step
        start = time.perf_counter()
        for state in checked_states(model, solver, np.array(parameters)):
            record["seconds"] += time.perf_counter() - start
            yield state
            step, start = step + 1, time.perf_counter()

    try:
        record["checksums"] = write_chunks(store, row, timed_states())
    except (SolveError, ArithmeticError, np.linalg.LinAlgError) as error:
        record.update(step=step, cause=str(error) or type(error).__name__)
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


def _solver_of(store: Store, model: Model) -> Solve:
    """This process's one solver, built anew only for another model."""
    key = digest(store.identity, store.objects.url, type(model).__qualname__)
    if key not in _solvers:
        _solvers.clear()
        _solvers[key] = model.solver()
    return _solvers[key]
