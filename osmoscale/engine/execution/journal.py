"""What a campaign folder tells about its run: `log.txt`, and `status.json` for other shells."""

import os
import socket
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from osmoscale.engine.execution.lease import Lease, silent_seconds
from osmoscale.engine.storage.folder import Folder
from osmoscale.engine.storage.objects import find
from osmoscale.errors import InputError
from osmoscale.host import incidents
from osmoscale.host.files import write_json

LISTED_FAILURES = 100  # in the status; the log has all
FRESH_SECONDS = 15.0  # for which a status's time left is believed
URGENT_KEYS = {"activity", "state", "stage"}  # of the status; an update of one is written at once


def describe_row(row: int, parameters: Mapping[str, float]) -> str:
    """Return the words for a row of the parameter table, as in "trajectory 3 (alpha=0.1 beta=2)"."""
    values = " ".join(f"{name}={value:.6g}" for name, value in parameters.items())
    return f"trajectory {row} ({values})"


def describe_failure(failure: dict[str, Any]) -> str:
    """Return the words for a failed solve: its row, its step if that is known, and its cause."""
    step = "" if failure["step"] is None else f", step {failure['step']}"
    return f"{describe_row(failure['trajectory'], failure['parameters'])}{step}: {failure['cause']}"


class Journal:
    """Writes the log and the status in `folder`, for as long as this driver holds the `lease`, if there is one.

    Neither file is worth a campaign, so errors in writing them are ignored.
    """

    def __init__(self, folder: Path, lease: Lease | None) -> None:
        self._folder = folder
        self._lease = lease
        self._written_at = 0.0
        self._failures: dict[tuple[str, int], dict[str, Any]] = {}  # by store and row
        self._incidents: list[dict[str, Any]] = []
        self._status: dict[str, Any] = {
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "slow": [],
            "activity": None,
            "done": 0,
            "total": 0,
            "rate": 0.0,
            "seconds_left": None,
            "waiting": None,
        }
        self.update(state="running", stage="starting workers", workers=0, message=None)

    def log(self, line: str) -> None:
        """Append a line to the log, with the date and time."""
        if self._lease and self._lease.lost:
            return
        with suppress(OSError), (self._folder / "log.txt").open("a", encoding="utf-8") as file:
            file.write(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {line}\n")

    def failed(self, store: str, failure: dict[str, Any]) -> None:
        """Log a failed solve of the snapshot store of that name, and keep it for the status."""
        self.log(f"Failed in {store}: {describe_failure(failure)}")
        self._failures[store, failure["trajectory"]] = {"store": store, **failure}

    def add_incident(self, incident: dict[str, Any]) -> None:
        """Keep the loss or retirement of a worker or a host, for the status and the summary."""
        self._incidents.append(incident)

    @property
    def incidents(self) -> dict[str, Any]:
        """The counts of the incidents and the first of them, as the status and the summary hold them."""
        return incidents.account(self._incidents)

    def update(self, **changes: Any) -> None:
        """Change entries of the status. Mere counts are written at most once a second."""
        self._status |= changes
        is_due = not URGENT_KEYS.isdisjoint(changes) or time.time() - self._written_at > 1
        if is_due and (not self._lease or self._lease.is_certain):
            self._write_status()

    def _write_status(self) -> None:
        self._written_at = time.time()
        failures = list(self._failures.values())
        status = {
            **self._status,
            "updated": self._written_at,
            "failed": len(failures),
            "failures": failures[:LISTED_FAILURES],
        }
        with suppress(OSError):
            write_json(self._folder / "status.json", status | self.incidents, sync=False)

    @contextmanager
    def recording_the_end(self) -> Iterator[None]:
        """Put into both files whether the block has finished, was interrupted or has failed."""
        state = "failed"
        message = None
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
            counts = incidents.counts(self.incidents)
            if counts:
                self.log(f"Workers: {counts}.")
            ending = f": {message}" if message else "."
            self.log(state.capitalize() + ending)
            self.update(state=state, message=message, seconds_left=None, slow=[])


def read_status(folder: Path) -> dict[str, Any]:
    """Return the latest status of the campaign in `folder`.

    A run counts as "running" while its lease lasts, and then has the `silent_seconds` of its driver. One whose lease
    has ended without a last status counts as "killed".
    """
    objects = Folder(folder.absolute())
    was_running = find(objects, "status.json").get("state") == "running"
    silence = silent_seconds(objects) if was_running else 0.0

    status = find(objects, "status.json")  # again, since the driver may have finished meanwhile
    if not status:
        raise InputError(f"No campaign has run in {folder}. Give the folder that was passed as --out.")
    if status["state"] == "running" and silence is None:
        status["state"] = "killed"

    is_running = status["state"] == "running"
    if not is_running or time.time() - status["updated"] > FRESH_SECONDS:
        status["seconds_left"] = None
    defaults = {"waiting": None, "slow": [], **incidents.account([])}  # for the files of earlier releases
    return {**defaults, **status, "silent_seconds": silence if is_running else None}
