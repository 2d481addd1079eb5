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
START_TOLERANCE = 2  # seconds by which two readings of one process's start may differ
SAMPLE_SECONDS = 0.5  # over which a process's use of the processor is watched
LOG_LINES = 200  # the latest of a nanny's, in which a death is looked for

State = Literal["gone", "stopped", "computing", "waiting"]


@dataclass(frozen=True)
class Process:
    """A worker's process: its id, when it `started`, which tells it from a later one, and the path of its `note`."""

    pid: int
    started: float
    note: Path

    def find(self) -> psutil.Process | None:
        """Return the process if it is alive on this node."""
        with suppress(psutil.Error):
            process = psutil.Process(self.pid)
            is_the_same = abs(process.create_time() - self.started) < START_TOLERANCE
            if is_the_same and process.status() != psutil.STATUS_ZOMBIE:
                return process
        return None


@dataclass(frozen=True)
class Vitals:
    """What a worker's node can tell of it. None stands for what cannot be told.

    Attributes:
        state: Whether its process is gone, is stopped by a signal, uses the processor, or waits.
        task, item, seconds: The number of its task, the index of its current item in that task, and that item's age.
        exceeded_limit, stuck_at: The seconds of the time limit that ended the process, and the line it was in.
        exit_code: How the process ended. For a signal, it is the negative of that signal's number.
        outgrew_memory: Whether its nanny ended it for exceeding its memory limit.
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
    """A context manager for the file in which a worker notes how far it is in the task of that number.

    The file lasts as long as the task, unless the process dies.

    Attributes:
        descriptor: The open file, once the block is entered. What is written to it lands behind the note.
    """

    def __init__(self, path: Path, task: int) -> None:
        self._path = path
        self._content: dict[str, Any] = {"task": task, "thread": threading.get_ident()}
        self.descriptor: int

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
        """Change entries of the note: the index of the `item`, `since` when it runs, or its time `limit`."""
        self._content |= changes
        with suppress(OSError):
            os.pwrite(self.descriptor, json.dumps(self._content).encode().ljust(NOTE_BYTES), 0)


async def examine(process: Process) -> Vitals:
    """Return the vitals of a worker that should be alive, after watching it for a moment."""
    state: State = "gone"
    with suppress(psutil.Error):
        alive = process.find()
        if alive:
            seconds_before = _processor_seconds(alive)
            await asyncio.sleep(SAMPLE_SECONDS)
            state = "computing" if _processor_seconds(alive) > seconds_before else "waiting"
            if alive.status() == psutil.STATUS_STOPPED:
                state = "stopped"
    return Vitals(state, **_read_note(process.note))


async def post_mortem(process: Process, dask_worker: Any) -> Vitals:
    """Return the vitals of a worker that has left the scheduler, and remove its note.

    To an argument named `dask_worker`, Dask passes what this runs in: the nanny, or a neighbour where there is none.
    """
    for _ in range(20):  # the process gets two seconds to end
        if not process.find():
            break
        await asyncio.sleep(0.1)
    await asyncio.sleep(0.2)  # in which the nanny notices

    note = _read_note(process.note)
    with suppress(OSError):
        process.note.unlink()

    # Only its log keeps what a nanny knows of a death.
    log = "\n".join(line for _, line in dask_worker.get_logs(n=LOG_LINES))
    is_nanny = hasattr(dask_worker, "worker_address")
    return Vitals(
        "waiting" if process.find() else "gone",
        **note,
        exit_code=_exit_code(process.pid, log),
        outgrew_memory=f"(pid={process.pid}) exceeded" in log,
        will_restart=is_nanny and dask_worker.status.name == "running",
    )


def kill(process: Process) -> None:
    """Kill a worker with all that it has started, and remove its note. Its nanny then starts another."""
    alive = process.find()
    if alive:
        for member in [alive, *alive.children(recursive=True)]:
            with suppress(psutil.Error):
                member.kill()
    with suppress(OSError):
        process.note.unlink()


def _processor_seconds(process: psutil.Process) -> float:
    """Return the time that a process has spent on the processor, without that of its children."""
    times = process.cpu_times()
    return times.user + times.system


def _exit_code(pid: int, log: str) -> int | None:
    """Return how a process ended according to its nanny's `log`, negative for a signal; or None if that is not told."""
    match = re.search(rf"process {pid} (?:exited with status (\d+)|was killed by signal (\d+))", log)
    if not match:
        return None
    status, signal_number = match.groups()
    return int(status) if status else -int(signal_number)


def _read_note(path: Path) -> dict[str, Any]:
    """Return the fields of `Vitals` that a worker's note gives. There are none if it is at no task."""
    try:
        content = path.read_bytes()
        note = json.loads(content[:NOTE_BYTES])
    except (OSError, ValueError):
        return {}
    fields = {"task": note["task"], "item": note["item"], "seconds": time.time() - note["since"]}

    traceback = content[NOTE_BYTES:].decode(errors="replace")
    if traceback:
        # faulthandler lists each thread under its id in hexadecimal, with the innermost frame first.
        place = re.search(rf'0x0*{note["thread"]:x} .*\n +File "(.*)", line (\d+)', traceback)
        fields["exceeded_limit"] = note.get("limit")
        fields["stuck_at"] = f"{place[1]}, line {place[2]}" if place else None
    return fields
