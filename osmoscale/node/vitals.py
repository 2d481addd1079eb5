"""What a worker is doing, or was when it died, as another process of its node can tell.

A worker that is frozen, dead or deep in C code answers nothing. So it keeps a note of its current item in a local
file, and the driver runs the functions here in that worker's nanny.
"""

import asyncio
import json
import os
import re
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Self

import psutil

NOTE_BYTES = 256  # of JSON; what follows is the traceback of a time-out

State = Literal["gone", "stopped", "computing", "waiting"]


@dataclass(frozen=True)
class Process:
    """`started` tells it from a later one with the same id."""

    pid: int
    started: float
    note: Path

    def find(self) -> psutil.Process | None:
        with suppress(psutil.Error):
            process = psutil.Process(self.pid)
            if abs(process.create_time() - self.started) < 2 and process.status() != psutil.STATUS_ZOMBIE:
                return process
        return None


@dataclass(frozen=True)
class Vitals:
    """None stands for what cannot be told.

    Attributes:
        task, item, seconds: The worker's task, the index of its current item in that task, and that item's age.
        exceeded_limit, stuck_at: The seconds of the time limit that ended the process, and the line it was in.
        exit_code: Negative for a signal.
        will_restart: Whether a nanny is there to start another process.
    """

    state: State
    task: int | None = None
    item: int | None = None
    seconds: float | None = None
    exceeded_limit: float | None = None
    stuck_at: str | None = None
    exit_code: int | None = None
    outgrew_memory: bool = False
    will_restart: bool = False


class TaskNote:
    """A context manager for the worker's side. The file lasts as long as the task, unless the process dies."""

    def __init__(self, path: Path, task: int) -> None:
        self._path = path
        self._content: dict[str, Any] = {"task": task, "thread": threading.get_ident()}

    def __enter__(self) -> Self:
        try:
            self.descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW, 0o600)
            os.lseek(self.descriptor, NOTE_BYTES, os.SEEK_SET)
        except OSError:  # the task matters more than its note
            self.descriptor = os.open(os.devnull, os.O_WRONLY)
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):
            os.close(self.descriptor)
            self._path.unlink()

    def write(self, **changes: float) -> None:
        self._content |= changes
        with suppress(OSError):
            os.pwrite(self.descriptor, json.dumps(self._content).encode().ljust(NOTE_BYTES), 0)


async def examine(process: Process) -> Vitals:
    """Of a worker that should be alive."""
    state: State = "gone"
    with suppress(psutil.Error):
        if found := process.find():
            before = sum(found.cpu_times()[:2])
            await asyncio.sleep(0.5)
            state = "computing" if sum(found.cpu_times()[:2]) > before else "waiting"
            if found.status() == psutil.STATUS_STOPPED:
                state = "stopped"
    return Vitals(state, **_read_note(process.note))


async def post_mortem(process: Process, dask_worker: Any) -> Vitals:
    """Of a worker that has left. Dask passes the nanny as `dask_worker`, or a neighbour where there is none."""
    for _ in range(20):
        if not process.find():
            break
        await asyncio.sleep(0.1)
    await asyncio.sleep(0.2)  # in which the nanny notices

    note = _read_note(process.note)
    with suppress(OSError):
        process.note.unlink()

    # Only its log keeps what a nanny knows of a death.
    log = "\n".join(line for _, line in dask_worker.get_logs(n=200))
    ending = re.search(rf"process {process.pid} (?:exited with status (\d+)|was killed by signal (\d+))", log)
    return Vitals(
        "waiting" if process.find() else "gone",
        **note,
        exit_code=(int(ending[1]) if ending[1] else -int(ending[2])) if ending else None,
        outgrew_memory=f"(pid={process.pid}) exceeded" in log,
        will_restart=hasattr(dask_worker, "worker_address") and dask_worker.status.name == "running",
    )


def kill(process: Process) -> None:
    """With all that it has started. Its nanny then starts another."""
    if found := process.find():
        for member in [found, *found.children(recursive=True)]:
            with suppress(psutil.Error):
                member.kill()
    with suppress(OSError):
        process.note.unlink()


def _read_note(path: Path) -> dict[str, Any]:
    try:
        content = path.read_bytes()
        note = json.loads(content[:NOTE_BYTES])
    except (OSError, ValueError):
        return {}
    found = {"task": note["task"], "item": note["item"], "seconds": time.time() - note["since"]}
    if traceback := content[NOTE_BYTES:].decode(errors="replace"):
        place = re.search(rf'0x0*{note["thread"]:x} .*\n +File "(.*)", line (\d+)', traceback)
        found["exceeded_limit"] = note.get("limit")
        found["stuck_at"] = f"{place[1]}, line {place[2]}" if place else None
    return found
