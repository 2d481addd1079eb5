"""What surrounds every task on a worker."""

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
from osmoscale.engine.execution.failures import Failure, Kind, of_exception
from osmoscale.node.vitals import Process, TaskNote

LONG_PAUSE = 10.0  # seconds in which the worker may not have read its messages

# One task at a time in a process, also on many-threaded workers: solvers are not thread-safe,
# and each task is sized for the whole memory limit.
lock = threading.Lock()
_latest: list[Broadcast] = []  # keeps the context for the next task
_current: list["_Running"] = []


class Task(NamedTuple):
    """`job` holds a function and its context. `worker` is the id of the process that passed the check.

    If the task `doubts` them, results that are not finite count as failures.
    """

    number: int
    worker: str
    job: Broadcast
    items: Sequence[Any]
    doubts: bool


class TaskResult(NamedTuple):
    """The `values` of the first items, and the `failure` of the next if there was one. The rest was not begun."""

    values: list[Any]
    failure: Failure | None
    seconds: float
    processor_seconds: float
    peak_memory: int


@dataclass
class _Running:
    worker: Any
    key: Any
    note: TaskNote
    looked: float = field(default_factory=time.monotonic)


class _Call(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return self.function, self.arguments


class _Abandoned(Exception):
    """Nobody waits for this task any more."""


def sealed(function: Callable[..., Any], *arguments: Any) -> bytes:
    """Bytes for which `pickle.loads` makes the call. The scheduler passes them on, and so needs no osmoscale."""
    return cloudpickle.dumps(_Call(function, arguments))


def prepare_process() -> None:
    """Once it has passed the check. The first task's time then stands for the others'."""
    _keep_freed_memory()
    multiprocessing.current_process().daemon = False  # as Dask starts it, it may have no children
    _thread_pools(len(sys.modules))


def run(task: Task) -> bytes | None:
    """Returns a `TaskResult`, pickled here because Dask passes bytes on with the least work.

    None means that another process has taken the address of the one that the task was meant for.
    """
    worker = get_worker()
    if worker.id != task.worker:
        return None
    with lock, TaskNote(_note_path(worker), task.number) as note:
        _current[:] = [_Running(worker, worker.get_current_task(), note)]
        try:
            return cloudpickle.dumps(_work(task, worker, note))
        except Exception as error:  # of pickling
            failure = of_exception(error, str(worker.name), worker.memory_manager.memory_limit)
            return cloudpickle.dumps(TaskResult([], failure, 0.0, 0.0, peak_memory()))
        finally:
            _current.clear()


def _work(task: Task, worker: Any, note: TaskNote) -> TaskResult:
    values: list[Any] = []
    failure = None
    start, processor_start = time.perf_counter(), time.thread_time()
    try:
        note.write(item=0, since=time.time())
        function, context = task.job.content
        _latest[:] = [task.job]
        with _thread_pools(len(sys.modules)).limit(limits=1):
            start, processor_start = time.perf_counter(), time.thread_time()
            for index, item in enumerate(task.items):
                stop_if_abandoned()
                note.write(item=index, since=time.time())
                value = function(context, item)
                if task.doubts and is_not_finite(value):
                    failure = Failure(Kind.NOT_FINITE, "its result was not finite", value=value)
                    break
                values.append(value)
    except (Exception, SystemExit) as error:
        failure = of_exception(error, str(worker.name), worker.memory_manager.memory_limit)
    seconds = time.perf_counter() - start
    return TaskResult(values, failure, seconds, time.thread_time() - processor_start, peak_memory())


def stop_if_abandoned() -> None:
    """End the current task if another worker has overtaken it. Call it before writing what that one wrote too."""
    for running in _current:
        if time.monotonic() - running.looked > LONG_PAUSE:
            time.sleep(0.1)
        running.looked = time.monotonic()
        state = running.worker.state.tasks.get(running.key)
        if not state or state.state == "cancelled" or running.worker.status.name.startswith("clos"):
            raise _Abandoned


def current_note() -> TaskNote:
    return _current[0].note


def is_not_finite(value: Any, depth: int = 6) -> bool:
    """In numbers and arrays, also inside the usual containers."""
    if isinstance(value, float | np.floating):
        return not math.isfinite(value)
    if type(value) is np.ndarray:
        return value.dtype.kind == "f" and value.size > 0 and not np.isfinite([value.min(), value.max()]).all()
    if isinstance(value, dict):
        value = list(value.values())
    elif dataclasses.is_dataclass(value):
        value = [getattr(value, each.name, None) for each in dataclasses.fields(value)]
    return depth > 0 and isinstance(value, list | tuple) and any(is_not_finite(part, depth - 1) for part in value)


def this_process(worker: Any) -> Process:
    return Process(os.getpid(), psutil.Process().create_time(), _note_path(worker))


def _note_path(worker: Any) -> Path:
    """Beside the worker's own folder, which its nanny removes when it dies."""
    return Path(worker.local_directory).parent / f"osmoscale-{worker.id}.task"


def peak_memory(process: int | str = "self") -> int:
    """A process's largest resident size so far, in bytes."""
    with suppress(OSError, IndexError):  # on Linux, ru_maxrss starts from the parent's
        return 1024 * int(Path(f"/proc/{process}/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


@cache
def _thread_pools(modules: int) -> ThreadpoolController:
    """Finding the BLAS libraries is slow, so it is repeated only after imports."""
    return ThreadpoolController()


@cache
def _keep_freed_memory() -> None:
    """Dask tells glibc to return freed memory at once, which makes every temporary array fault its pages in."""
    with suppress(AttributeError, OSError):
        m_trim_threshold, m_mmap_threshold = -1, -3
        libc = ctypes.CDLL(None)
        libc.mallopt(m_mmap_threshold, 2**25)
        libc.mallopt(m_trim_threshold, 2**27)
