"""What surrounds every task on a worker."""

import ctypes
import multiprocessing
import pickle
import resource
import sys
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
from distributed import get_worker
from threadpoolctl import ThreadpoolController

from osmoscale.engine.execution.gate import Gate
from osmoscale.engine.execution.parcel import Parcel
from osmoscale.errors import OsmoscaleError

# One task at a time in a process, also on many-threaded workers: solvers are not thread-safe,
# and each task is sized for the whole memory limit.
_lock = threading.Lock()
_latest: list[Parcel] = []


class Outcome(NamedTuple):
    value: Any
    seconds: float
    processor_seconds: float
    peak_memory: int


class _Call(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return self.function, self.arguments


def sealed(function: Callable[..., Any], *arguments: Any) -> bytes:
    """Bytes for which `pickle.loads` makes the call. The scheduler passes them on, and so needs no osmoscale."""
    return cloudpickle.dumps(_Call(function, arguments))


def inspect(gate: Gate) -> dict[str, Any]:
    """The first task of each worker."""
    worker = get_worker()
    with _lock:
        problem = gate.problem()
    memory = worker.memory_manager.memory_limit
    return {"address": worker.address, "name": str(worker.name), "memory": memory, "problem": problem}


def refusal(name: str, address: str, problem: str) -> str:
    return f"Worker {name}{'' if name == address else f' at {address}'} cannot take part: {problem}"


def run(gate: bytes, job: Parcel, items: Sequence[Any]) -> bytes:
    """`job` holds a function of a context and some items, and that context.

    Returns an `Outcome`, pickled here because Dask passes bytes on with the least work.
    """
    worker = get_worker()
    with _lock:
        if problem := pickle.loads(gate).problem():
            raise OsmoscaleError(refusal(str(worker.name), worker.address, problem))
        try:
            function, context = job.content
            _latest[:] = [job]
            _keep_freed_memory()
            multiprocessing.current_process().daemon = False  # as Dask starts it, it may have no children
            with _thread_pools(len(sys.modules)).limit(limits=1):
                start, processor_start = time.perf_counter(), time.thread_time()
                value = function(context, items)
                seconds = time.perf_counter() - start, time.thread_time() - processor_start
            return cloudpickle.dumps(Outcome(value, *seconds, peak_memory()))
        except (OsmoscaleError, OSError):
            raise
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            raise OsmoscaleError(
                f"A task on worker {worker.name} raised {type(error).__name__}: {error} "
                f"({place.filename}, line {place.lineno})."
            ) from error


def for_each(job: tuple[Callable[[Any, Any], Any], Any], items: Sequence[Any]) -> list[Any]:
    function, context = job
    return [function(context, item) for item in items]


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
