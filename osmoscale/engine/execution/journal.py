"""What a campaign folder tells about its run: `log.txt`, and `status.json` for other shells."""

import os
import socket
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from osmoscale.engine.execution.lock import is_locked
from osmoscale.errors import InputError
from osmoscale.host.files import read_json, write_json


def describe_failure(failure: dict[str, Any]) -> str:
    values = " ".join(f"{name}={value:.6g}" for name, value in failure["parameters"].items())
    return f"trajectory {failure['trajectory']} ({values}), step {failure['step']}: {failure['cause']}"


class Journal:
    """Neither file is worth a campaign, so errors in writing them are ignored."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._written = folder, 0.0
        self._failures: dict[tuple[str, int], dict[str, Any]] = {}
        self._status: dict[str, Any] = {"host": socket.gethostname(), "pid": os.getpid()}
        self.update(state="running", stage="starting workers", workers=0, message=None)
        self.update(activity=None, done=0, total=0, rate=0.0, seconds_left=None)

    def log(self, line: str) -> None:
        with suppress(OSError), (self._folder / "log.txt").open("a", encoding="utf-8") as file:
            file.write(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {line}\n")

    def failed(self, store: str, failure: dict[str, Any]) -> None:
        self.log(f"Failed in {store}: {describe_failure(failure)}")
        self._failures[store, failure["trajectory"]] = {"store": store, **failure}

    def update(self, **changes: Any) -> None:
        """Mere counts are written at most once a second."""
        self._status |= changes
        if "activity" in changes or "state" in changes or "stage" in changes or time.time() - self._written > 1:
            self._written = time.time()
            failures = list(self._failures.values())
            status = {
                **self._status,
                "updated": self._written,
                "failed": len(failures),
                "failures": failures[:100],
            }
            with suppress(OSError):
                write_json(self._folder / "status.json", status, sync=False)


def read_status(folder: Path) -> dict[str, Any]:
    locked = is_locked(folder)
    if not (status := read_json(folder / "status.json")):
        raise InputError(f"No campaign has run in {folder}. Give the folder that was passed as --out.")
    # Some file systems lock within one node only, so elsewhere a recent update counts as life.
    elsewhere = status["host"] != socket.gethostname() or locked is None
    if status["state"] == "running" and not locked and not (elsewhere and time.time() - status["updated"] < 120):
        status["state"] = "killed"
    return status
