"""Running a solver over parameters into a store: one task per trajectory."""

import shutil
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from osmoscale.engine.execution.journal import describe_failure
from osmoscale.engine.execution.session import Session
from osmoscale.engine.interface import Model, Solve, check_model, checked_states, is_plain_name
from osmoscale.engine.storage.checkpoints import digest, write_sealed
from osmoscale.engine.storage.store import Store
from osmoscale.engine.storage.trajectory import Selection, States, Trajectory, damage, write_chunks
from osmoscale.errors import InputError, SolveError
from osmoscale.host.progress import size

WORKERS_PER_BATCH = 64  # with more, a task takes several trajectories, or the scheduler could not keep up

_solvers: dict[str, Solve] = {}


@dataclass(frozen=True, eq=False)
class Snapshots:
    """The finished trajectories of a parameter set, in the order asked for and without repeats.

    `rows` are their places in the store, which may hold others too, and `seconds` the solver's times.
    `failures` lists the skipped ones, each as {"trajectory", "parameters", "step", "cause"}.
    """

    _selection: Selection
    rows: list[int]
    parameters: np.ndarray
    seconds: np.ndarray
    solved: int
    reused: int
    failures: list[dict[str, Any]]

    def __len__(self) -> int:
        return len(self.rows)

    def read(self, index: int, field: str) -> np.ndarray:
        """One field of the `index`th trajectory: (steps, ...)."""
        return self._selection.trajectory(index).read(field)

    def blocks(self, index: int) -> Iterator[States]:
        """The `index`th trajectory a few steps at a time, for meshes on which it is too large to hold."""
        trajectory, store = self._selection.trajectory(index), self._selection.store
        for start in range(0, store.steps, store.slab):
            yield States(trajectory, np.arange(start, min(start + store.slab, store.steps)))


def selection_of(snapshots: Snapshots) -> Selection:
    """The internal object of snapshots that a user hands back."""
    if not isinstance(snapshots, Snapshots):
        raise InputError(f"Expected the result of run_solver, not {type(snapshots).__name__}.")
    return snapshots._selection  # noqa: SLF001


def run_solver(
    session: Session,
    model: Model,
    parameters: ArrayLike,
    *,
    name: str = "snapshots",
    skip_failed: bool = False,
) -> Snapshots:
    """Make sure that `<folder>/<name>.zarr` holds a trajectory for each row of `parameters`.

    Intact trajectories are reused. One whose solver raises `SolveError` is recorded and the others
    finish; then this raises `SolveError`, unless `skip_failed` is set and some are left.
    """
    check_model(model)
    table = np.asarray(parameters, dtype=float)
    if table.ndim != 2 or table.shape[1] != len(model.parameter_names) or not len(table):
        raise InputError(f"parameters must have shape (n, {len(model.parameter_names)}), not {table.shape}.")
    if not np.isfinite(table).all() or not is_plain_name(name):
        raise InputError("parameters must be finite, and name must consist of letters, digits and _.")
    with session.stage("snapshots"):
        store = Store.for_model(session.folder / f"{name}.zarr", model)
        records = store.records()
        rows, table = store.allocate(table, records)
        recorded = [row for row in rows if "checksums" in records.get(row, {})]
        require_space(store.path, (len(rows) - len(recorded)) * store.trajectory_bytes)
        store.publish(table, dict(getattr(model, "arrays", {})))

        intact = set()
        for row, cause in zip(
            recorded, session.map(damage, store, recorded, f"checking {name}", batch=32), strict=True
        ):
            if cause:
                session.say(f"Trajectory {row} will be solved again: {cause}.")
            else:
                intact.add(row)
        missing = [(row, table[row].tolist()) for row in rows if row not in intact]
        failures, batch = [], 1 + session.workers // WORKERS_PER_BATCH
        for (row, _), record in zip(
            missing, session.map(_solve, (store, model), missing, name, batch=batch), strict=True
        ):
            records[row] = record
            if "cause" in record:
                named = dict(zip(store.parameter_names, record["parameters"]))
                failures.append(
                    {"trajectory": row, "parameters": named, "step": record["step"], "cause": record["cause"]}
                )
                session.journal.failed(name, failures[-1])
    finished = [row for row in rows if "checksums" in records[row]]
    if failures and not (skip_failed and finished):
        listed = "".join(f"\n  {describe_failure(failure)}" for failure in failures[:20])
        more = f"\n  ... and {len(failures) - 20} more, listed in the log" if len(failures) > 20 else ""
        advice = ", or go on with the rest: --skip-failed" if finished else ""
        raise SolveError(
            f"{len(failures)} of {len(rows)} solves failed:{listed}{more}\n"
            f"Narrow the parameter ranges or take more time steps{advice}."
        )
    digests = [digest(store.identity, records[row]["parameters"], records[row]["checksums"]) for row in finished]
    seconds, solved = np.array([records[row]["seconds"] for row in finished]), len(missing) - len(failures)
    return Snapshots(
        Selection(store, finished, digests), finished, table[finished], seconds, solved, len(intact), failures
    )


def free_space(path: Path) -> int:
    return shutil.disk_usage(next(folder for folder in (path, *path.absolute().parents) if folder.exists())).free


def require_space(path: Path, needed: float) -> None:
    if needed > (free := free_space(path)):
        raise InputError(
            f"{path} needs {size(needed)} more, but its disk has {size(free)} free. "
            "Free some space, use another output folder, or ask for fewer trajectories."
        )


def _solver_of(store: Store, model: Model) -> Solve:
    """This process's one solver, built anew only for another model."""
    key = digest(store.identity, str(store.path.parent), type(model).__qualname__)
    if key not in _solvers:
        _solvers.clear()
        _solvers[key] = model.solver()
    return _solvers[key]


def _solve(context: tuple[Store, Model], item: tuple[int, list[float]]) -> dict[str, Any]:
    (store, model), (row, parameters) = context, item
    record: dict[str, Any] = {"model": store.identity, "parameters": parameters, "seconds": 0.0}
    # Dask runs a task again if its worker dies before the result is fetched.
    if not damage(store, row) and (done := Trajectory(store, row).record)["parameters"] == parameters:
        return done
    solve, step = _solver_of(store, model), 0

    def timed_states() -> Iterator[Mapping[str, np.ndarray]]:
        nonlocal step
        start = time.perf_counter()
        for state in checked_states(model, solve, np.array(parameters)):
            record["seconds"] += time.perf_counter() - start
            yield state
            step, start = step + 1, time.perf_counter()

    try:
        record["checksums"] = write_chunks(store, row, timed_states())
    except (SolveError, ArithmeticError, np.linalg.LinAlgError) as error:
        record.update(step=step, cause=str(error) or type(error).__name__)
    write_sealed(store.record_path(row), record)
    return record
