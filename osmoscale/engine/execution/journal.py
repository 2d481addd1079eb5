"""What a campaign folder tells about its run: `log.txt`, and `status.json` for other shells."""

import os
import socket
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from osmoscale.engine.execution.lease import Lease, silence
from osmoscale.engine.storage.folder import Folder
from osmoscale.engine.storage.objects import find
from osmoscale.errors import InputError
from osmoscale.host import incidents
from osmoscale.host.files import write_json

LISTED = 100  # failures in the status; the log has all
FRESH = 15.0  # seconds for which a status's time left is believed


def describe_row(row: int, parameters: Mapping[str, float]) -> str:
    values = " ".join(f"{name}={value:.6g}" for name, value in parameters.items())
    return f"trajectory {row} ({values})"


def describe_failure(failure: dict[str, Any]) -> str:
    step = "" if failure["step"] is None else f", step {failure['step']}"
    return f"{describe_row(failure['trajectory'], failure['parameters'])}{step}: {failure['cause']}"


class Journal:
    """Neither file is worth a campaign, so errors in writing them are ignored. They belong to the holder of `lease`."""

    def __init__(self, folder: Path, lease: Lease | None) -> None:
        self._folder, self._lease, self._written = folder, lease, 0.0
        self._failures: dict[tuple[str, int], dict[str, Any]] = {}
        self._incidents: list[dict[str, Any]] = []
        self._status: dict[str, Any] = {"host": socket.gethostname(), "pid": os.getpid(), "slow": []}
        self._status |= {"activity": None, "done": 0, "total": 0, "rate": 0.0, "seconds_left": None, "waiting": None}
        self.update(state="running", stage="starting workers", workers=0, message=None)

    def log(self, line: str) -> None:
        if not (self._lease and self._lease.lost):
            with suppress(OSError), (self._folder / "log.txt").open("a", encoding="utf-8") as file:
                file.write(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {line}\n")

    def failed(self, store: str, failure: dict[str, Any]) -> None:
        self.log(f"Failed in {store}: {describe_failure(failure)}")
        self._failures[store, failure["trajectory"]] = {"store": store, **failure}

    def add_incident(self, incident: dict[str, Any]) -> None:
        self._incidents.append(incident)

    @property
    def incidents(self) -> dict[str, Any]:
        """As the status and the summary hold them."""
        return incidents.account(self._incidents)

    def update(self, **changes: Any) -> None:
        """Mere counts are written at most once a second."""
        self._status |= changes
        is_due = changes.keys() & {"activity", "state", "stage"} or time.time() - self._written > 1
        if is_due and (not self._lease or self._lease.is_certain):
            self._written = time.time()
            failures = list(self._failures.values())
            status = {**self._status, "updated": self._written, "failed": len(failures), "failures": failures[:LISTED]}
            with suppress(OSError):
                write_json(self._folder / "status.json", status | self.incidents, sync=False)

    @contextmanager
    def recording_the_end(self) -> Iterator[None]:
        state, message = "failed", None
        try:
            yield
            state = "finished"
        except KeyboardInterrupt:
            state = "interrupted"
            raise
        except Exception as error:
            message = str(error)
            raise
        finally:
            if counts := incidents.counts(self.incidents):
                self.log(f"Workers: {counts}.")
            self.log(f"{state.capitalize()}{': ' + message if message else '.'}")
            self.update(state=state, message=message, seconds_left=None, slow=[])


def read_status(folder: Path) -> dict[str, Any]:
    """The latest status. A run counts as "running" while its lease does, with the `silent_seconds` of its driver."""
    home = Folder(folder.absolute())
    silent = silence(home) if find(home, "status.json").get("state") == "running" else 0.0
    if not (status := find(home, "status.json")):  # again, since the driver may have finished meanwhile
        raise InputError(f"No campaign has run in {folder}. Give the folder that was passed as --out.")
    if status["state"] == "running" and silent is None:
        status["state"] = "killed"
    if status["state"] != "running" or time.time() - status["updated"] > FRESH:
        status["seconds_left"] = None
    defaults = {"waiting": None, "slow": [], **incidents.account([])}  # for the files of earlier releases
    return {**defaults, **status, "silent_seconds": silent if status["state"] == "running" else None}
