"""A client with what is known of its cluster, and joining a scheduler that is already running."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import dask
from dask.utils import parse_bytes
from distributed import Client

from osmoscale.engine.storage.folder import Folder
from osmoscale.engine.storage.objects import Objects
from osmoscale.errors import InputError, OsmoscaleError
from osmoscale.host.cluster_options import Cluster
from osmoscale.host.files import read_json

MIN_MEMORY = 500e6


@dataclass(frozen=True)
class Connection:
    """`tend` is called every second or so with how many workers have ever joined, and the present ones' names.

    It replaces lost workers, raises if none can come, and says what they are waiting for.
    `release` is told the names of the retired workers and hosts, so that the cluster may get others.
    Work starts once `expected` workers are there. A `shared` cluster outlives the campaign.
    """

    client: Any
    expected: int = 1
    tend: Callable[[int, list[str]], str] = lambda joined, names: "none has connected to the scheduler"
    shared: bool = False
    release: Callable[[set[str], set[str]], None] = lambda workers, hosts: None


@dataclass(frozen=True)
class Folders:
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
    roots = {"distributed", "tornado", "asyncio", "bokeh"}
    # Dask and its users give some of their children a level of their own.
    children = {name for name in [*logging.root.manager.loggerDict] if name.partition(".")[0] in roots}
    loggers = [logging.getLogger(name) for name in roots | children]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels):
            logger.setLevel(level)


def node_command(scheduler: str, **options: Any) -> list[str]:
    """What starts the workers of one node; see `osmoscale.node` for the options."""
    flags = [word for name, value in options.items() if value is not None for word in (f"--{name}", str(value))]
    return [sys.executable, "-P", "-m", "osmoscale.node", scheduler, *flags]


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
            client = Client(address, set_as_default=False, direct_to_workers=False)
        except (ValueError, TypeError) as error:
            raise InputError(f"Cannot use the scheduler {address!r}: {error}. Check it and the TLS settings.") from None
        except Exception as error:
            raise OsmoscaleError(
                f"Cannot connect to the scheduler at {address}: {error}. Check that it runs, and the TLS settings."
            ) from None
        with client:
            yield Connection(client, shared=True)


def log_tail(path: Path, lines: int = 12) -> str:
    text = path.read_text(errors="replace") if path.exists() else "(no log was written)"
    return f"The end of {path}:\n" + "\n".join(f"  {line[:300]}" for line in text.splitlines()[-lines:])
