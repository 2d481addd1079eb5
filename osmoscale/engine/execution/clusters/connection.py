"""What a kind of cluster is given (`Folders`), what it yields (`Connection`), and the parts that kinds share."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from dask.utils import parse_bytes

from osmoscale.engine.storage.folder import Folder
from osmoscale.engine.storage.objects import Objects
from osmoscale.errors import InputError

MIN_MEMORY = 500e6  # bytes for a worker
QUOTED_CHARACTERS = 300  # of each line of a log


@dataclass(frozen=True)
class Connection:
    """A cluster of any kind, as the rest of a session sees it. Its functions are called on the driver's thread.

    Attributes:
        client: Dask's client of the scheduler.
        expected: Work starts once so many workers are there.
        tend: Is called every second or so, with how many workers have ever joined and the names of the present ones.
            It replaces lost workers, raises if none can come, and returns words for what they are waiting for.
        shared: Whether the cluster outlives the campaign.
        release: Is told the names of the retired workers and of the retired hosts, so that the cluster may get others.
    """

    client: Any
    expected: int = 1
    tend: Callable[[int, list[str]], str] = lambda joined, names: "none has connected to the scheduler"
    shared: bool = False
    release: Callable[[set[str], set[str]], None] = lambda workers, hosts: None


@dataclass(frozen=True)
class Folders:
    """Where a cluster may put its logs and keys.

    Attributes:
        folder: The campaign folder, on the driver.
        shared: A folder that the workers see too. With the store in a bucket there is none.
    """

    folder: Path
    shared: Path | None

    @classmethod
    def of(cls, folder: Path, objects: Objects) -> Self:
        """Return the folders of a campaign whose store is `objects`."""
        return cls(folder, objects.path if isinstance(objects, Folder) else None)


def memory_bytes(text: str, name: str = "--memory-limit", workers: int = 1) -> int:
    """Return the bytes for each of `workers` that share a size such as "2GB". An error calls the setting `name`."""
    try:
        share = parse_bytes(text) // workers
    except ValueError:
        share = 0
    if share < MIN_MEMORY:
        raise InputError(f'{name} must be a size such as "2GB", of at least 500MB per worker, not {text!r}.')
    return share


@contextmanager
def quiet_dask() -> Iterator[None]:
    """Silence Dask, which logs a traceback for every lost connection. What matters is reported by the campaign."""
    roots = {"distributed", "tornado", "asyncio", "bokeh"}
    # Dask and its users give some of their children a level of their own.
    names = list(logging.root.manager.loggerDict)  # a copy, since other threads may add loggers
    children = {name for name in names if name.partition(".")[0] in roots}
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
    """Return the command that starts one node's workers, with the `options` of `osmoscale.node` that are not None."""
    command = [sys.executable, "-P", "-m", "osmoscale.node", scheduler]
    for name, value in options.items():
        if value is not None:
            command += [f"--{name}", str(value)]
    return command


def log_tail(path: Path, lines: int = 12) -> str:
    """Return the last `lines` of a log under a heading, for an error message."""
    text = path.read_text(errors="replace") if path.exists() else "(no log was written)"
    quoted = [f"  {line[:QUOTED_CHARACTERS]}" for line in text.splitlines()[-lines:]]
    return f"The end of {path}:\n" + "\n".join(quoted)
