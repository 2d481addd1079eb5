"""The driver's side of filling a store: finding out which trajectories it lacks, and having the workers solve them."""

import json
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from osmoscale.engine import solves
from osmoscale.engine.execution.failures import Failure, FailureKind
from osmoscale.engine.execution.journal import describe_failure, describe_row
from osmoscale.engine.execution.maps.items import Solves
from osmoscale.engine.execution.session import Session
from osmoscale.engine.interface import Model, arrays_of, check_model, is_plain_name, is_steady
from osmoscale.engine.snapshots import Snapshots, failure_of
from osmoscale.engine.storage import metadata
from osmoscale.engine.storage.integrity import put_sealed
from osmoscale.engine.storage.layout import Record
from osmoscale.engine.storage.objects import Objects, ReadRetry
from osmoscale.engine.storage.store import OTHER_SETTINGS, Store, allocate
from osmoscale.engine.storage.trajectory import Selection
from osmoscale.errors import InputError, OsmoscaleWarning, SolveError
from osmoscale.host.cluster_options import checked_timeout
from osmoscale.host.progress import format_bytes
from osmoscale.labels.columns import listed, named_columns
from osmoscale.labels.tables import as_array

LISTED_FAILURES = 20  # in the message of a SolveError; the log has all

Item = tuple[int, list[float]]  # one solve: its row in the store, and its parameters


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
        session: The session whose workers solve.
        model: The solver's description; see `Model`.
        parameters: A table as for `ReducedModel.solve_many`, with the model's `parameter_names`.
        name: The name of the store, so that one session can hold several.
        skip_failed: Return the rest if some solves fail.
        timeout: The seconds that the solver may take for one row.

    Returns:
        The `Snapshots` of the finished trajectories.

    Raises:
        InputError: The model or the table is wrong, or the store was made with other settings.
        SolveError: Solves failed; with `skip_failed`, all did.
    """
    check_model(model)
    timeout = checked_timeout(timeout, "timeout")
    if session.ranks_per_solve > 1:
        raise InputError("Only osmoscale's own solver runs on several ranks. Leave out --ranks-per-solve.")

    table = _as_table(parameters, model)
    if not len(table) or not is_plain_name(name):
        raise InputError("parameters must have at least one row, and name must consist of letters, digits and _.")
    return SnapshotGenerator(session, model, name, timeout=timeout).fill(table, skip_failed=skip_failed)


def _as_table(parameters: Any, model: Model) -> np.ndarray:
    """Return a user's table as (n, parameters). If no column has one of the model's names, they go by position."""
    names = model.parameter_names
    parameters = listed(parameters)
    columns = named_columns(parameters, names)
    is_matrix = len(getattr(parameters, "shape", ())) == 2
    if columns and is_matrix and columns.keys().isdisjoint(names):
        message = f"No column is named after one of {list(names)}, so they are taken in this order."
        warnings.warn(message, OsmoscaleWarning, stacklevel=3)
        parameters = np.asarray(parameters)
    return as_array(parameters, names)


def store_for(objects: Objects, name: str, model: Model, precision: str | None = None) -> Store:
    """Return the store of that name if it is this model's, or the one to be made. Nothing is written."""
    fields: dict[str, Any] = {}
    for field, shape in model.fields.items():
        fields[field] = [[dimension, int(length)] for dimension, length in shape.items()]
    settings = json.loads(json.dumps(getattr(model, "settings", {})))  # as they will be read back
    return Store.open_or_plan(objects, name, list(model.parameter_names), fields, settings, is_steady(model), precision)


def require_space(objects: Objects, needed: float) -> None:
    """Raise `InputError` if the store is known to have fewer than the `needed` bytes free."""
    free = objects.free_bytes()
    if free is not None and needed > free:
        raise InputError(
            f"{objects.url} needs {format_bytes(needed)} more, but its disk has {format_bytes(free)} free. "
            "Free some space, use another output folder or --store, or ask for fewer trajectories."
        )


class SnapshotGenerator:
    """Fills one store with a model's trajectories, and remembers what it holds.

    So the workers read each record once, and check each trajectory once, however often the store grows.
    """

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
        """Open the store `name`, and read its records.

        `advise` gives the user sentences on the parameters (n, varying) at which the solver has given up.
        """
        self._session = session
        self._model = model
        self._timeout = timeout
        self._advise = advise
        self._intact: set[int] = set()  # the rows whose trajectories are known to be whole
        self._diverged: set[int] = set()  # the rows that failed by the solver's own word
        with session.stage("snapshots"):
            self.store = store_for(session.objects, name, model, precision)
            self._records = self._read_records()

    @property
    def parameters(self) -> np.ndarray:
        """The parameters (n, varying) of all trajectories that have a record, finished or failed."""
        rows = [record["parameters"] for record in self._records.values()]
        return np.reshape(rows, (len(rows), len(self.store.parameter_names)))

    def fill(self, parameters: np.ndarray, *, skip_failed: bool) -> Snapshots:
        """Solve those rows of `parameters` that have no intact trajectory, and return the snapshots of all that finish.

        Raises:
            SolveError: Solves failed; with `skip_failed`, all did.
        """
        store = self.store
        with self._session.stage("snapshots"):
            rows, table = self._allocate(parameters)
            recorded = self._recorded_as_finished(rows)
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
        return self._snapshots(finished, solved=len(missing) - len(failures), failures=failures)

    def stored(self, parameters: np.ndarray) -> Snapshots:
        """Return the snapshots of those `parameters` whose trajectories are intact. Nothing is solved or written."""
        rows, _ = self._allocate(parameters)
        self._check(self._recorded_as_finished(rows))
        return self._snapshots([row for row in rows if row in self._intact], solved=0, failures=[])

    def _allocate(self, parameters: np.ndarray) -> tuple[list[int], np.ndarray]:
        """Return a row of the store for each distinct row of `parameters`, and the store's whole table with them."""
        parameters_by_row = {row: record["parameters"] for row, record in self._records.items()}
        return allocate(parameters_by_row, parameters)

    def _recorded_as_finished(self, rows: list[int]) -> list[int]:
        """Return those `rows` that are finished, if their records are to be believed."""
        return [row for row in rows if "checksums" in self._records.get(row, {})]

    def _snapshots(self, rows: list[int], solved: int, failures: list[dict[str, Any]]) -> Snapshots:
        """Return the trajectories in those `rows`, as users get them."""
        entries = [(row, self._records[row]) for row in rows]
        return Snapshots.of(Selection(self.store, entries, self.store.name), solved, failures)

    def _read_records(self) -> dict[int, Record]:
        """Have the workers read the store's records, and return this model's undamaged ones by their rows."""
        store = self.store
        rows = store.recorded_rows()
        reading = solves.Reading(store, ReadRetry(store.objects))
        results = self._session.map(solves.read_record, reading, rows, batch=len(rows))
        records = {row: record for row, record in zip(rows, results, strict=True) if record}

        of_this_model = {row: record for row, record in records.items() if record["model"] == store.identity}
        # Without the store's metadata, only the records tell whose it is.
        if len(of_this_model) < len(records) and not metadata.consolidated(store):
            raise InputError(f"{store.url} holds trajectories of another model. {OTHER_SETTINGS}")
        return of_this_model

    def _check(self, rows: list[int], *, is_shown: bool = True) -> None:
        """Have the workers verify the trajectories in `rows` that are not yet known as intact, and note which are."""
        rows = [row for row in rows if row not in self._intact]
        entries = [(row, self._records[row]) for row in rows]
        reading = solves.Reading(self.store, ReadRetry(self.store.objects))
        label = f"checking {self.store.name}" if is_shown else None
        causes = self._session.map(solves.damage, reading, entries, label, batch=len(rows))

        for row, cause in zip(rows, causes, strict=True):
            if cause:
                self._session.say(f"Trajectory {row} will be solved again: {cause}.")
            else:
                self._intact.add(row)

    def _solve(self, rows: list[int], table: np.ndarray) -> None:
        """Solve those `rows` of the store's `table`, until each is intact or has the record of its failure."""
        job = solves.Job(self.store, self._model, self._timeout)
        while rows:
            policy = Solves(self._describe, self._record_failure, _as_control, self._quickest(), self._timeout)
            items = [(row, table[row].tolist()) for row in rows]
            records = self._session.map_solves(solves.solve, job, items, self.store.name, policy)
            self._records.update(zip(rows, records, strict=True))

            # Where two workers had a row, the loser may have written other bits over the winner's.
            contested = {rows[index] for index in policy.overlapping}
            finished = set(self._recorded_as_finished(rows))
            self._intact |= finished - contested
            self._check(sorted(finished & contested), is_shown=False)
            rows = sorted(finished - self._intact)

    def _describe(self, item: Item) -> str:
        """Name a solve for the user, by its row and its parameters."""
        row, parameters = item
        return describe_row(row, dict(zip(self.store.parameter_names, parameters)))

    def _record_failure(self, item: Item, failure: Failure) -> Record:
        """Store, log and return the record of a solve whose parameters are to blame for its failure."""
        row, parameters = item
        store = self.store
        if failure.kind is FailureKind.SOLVE:
            self._diverged.add(row)

        record: Record = {
            "model": store.identity,
            "parameters": parameters,
            "seconds": 0.0,
            "step": failure.step,
            "cause": failure.cause,
        }
        put_sealed(store.objects, store.record_key(row), record)
        self._session.journal.failed(store.name, failure_of(store, row, record))
        return record

    def _quickest(self) -> Item | None:
        """Return the quickest solve that has passed, to test workers with; or None if it took over half the limit."""
        if not self._intact:
            return None
        row = min(self._intact, key=lambda row: self._records[row]["seconds"])
        record = self._records[row]
        if self._timeout and 2 * record["seconds"] > self._timeout:
            return None
        return row, record["parameters"]


def _as_control(item: Item) -> tuple[None, list[float]]:
    """Return the same solve without its row, so that it stores nothing."""
    _, parameters = item
    return None, parameters


def _failure_message(failures: list[dict[str, Any]], total: int, remedy: str) -> str:
    """Tell the user which of the `total` solves have failed, and what to do."""
    lines = [f"{len(failures)} of {total} solves failed:"]
    lines += [f"  {describe_failure(failure)}" for failure in failures[:LISTED_FAILURES]]
    if len(failures) > LISTED_FAILURES:
        lines.append(f"  ... and {len(failures) - LISTED_FAILURES} more, listed in the log")

    if len(failures) < total:
        remedy += " Or go on with the rest: --skip-failed, or skip_failed=True."
    return "\n".join([*lines, remedy])
