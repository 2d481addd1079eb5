"""What a campaign folder tells about its run: `log.txt`, and `status.json` for other shells."""

import os
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from osmoscale.engine.execution.lease import Lease, silence
from osmoscale.engine.storage.folder import Folder
from osmoscale.engine.storage.objects import find
from osmoscale.errors import InputError
from osmoscale.host.files import write_json


def describe_failure(failure: dict[str, Any]) -> str:
    values = " ".join(f"{name}={value:.6g}" for name, value in failure["parameters"].items())
    return f"trajectory {failure['trajectory']} ({values}), step {failure['step']}: {failure['cause']}"


class WaitingNotice:
    """Says why no worker is at work, once that has lasted, and again now and then."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self._say, self._due = say, time.monotonic() + 10

    def __call__(self, reason: str | None) -> None:
        if not reason:
            self._due = time.monotonic() + 10
        elif time.monotonic() > self._due:
            self._due = time.monotonic() + 30
            self._say(f"Waiting for workers: {reason}.")


class Journal:
    """Neither file is worth a campaign, so errors in writing them are ignored. They belong to the holder of `lease`."""

    def __init__(self, folder: Path, lease: Lease) -> None:
        self._folder, self._lease, self._written = folder, lease, 0.0
        self._failures: dict[tuple[str, int], dict[str, Any]] = {}
        self._status: dict[str, Any] = {"host": socket.gethostname(), "pid": os.getpid()}
        self._status |= {"activity": None, "done": 0, "total": 0, "rate": 0.0, "seconds_left": None, "waiting": None}
        self.update(state="running", stage="starting workers", workers=0, message=None)

    def log(self, line: str) -> None:
        if not self._lease.lost:
            with suppress(OSError), (self._folder / "log.txt").open("a", encoding="utf-8") as file:
                file.write(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {line}\n")

    def failed(self, store: str, failure: dict[str, Any]) -> None:
        self.log(f"Failed in {store}: {describe_failure(failure)}")
        self._failures[store, failure["trajectory"]] = {"store": store, **failure}

    def update(self, **changes: Any) -> None:
        """Mere counts are written at most once a second."""
        self._status |= changes
        is_due = changes.keys() & {"activity", "state", "stage"} or time.time() - self._written > 1
        if is_due and self._lease.is_certain:
            self._written = time.time()
            failures = list(self._failures.values())
            status = {**self._status, "updated": self._written, "failed": len(failures), "failures": failures[:100]}
            with suppress(OSError):
                write_json(self._folder / "status.json", status, sync=False)


def read_status(folder: Path) -> dict[str, Any]:
    """The latest status. A run counts as "running" while its lease does, with the `silent_seconds` of its driver."""
    home = Folder(folder.absolute())
    silent = silence(home) if find(home, "status.json").get("state") == "running" else 0.0
    if not (status := find(home, "status.json")):  # again, since the driver may have finished meanwhile
        raise InputError(f"No campaign has run in {folder}. Give the folder that was passed as --out.")
    if status["state"] == "running" and silent is None:
        status["state"] = "killed"
    return {"waiting": None, **status, "silent_seconds": silent if status["state"] == "running" else None}
