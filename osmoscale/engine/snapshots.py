"""Running a solver over parameters into a store."""

import json
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from osmoscale.engine import solves
from osmoscale.engine.execution.failures import Failure, Kind
from osmoscale.engine.execution.journal import describe_failure, describe_row
from osmoscale.engine.execution.maps.items import Solves
from osmoscale.engine.execution.session import Session
from osmoscale.engine.interface import Model, arrays_of, check_model, is_plain_name, is_steady
from osmoscale.engine.storage import metadata
from osmoscale.engine.storage.checks import put_sealed
from osmoscale.engine.storage.layout import Record
from osmoscale.engine.storage.objects import Objects, ReadRetry
from osmoscale.engine.storage.store import OTHER_SETTINGS, Store, allocate
from osmoscale.engine.storage.trajectory import Selection, States
from osmoscale.errors import InputError, OsmoscaleWarning, SolveError
from osmoscale.host.cluster_options import checked_timeout
from osmoscale.host.progress import size
from osmoscale.labels.columns import listed, named_columns
from osmoscale.labels.tables import as_array


@dataclass(frozen=True, eq=False)
class Snapshots:
    """The finished trajectories of a parameter set, in the order asked for and without repeats.

    Get one from `run_solver` or `open_snapshots`. `len(snapshots)` counts the trajectories.

    Attributes:
        rows: Their places in the store, which may hold others too.
        parameters: (trajectories, parameters).
        seconds: The solver's time for each; NaN for others' data.
        solved, reused: How many this call computed, and how many it found.
        failures: The skipped ones, each as {"trajectory", "parameters", "step", "cause"}. The step is None if
            the worker died.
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

    @classmethod
    def of(cls, selection: Selection, solved: int, failures: list[dict[str, Any]]) -> Self:
        """Internal: from the records."""
        rows, records = [row for row, _ in selection.entries], [record for _, record in selection.entries]
        parameters = np.array([record["parameters"] for record in records], dtype=float, ndmin=2)
        seconds = np.array([record.get("seconds", np.nan) for record in records])
        return cls(selection, rows, parameters, seconds, solved, len(rows) - solved, failures)

    def read(self, index: int, field: str) -> np.ndarray:
        """One field of the `index`th trajectory: (steps, ...), without the first axis for a steady problem."""
        values = self._selection.trajectory(index).read(field)
        return values[0] if self._selection.store.steady else values

    def blocks(self, index: int) -> Iterator[States]:
        """The `index`th trajectory a few steps at a time, for meshes on which it is too large to hold."""
        return self._selection.trajectory(index).blocks()


def selection_of(snapshots: Snapshots) -> Selection:
    """The internal object of snapshots that a user hands back."""
    if not isinstance(snapshots, Snapshots):
        raise InputError(f"Expected the result of run_solver or open_snapshots, not {type(snapshots).__name__}.")
    return snapshots._selection  # noqa: SLF001


def run_solver(
    session: Session,
    model: Model,
    parameters: Any,
    *,
    name: str = "snapshots",
    skip_failed: bool = False,
    timeout: float | None = None,
) -> Snapshots:
    """Make sure that `<name>.zarr` in the session's store holds a trajectory for each row of `parameters`.

    Intact trajectories are reused. A solve fails if it raises `SolveError`, gives values that are not
    finite, runs a program that fails, crashes, or outgrows its memory or time. If it does so again on a
    healthy worker, it is recorded, and the others finish.

    Args:
        session: Whose workers solve.
        model: See `Model`.
        parameters: A table as for `ReducedModel.solve_many`, with the model's `parameter_names`.
        name: Of the store, so that one session can hold several.
        skip_failed: Return the rest if some solves fail.
        timeout: The seconds that the solver may take for one row.

    Raises:
        InputError: The model or the table is wrong, or the store was made with other settings.
        SolveError: Solves failed; with `skip_failed`, all did.
    """
    check_model(model)
    timeout = checked_timeout(timeout, "timeout")
    if session.ranks_per_solve > 1:
        raise InputError("Only osmoscale's own solver runs on several ranks. Leave out --ranks-per-solve.")
    parameters = listed(parameters)
    columns = named_columns(parameters, model.parameter_names)
    is_matrix = len(getattr(parameters, "shape", ())) == 2
    if columns and is_matrix and not columns.keys() & set(model.parameter_names):
        message = f"No column is named after one of {list(model.parameter_names)}, so they are taken in this order."
        warnings.warn(message, OsmoscaleWarning, stacklevel=2)
        parameters = np.asarray(parameters)
    table = as_array(parameters, model.parameter_names)
    if not len(table) or not is_plain_name(name):
        raise InputError("parameters must have at least one row, and name must consist of letters, digits and _.")
    return SnapshotGenerator(session, model, name, timeout=timeout).fill(table, skip_failed=skip_failed)


def store_for(objects: Objects, name: str, model: Model, precision: str | None = None) -> Store:
    """The store of that name if it is this model's, or the one to be made. Writes nothing."""
    fields: dict[str, Any] = {field: [[d, int(n)] for d, n in shape.items()] for field, shape in model.fields.items()}
    settings = json.loads(json.dumps(getattr(model, "settings", {})))
    return Store.laid_out(objects, name, list(model.parameter_names), fields, settings, is_steady(model), precision)


def require_space(objects: Objects, needed: float) -> None:
    if (free := objects.free_bytes()) is not None and needed > free:
        raise InputError(
            f"{objects.url} needs {size(needed)} more, but its disk has {size(free)} free. "
            "Free some space, use another output folder or --store, or ask for fewer trajectories."
        )


class SnapshotGenerator:
    """What a store holds. The workers read each record once, and check each trajectory once, however often it grows."""

    def __init__(
        self,
        session: Session,
        model: Model,
        name: str = "snapshots",
        precision: str | None = None,
        *,
        timeout: float | None = None,
        advise: Callable[[np.ndarray], str] = lambda _: "Narrow the parameter ranges, or mend the solver.",
    ) -> None:
        """`advise` gives sentences on the parameters (n, varying) at which the solver has given up."""
        self._session, self._model, self._timeout, self._advise = session, model, timeout, advise
        self._intact: set[int] = set()
        self._diverged: set[int] = set()  # those that failed by the solver's own word
        with session.stage("snapshots"):
            self.store = store_for(session.objects, name, model, precision)
            self._records = self._read_records()

    @property
    def parameters(self) -> np.ndarray:
        """Of all recorded trajectories."""
        known = [record["parameters"] for record in self._records.values()]
        return np.reshape(known, (len(known), len(self.store.parameter_names)))

    def fill(self, parameters: np.ndarray, *, skip_failed: bool) -> Snapshots:
        """Solve what is missing of `parameters`."""
        session, store = self._session, self.store
        with session.stage("snapshots"):
            rows, table = self._allocate(parameters)
            recorded = self._recorded(rows)
            require_space(store.objects, (len(rows) - len(recorded)) * store.trajectory_bytes)
            metadata.publish(store, table, arrays_of(self._model))
            self._check(recorded)
            missing = [row for row in rows if row not in self._intact]
            self._solve(missing, table)

            finished = [row for row in rows if row in self._intact]
            failures = [failure_of(store, row, self._records[row]) for row in missing if row not in self._intact]
            if failures and not (skip_failed and finished):
                diverged = sorted(self._diverged.intersection(missing))
                remedy = self._advise(table[diverged]) if diverged else "Mend that and run it again."
                raise SolveError(_failure_message(failures, len(rows), remedy))
        return self._snapshots(finished, len(missing) - len(failures), failures)

    def stored(self, parameters: np.ndarray) -> Snapshots:
        """Those of `parameters` whose trajectories are there and intact. Nothing is solved or written."""
        rows, _ = self._allocate(parameters)
        self._check(self._recorded(rows))
        return self._snapshots([row for row in rows if row in self._intact], 0, [])

    def _allocate(self, parameters: np.ndarray) -> tuple[list[int], np.ndarray]:
        return allocate({row: record["parameters"] for row, record in self._records.items()}, parameters)

    def _recorded(self, rows: list[int]) -> list[int]:
        """Those that are finished, if their records are to be believed."""
        return [row for row in rows if "checksums" in self._records.get(row, {})]

    def _snapshots(self, rows: list[int], solved: int, failures: list[dict[str, Any]]) -> Snapshots:
        return Snapshots.of(
            Selection(self.store, [(row, self._records[row]) for row in rows], self.store.name), solved, failures
        )

    def _read_records(self) -> dict[int, Record]:
        store, rows = self.store, self.store.recorded_rows()
        found = self._session.map(solves.read_record, (store, ReadRetry(store.objects)), rows, batch=len(rows))
        records = {row: record for row, record in zip(rows, found, strict=True) if record}
        own = {row: record for row, record in records.items() if record["model"] == store.identity}
        if len(own) < len(records) and not metadata.consolidated(store):
            raise InputError(f"{store.url} holds trajectories of another model. {OTHER_SETTINGS}")
        return own

    def _check(self, rows: list[int], *, is_shown: bool = True) -> None:
        rows = [row for row in rows if row not in self._intact]
        context, entries = (self.store, ReadRetry(self.store.objects)), [(row, self._records[row]) for row in rows]
        label = f"checking {self.store.name}" if is_shown else None
        causes = self._session.map(solves.damage, context, entries, label, batch=len(rows))
        for row, cause in zip(rows, causes, strict=True):
            if cause:
                self._session.say(f"Trajectory {row} will be solved again: {cause}.")
            else:
                self._intact.add(row)

    def _solve(self, rows: list[int], table: np.ndarray) -> None:
        """Afterwards each row is intact, or has the record of its failure."""
        session, store = self._session, self.store
        job = solves.Job(store, self._model, self._timeout)
        while rows:
            policy = Solves(self._describe, self._record_failure, _as_control, self._quickest(), self._timeout)
            items = [(row, table[row].tolist()) for row in rows]
            self._records |= zip(rows, session.map_solves(solves.solve, job, items, store.name, policy), strict=True)

            # Where two workers had a row, the loser may have written other bits over the winner's.
            contested = {rows[index] for index in policy.overlapping}
            finished = set(self._recorded(rows))
            self._intact |= finished - contested
            self._check(sorted(finished & contested), is_shown=False)
            rows = sorted(finished - self._intact)

    def _describe(self, item: tuple[int, list[float]]) -> str:
        row, parameters = item
        return describe_row(row, dict(zip(self.store.parameter_names, parameters)))

    def _record_failure(self, item: tuple[int, list[float]], failure: Failure) -> Record:
        store, (row, parameters) = self.store, item
        record: Record = {"model": store.identity, "parameters": parameters, "seconds": 0.0}
        if failure.kind is Kind.SOLVE:
            self._diverged.add(row)
        record.update(step=failure.step, cause=failure.cause)
        put_sealed(store.objects, store.record_key(row), record)
        self._session.journal.failed(store.name, failure_of(store, row, record))
        return record

    def _quickest(self) -> tuple[int, list[float]] | None:
        """Of the rows that have passed, unless it would be near the time limit."""
        row = min(self._intact, key=lambda row: self._records[row]["seconds"], default=None)
        if row is None or 2 * self._records[row]["seconds"] > (self._timeout or np.inf):
            return None
        return row, self._records[row]["parameters"]


def _as_control(item: tuple[int, list[float]]) -> tuple[None, list[float]]:
    return None, item[1]


def failure_of(store: Store, row: int, record: Record) -> dict[str, Any]:
    named = dict(zip(store.parameter_names, record["parameters"]))
    return {"trajectory": row, "parameters": named, "step": record["step"], "cause": record["cause"]}


def _failure_message(failures: list[dict[str, Any]], total: int, remedy: str) -> str:
    listed = "".join(f"\n  {describe_failure(failure)}" for failure in failures[:20])
    more = f"\n  ... and {len(failures) - 20} more, listed in the log" if len(failures) > 20 else ""
    advice = " Or go on with the rest: --skip-failed, or skip_failed=True." if len(failures) < total else ""
    return f"{len(failures)} of {total} solves failed:{listed}{more}\n{remedy}{advice}"
