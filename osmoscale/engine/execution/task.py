"""What surrounds every task on a worker."""

import ctypes
import pickle
import resource
import sys
import threading
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from distributed import get_worker
from distributed.utils import sync
from threadpoolctl import ThreadpoolController

from osmoscale.errors import OsmoscaleError

# One task at a time in a process, also on many-threaded workers: solvers are not thread-safe,
# and each task is sized for the whole memory limit.
_lock = threading.Lock()
_shared: dict[str, tuple[Callable[[Any, Any], Any], Any]] = {}


def run(channel: str, token: str, items: Sequence[Any]) -> tuple[list[Any], int]:
    """The results for `items` and this process's peak memory. `token` names the function and its context."""
    worker = get_worker()
    if problem := getattr(worker.plugins.get(channel), "problem", None):
        raise OsmoscaleError(problem)
    with _lock:
        try:
            if token not in _shared:
                # Fetched once and not pushed, so that late joiners need no special care.
                _shared.clear()
                payload = sync(worker.loop, worker.scheduler.get_metadata, keys=[channel, token], default=None)
                _shared[token] = pickle.loads(payload)
                _keep_freed_memory()
            function, context = _shared[token]
            with _thread_pools(len(sys.modules)).limit(limits=1):
                return [function(context, item) for item in items], peak_memory()
        except (OsmoscaleError, OSError):
            raise
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            raise OsmoscaleError(
                f"A task on worker {worker.name} raised {type(error).__name__}: {error} "
                f"({place.filename}, line {place.lineno})."
            ) from error


def peak_memory() -> int:
    """This process's largest resident size so far, in bytes."""
    with suppress(OSError, IndexError):  # on Linux, ru_maxrss starts from the parent's
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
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
