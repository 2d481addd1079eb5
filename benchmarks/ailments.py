"""Faults for the workers of a real osmosis campaign, switched on by a file.

`sick_campaigns.py` draws them at random, and sends this module to the workers. It is not run by itself.
"""

import errno
import json
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from distributed import WorkerPlugin
from support.faults import misbehave

from osmoscale.host.runtime import isolate_mpi

# A worker keeps a lasting fault until the campaign ends, through restarts too. The others strike once.
LASTING_FAULTS = ("nan", "io", "import", "crashes", "slow")
SINGLE_FAULTS = ("freezes", "hangs in C")
WORKER_FAULTS = LASTING_FAULTS + SINGLE_FAULTS
ROW_FAULTS = ("diverges", "crashes", "grows", "hangs", "hangs in C")
SLOWNESS = 30  # a slow worker takes so many times as long
BAD_STEP = 5  # the time step at which a bad row goes wrong


class Ailments(WorkerPlugin):
    """A Dask plugin that wraps a worker's solves, tasks and storage, so that they fail on order.

    The JSON file `orders` maps "workers" to the fault of each worker's name, and "row" to "parameters" and their
    "fault". Each fault that strikes leaves a file of its name in the folder `marks`.
    """

    def __init__(self, orders: Path, marks: Path) -> None:
        self.orders = orders
        self.marks = marks
        self.worker_name: str | None = None  # known once the plugin is on a worker

    def setup(self, worker: Any) -> None:
        """Put the wrappers in place. Dask calls this in each worker process, also in one that is restarted."""
        isolate_mpi()
        from osmoscale.engine.execution import task
        from osmoscale.engine.storage.chunks import ChunkFormat
        from osmoscale.engine.storage.folder import Folder
        from osmoscale.fom.solver import Solver

        self.worker_name = str(worker.name)
        task.is_not_finite = self._after_each_item(task.is_not_finite)
        Solver.__call__ = self._in_solves(Solver.__call__)
        ChunkFormat.get = self._in_reads(ChunkFormat.get)
        Folder.get = self._in_files(Folder.get)
        Folder.put = self._in_files(Folder.put)

    def _read_orders(self) -> dict[str, Any]:
        """Return the current orders. Between campaigns there are none."""
        try:
            return json.loads(self.orders.read_text())
        except OSError:
            return {}

    def _strikes(self, *faults: str) -> str | None:
        """Return the one of those faults that strikes this worker now, if any, and leave its mark."""
        fault = self._read_orders().get("workers", {}).get(self.worker_name)
        if fault not in faults:
            return None

        mark = self.marks / f"worker {fault}"
        if fault in SINGLE_FAULTS and mark.exists():
            return None
        mark.touch()
        return fault

    def _after_each_item(self, original: Callable[..., bool]) -> Callable[..., bool]:
        """Wrap the test of each item's result, where a worker can raise, crash, freeze, hang or lag in any stage."""
        from osmoscale.engine.execution import task

        def is_not_finite(value: Any, *depth: int) -> bool:
            if not depth:  # only the test's calls of itself pass a depth
                misbehave(self._strikes("import", "crashes", "freezes", "hangs in C"))
                if self._strikes("slow"):
                    item_seconds = time.time() - task.current_note()._content["since"]  # noqa: SLF001
                    time.sleep((SLOWNESS - 1) * item_seconds)
            return original(value, *depth)

        return is_not_finite

    def _in_solves(self, original: Callable[..., Iterator[Any]]) -> Callable[..., Iterator[Any]]:
        """Wrap the solver, so that the bad row goes wrong, and a worker with the fault "nan" yields only NaN."""

        def solve(solver: Any, parameters: np.ndarray, *grid: Any) -> Iterator[Any]:
            bad_row = self._read_orders().get("row")
            for step, state in enumerate(original(solver, parameters, *grid)):
                if step == BAD_STEP and bad_row and parameters.tolist() == bad_row["parameters"]:
                    (self.marks / f"row {bad_row['fault']}").touch()
                    misbehave(bad_row["fault"])
                if self._strikes("nan"):
                    yield {name: np.nan * values for name, values in state.items()}
                else:
                    yield state

        return solve

    def _in_reads(self, original: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
        """Wrap the reading of snapshots, so that the fault "nan" also spoils the stages after the solves."""

        def read(*arguments: Any) -> np.ndarray:
            return original(*arguments) * (np.nan if self._strikes("nan") else 1)

        return read

    def _in_files(self, original: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap an access to the store, so that it raises on a worker with the fault "io"."""

        def access(folder: Any, key: str, *arguments: Any, **options: Any) -> Any:
            if not key.startswith(".probe") and self._strikes("io"):  # the check would stop the run at its start
                raise OSError(errno.EIO, "Input/output error")
            return original(folder, key, *arguments, **options)

        return access
