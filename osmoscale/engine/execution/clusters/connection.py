"""A client with what is known of its cluster; the driver's own scheduler, and joining another's."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import dask
from dask.utils import parse_bytes
from distributed import Client, LocalCluster

from osmoscale.engine.storage.folder import Folder
from osmoscale.engine.storage.objects import Objects
from osmoscale.errors import InputError, OsmoscaleError
from osmoscale.host.cluster_options import Cluster
from osmoscale.host.files import read_json

LOOPBACK = "127.0.0.1"
MIN_MEMORY = 500e6
SCHEDULER_CONFIG = {
    "distributed.scheduler.worker-ttl": "15 minutes",  # a long native call holds up heartbeats
    "distributed.scheduler.http.routes": [],
    "distributed.scheduler.active-memory-manager.start": False,
    # Dask's watch on itself otherwise takes a few percent of a core in every process.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.tick.interval": "500ms",
}
WORKER_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    # Tasks leave nothing on a worker that could be spilled, and a paused worker would never go on.
    "DASK_DISTRIBUTED__WORKER__MEMORY__TARGET": "False",
    "DASK_DISTRIBUTED__WORKER__MEMORY__SPILL": "False",
    "DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "False",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "10s",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "500ms",
    "DASK_DISTRIBUTED__WORKER__HTTP__ROUTES": "[]",
}


@dataclass(frozen=True)
class Connection:
    """`tend` is called every second or so with the number of workers that have ever joined.

    It replaces lost workers, raises if none can come, and says what they are waiting for.
    Work starts once `expected` workers are there. A `shared` cluster outlives the campaign.
    """

    client: Any
    expected: int = 1
    tend: Callable[[int], str] = lambda joined: "none has connected to the scheduler"
    shared: bool = False


@dataclass(frozen=True)
class Places:
    """The campaign `folder` on the driver, and a folder that the workers see too; with a bucket there is none."""

    folder: Path
    shared: Path | None

    @classmethod
    def of(cls, folder: Path, objects: Objects) -> Self:
        return cls(folder, objects.path if isinstance(objects, Folder) else None)


def memory_bytes(text: str, name: str = "--memory-limit", workers: int = 1) -> int:
    """The memory of each of `workers` that share `text`."""
    try:
        each = parse_bytes(text) // workers
    except ValueError:
        each = 0
    if each < MIN_MEMORY:
        raise InputError(f'{name} must be a size such as "2GB", of at least 500MB per worker, not {text!r}.')
    return each


@contextmanager
def quiet_dask() -> Iterator[None]:
    """Dask logs a traceback for every lost connection; what matters is reported by the campaign."""
    loggers = [logging.getLogger(name) for name in ("distributed", "tornado", "asyncio", "distributed.client")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels):
            logger.setLevel(level)


@contextmanager
def own_scheduler(host: str, security: Any = None) -> Iterator[Any]:
    """A client of a new scheduler in this process. Its HTTP server stays on loopback and serves nothing."""
    with (
        quiet_dask(),
        dask.config.set(SCHEDULER_CONFIG),
        LocalCluster(
            n_workers=0,
            host=host,
            protocol="tls://" if security else "tcp://",
            security=security,
            dashboard_address=f"{LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=False,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextmanager
def joined(cluster: Cluster) -> Iterator[Connection]:
    """A running scheduler. TLS settings and the time-out come from Dask's configuration."""
    address = cluster.scheduler
    timeout = dask.utils.parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    deadline = time.monotonic() + timeout
    # Dask itself would wait for ever for the file.
    while not address and not (address := read_json(Path(cluster.scheduler_file or "")).get("address")):
        if time.monotonic() > deadline:
            raise InputError(f"{cluster.scheduler_file} names no scheduler. Start one with that --scheduler-file.")
        time.sleep(0.2)
    with quiet_dask():
        try:
            client = Client(address, set_as_default=False)
        except (ValueError, TypeError) as error:
            raise InputError(f"Cannot use the scheduler {address!r}: {error}. Check it and the TLS settings.") from None
        except (OSError, RuntimeError) as error:
            raise OsmoscaleError(
                f"Cannot connect to the scheduler at {address}: {error}. Check that it runs, and the TLS settings."
            ) from None
        with client:
            yield Connection(client, shared=True)


def log_tail(path: Path, lines: int = 12) -> str:
    text = path.read_text(errors="replace") if path.exists() else "(no log was written)"
    return f"The end of {path}:\n" + "\n".join(f"  {line[:300]}" for line in text.splitlines()[-lines:])
