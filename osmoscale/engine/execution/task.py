"""The worker's side of a task: calling the function on each item, and reporting how that went."""

import ctypes
import dataclasses
import math
import multiprocessing
import os
import resource
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import psutil
from distributed import get_worker
from threadpoolctl import ThreadpoolController

from osmoscale.engine.execution.broadcast import Broadcast
from osmoscale.engine.execution.failures import Failure, FailureKind, of_exception
from osmoscale.node.vitals import Process, TaskNote

LONG_PAUSE = 10.0  # seconds in which the worker may not have read its messages
M_TRIM_THRESHOLD = -1  # options of glibc's mallopt, as in malloc.h
M_MMAP_THRESHOLD = -3

# One task at a time in a process, also on many-threaded workers: solvers are not thread-safe,
# and each task is sized for the whole memory limit.
lock = threading.Lock()

# Each of these lists has at most one entry.
_latest_broadcast: list[Broadcast] = []  # keeps the context alive for the next task
_running: list["_RunningTask"] = []


class Task(NamedTuple):
    """Some items of a map, as the driver sends them to one worker.

    Attributes:
        number: Tells the task from all others of its driver.
        worker_id: The id of the process that the task is meant for, which has passed the check.
        function_and_context: The pair that all tasks of the map share.
        items: The function is called once for each.
        requires_finite: Whether a result that is not finite counts as a failure.
    """

    number: int
    worker_id: str
    function_and_context: Broadcast
    items: Sequence[Any]
    requires_finite: bool


class TaskResult(NamedTuple):
    """What a worker sends back for a task.

    Attributes:
        values: The results of the first items.
        failure: Why the next item failed, if one did. The items after it were not begun.
        seconds, processor_seconds: How long the items took by the clock, and on the processor.
        peak_memory: The largest resident size of the worker so far, in bytes.
    """

    values: list[Any]
    failure: Failure | None
    seconds: float
    processor_seconds: float
    peak_memory: int


@dataclass
class _RunningTask:
    """The task that this process is at: Dask's `worker`, Dask's `key` for the task, and the task's `note`."""

    worker: Any
    key: Any
    note: TaskNote
    last_look: float = field(default_factory=time.monotonic)  # at whether it is abandoned


class _Call(NamedTuple):
    """A call that is made when this object is unpickled."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return self.function, self.arguments


class _Abandoned(Exception):
    """Nobody waits for this task any more."""


def sealed(function: Callable[..., Any], *arguments: Any) -> bytes:
    """Return bytes for which `pickle.loads` makes the call. The scheduler passes them on, and needs no osmoscale."""
    return cloudpickle.dumps(_Call(function, arguments))


def prepare_process() -> None:
    """Set up a worker that has passed the check, so that the time of its first task stands for that of the others."""
    _keep_freed_memory()
    multiprocessing.current_process().daemon = False  # as Dask starts it, it may have no children
    _thread_pools(len(sys.modules))


def run(task: Task) -> bytes | None:
    """Run a task and return its `TaskResult`, pickled here because Dask passes bytes on with the least work.

    None means that another process has taken the address of the one that the task was meant for.
    """
    worker = get_worker()
    if worker.id != task.worker_id:
        return None

    with lock, TaskNote(_note_path(worker), task.number) as note:
        _running[:] = [_RunningTask(worker, worker.get_current_task(), note)]
        try:
            return cloudpickle.dumps(_run_items(task, worker, note))
        except Exception as error:  # the result cannot be pickled
            failure = of_exception(error, str(worker.name), worker.memory_manager.memory_limit)
            return cloudpickle.dumps(TaskResult([], failure, 0.0, 0.0, peak_memory()))
        finally:
            _running.clear()


def _run_items(task: Task, worker: Any, note: TaskNote) -> TaskResult:
    """Call the function on one item after the other, with one BLAS thread, until one fails."""
    values: list[Any] = []
    failure = None
    start = time.perf_counter()
    processor_start = time.thread_time()
    try:
        note.write(item=0, since=time.time())
        function, context = task.function_and_context.content
        _latest_broadcast[:] = [task.function_and_context]

        with _thread_pools(len(sys.modules)).limit(limits=1):
            # The clocks start again, since fetching the context says nothing of what an item costs.
            start = time.perf_counter()
            processor_start = time.thread_time()
            for index, item in enumerate(task.items):
                stop_if_abandoned()
                note.write(item=index, since=time.time())
                value = function(context, item)
                if task.requires_finite and is_not_finite(value):
                    failure = Failure(FailureKind.NOT_FINITE, "its result was not finite", value=value)
                    break
                values.append(value)
    except (Exception, SystemExit) as error:
        failure = of_exception(error, str(worker.name), worker.memory_manager.memory_limit)

    seconds = time.perf_counter() - start
    processor_seconds = time.thread_time() - processor_start
    return TaskResult(values, failure, seconds, processor_seconds, peak_memory())


def stop_if_abandoned() -> None:
    """End the current task if another worker has overtaken it. Call it before writing what that one wrote too.

    Outside a task it does nothing.
    """
    for running in _running:
        if time.monotonic() - running.last_look > LONG_PAUSE:
            time.sleep(0.1)  # lets the worker's own thread read a cancellation that waits
        running.last_look = time.monotonic()

        dask_task = running.worker.state.tasks.get(running.key)
        is_cancelled = not dask_task or dask_task.state == "cancelled"
        if is_cancelled or running.worker.status.name.startswith("clos"):  # closing or closed
            raise _Abandoned


def current_note() -> TaskNote:
    """Return the note of the task that this process is running."""
    return _running[0].note


def is_not_finite(value: Any, depth: int = 6) -> bool:
    """Return whether a float or an array holds NaN or infinity, also inside `depth` levels of the usual containers."""
    if isinstance(value, float | np.floating):
        return not math.isfinite(value)
    if type(value) is np.ndarray:
        # The extremes show any NaN or infinity, without a mask as long as the array.
        return value.dtype.kind == "f" and value.size > 0 and not np.isfinite([value.min(), value.max()]).all()

    if isinstance(value, dict):
        value = list(value.values())
    elif dataclasses.is_dataclass(value):
        value = [getattr(value, member.name, None) for member in dataclasses.fields(value)]
    if depth <= 0 or not isinstance(value, list | tuple):
        return False
    return any(is_not_finite(part, depth - 1) for part in value)


def this_process(worker: Any) -> Process:
    """Return what another process of this node needs to find Dask's `worker`, and to read its note."""
    return Process(os.getpid(), psutil.Process().create_time(), _note_path(worker))


def _note_path(worker: Any) -> Path:
    """Return where a worker notes its task: beside its own folder, which its nanny removes when it dies."""
    return Path(worker.local_directory).parent / f"osmoscale-{worker.id}.task"


def peak_memory(process: int | str = "self") -> int:
    """Return a process's largest resident size so far, in bytes. Where /proc does not tell, it is this process's."""
    with suppress(OSError, IndexError):  # /proc comes first, since on Linux ru_maxrss starts from the parent's
        status = Path(f"/proc/{process}/status").read_text()
        kibibytes = status.split("VmHWM:")[1].split()[0]
        return 1024 * int(kibibytes)

    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit


@cache
def _thread_pools(module_count: int) -> ThreadpoolController:
    """Find the BLAS libraries. That is slow, so it is repeated only when imports have changed the `module_count`."""
    return ThreadpoolController()


@cache
def _keep_freed_memory() -> None:
    """Let glibc keep freed memory. Dask has it returned at once, so that every temporary array faults its pages in."""
    with suppress(AttributeError, OSError):
        libc = ctypes.CDLL(None)
        libc.mallopt(M_MMAP_THRESHOLD, 2**25)  # blocks below 32 MiB come from the heap
        libc.mallopt(M_TRIM_THRESHOLD, 2**27)  # which shrinks only once 128 MiB at its top are free
