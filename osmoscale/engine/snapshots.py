"""A set of finished trajectories, as users hold it and hand it to the reductions."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from osmoscale.engine.storage.layout import Record
from osmoscale.engine.storage.store import Store
from osmoscale.engine.storage.trajectory import Selection, States
from osmoscale.errors import InputError


@dataclass(frozen=True, eq=False)
class Snapshots:
    """The finished trajectories of a parameter set, in the order asked for and without repeats.

    Get one from `run_solver` or `open_snapshots`. `len(snapshots)` counts the trajectories.

    Attributes:
        rows: Their places in the store, which may hold others too.
        parameters: Their parameters, (trajectories, parameters).
        seconds: The solver's time for each; NaN for others' data.
        solved: How many of them this call computed.
        reused: How many of them it found.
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
        """Internal: make one from the records of the trajectories, of which `solved` are new."""
        rows = [row for row, _ in selection.entries]
        records = [record for _, record in selection.entries]
        parameters = np.array([record["parameters"] for record in records], dtype=float, ndmin=2)
        seconds = np.array([record.get("seconds", np.nan) for record in records])
        return cls(selection, rows, parameters, seconds, solved, reused=len(rows) - solved, failures=failures)

    def read(self, index: int, field: str) -> np.ndarray:
        """Read one field of one trajectory.

        Args:
            index: The trajectory's place among these snapshots, as in `parameters`.
            field: The field's name.

        Returns:
            An array (steps, ...), without the first axis for a steady problem.

        Raises:
            InputError: There is no such field.
        """
        values = self._selection.trajectory(index).read(field)
        return values[0] if self._selection.store.steady else values

    def blocks(self, index: int) -> Iterator[States]:
        """Read one trajectory a few steps at a time, for meshes on which it is too large to hold.

        Args:
            index: The trajectory's place among these snapshots, as in `parameters`.

        Returns:
            An iterator over `States`, which together have all steps in order.
        """
        return self._selection.trajectory(index).blocks()


def selection_of(snapshots: Snapshots) -> Selection:
    """Return the internal object behind the snapshots that a user hands back, or raise `InputError` for all else."""
    if not isinstance(snapshots, Snapshots):
        raise InputError(f"Expected the result of run_solver or open_snapshots, not {type(snapshots).__name__}.")
    return snapshots._selection  # noqa: SLF001


def failure_of(store: Store, row: int, record: Record) -> dict[str, Any]:
    """Return the entry of `Snapshots.failures` for the record of a failed solve."""
    parameters = dict(zip(store.parameter_names, record["parameters"]))
    return {"trajectory": row, "parameters": parameters, "step": record["step"], "cause": record["cause"]}
