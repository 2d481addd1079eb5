"""Faults for the workers of a real osmosis campaign, switched on by a file. `faults.py` draws them."""

import errno
import json
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from distributed import WorkerPlugin
from support.faults import misbehave

from osmoscale.host.runtime import isolate_mpi

# A worker keeps the first five until the campaign ends, through restarts too. The others strike once.
OF_WORKERS = ("nan", "io", "import", "crashes", "slow", "freezes", "hangs in C")
OF_ROWS = ("diverges", "crashes", "grows", "hangs", "hangs in C")
SLOWNESS = 30


class Ailments(WorkerPlugin):
    """The file `orders` maps "workers" to the fault of each name, and "row" to parameters with their fault.

    Each fault that strikes leaves a file of its name in `marks`.
    """

    def __init__(self, orders: Path, marks: Path) -> None:
        self.orders, self.marks = orders, marks

    def setup(self, worker: Any) -> None:
        isolate_mpi()
        from osmoscale.engine.execution import task
        from osmoscale.engine.storage.chunks import ChunkFormat
        from osmoscale.engine.storage.folder import Folder
        from osmoscale.fom.solver import Solver

        self.name = str(worker.name)
        task.is_not_finite = self._after_each_item(task.is_not_finite)
        Solver.__call__ = self._in_solves(Solver.__call__)
        ChunkFormat.get = self._in_reads(ChunkFormat.get)
        Folder.get, Folder.put = self._in_files(Folder.get), self._in_files(Folder.put)

    def _read(self) -> dict[str, Any]:
        with suppress(OSError):
            return json.loads(self.orders.read_text())
        return {}

    def _has(self, *faults: str) -> str | None:
        fault = self._read().get("workers", {}).get(self.name)
        if fault not in faults:
            return None
        mark = self.marks / f"worker {fault}"
        if fault in ("freezes", "hangs in C") and mark.exists():
            return None
        mark.touch()
        return fault

    def _after_each_item(self, original: Callable[..., bool]) -> Callable[..., bool]:
        from osmoscale.engine.execution import task

        def is_not_finite(value: Any, *depth: int) -> bool:
            if not depth:
                misbehave(self._has("import", "crashes", "freezes", "hangs in C"))
                if self._has("slow"):
                    time.sleep((SLOWNESS - 1) * (time.time() - task.current_note()._content["since"]))  # noqa: SLF001
            return original(value, *depth)

        return is_not_finite

    def _in_solves(self, original: Callable[..., Iterator[Any]]) -> Callable[..., Iterator[Any]]:
        def solve(solver: Any, parameters: np.ndarray, *grid: Any) -> Iterator[Any]:
            row = self._read().get("row")
            for step, state in enumerate(original(solver, parameters, *grid)):
                if step == 5 and row and parameters.tolist() == row["parameters"]:
                    (self.marks / f"row {row['fault']}").touch()
                    misbehave(row["fault"])
                yield {name: np.nan * values for name, values in state.items()} if self._has("nan") else state

        return solve

    def _in_reads(self, original: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
        return lambda *arguments: original(*arguments) * (np.nan if self._has("nan") else 1)

    def _in_files(self, original: Callable[..., Any]) -> Callable[..., Any]:
        def access(folder: Any, key: str, *arguments: Any, **options: Any) -> Any:
            if not key.startswith(".probe") and self._has("io"):  # the check would stop the run at its start
                raise OSError(errno.EIO, "Input/output error")
            return original(folder, key, *arguments, **options)

        return access
