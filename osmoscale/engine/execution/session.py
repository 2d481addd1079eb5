"""A campaign folder with workers at its disposal: the lock, the cluster, progress and timing."""

import errno
import os
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any, Self

from distributed import Client

from osmoscale.engine.execution.clusters import Cluster, connect
from osmoscale.engine.execution.journal import Journal
from osmoscale.engine.execution.lock import locked
from osmoscale.engine.execution.task import peak_memory
from osmoscale.engine.execution.workers import checked_workers
from osmoscale.errors import DamageError, OsmoscaleError
from osmoscale.host.progress import Bar, say
from osmoscale.host.signals import interruptible
from osmoscale.version import VERSION


class Session:
    """A context manager that locks `folder`, starts or joins a cluster, and cleans up after both.

    `cluster` is a `Cluster`, a `dask.distributed.Client` (left running), or None for local workers.
    `check` runs on each worker before its first task, and returns None or what that worker lacks.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        cluster: Cluster | Client | None = None,
        *,
        check: Callable[[], str | None] | None = None,
    ) -> None:
        self.folder = Path(folder).absolute()
        self._cluster, self._check = cluster or Cluster(), check
        self.seconds: dict[str, float] = {}
        self.peaks: dict[str, dict[str, int]] = {}
        self._stage: str | None = None

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(interruptible())
            start = stack.enter_context(connect(self._cluster))  # under MPI, only the driver gets past this
            stack.enter_context(locked(self.folder))
            self.journal = Journal(self.folder)
            stack.enter_context(self._recording_the_end())
            self._remove_leftovers()
            connection = stack.enter_context(start(self.folder))
            self._workers = stack.enter_context(checked_workers(connection, self.folder, self._check, self.say))
            self.journal.log(f"osmoscale {VERSION} started with {self.workers} worker(s).")
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    @property
    def workers(self) -> int:
        return self._workers.count

    @property
    def memory(self) -> int:
        """The bytes that one task may use."""
        return self._workers.memory

    def say(self, line: str) -> None:
        self.journal.log(line)
        say(line)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Count the block's time towards `seconds[name]`, unless it is part of another stage."""
        if self._stage:
            yield
            return
        self._stage, start = name, time.perf_counter()
        self.journal.update(stage=name, activity=None)
        try:
            yield
        finally:
            self._stage = None
            self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - start
            self.peaks[name] = {"driver": peak_memory(), "worker": self._workers.peak_memory}

    def bar(self, label: str, total: int) -> Bar:
        self.journal.update(activity=label, done=0, total=total, rate=0.0, seconds_left=None)
        return Bar(label, total, self.journal.log)

    def map(
        self,
        function: Callable[[Any, Any], Any],
        context: Any,
        items: Sequence[Any],
        progress: str | Bar | None = None,
        *,
        batch: int = 1,
    ) -> Iterator[Any]:
        """Yield `function(context, item)` in order. Each worker receives `context` once.

        A task takes up to `batch` items. Use up one map before starting the next.
        """
        if not items:
            return
        with self.bar(progress, len(items)) if isinstance(progress, str) else nullcontext(progress) as bar:

            def advance(count: int) -> None:
                if bar:
                    bar.advance(count)
                    counts = {"done": bar.done, "rate": bar.rate, "seconds_left": bar.seconds_left}
                    self.journal.update(workers=self.workers, **counts)

            yield from self._workers.map(function, context, items, batch, advance)

    def _remove_leftovers(self) -> None:
        """What killed processes left: keys, and files that were being written."""
        for path in self.folder.glob(".keys-*"):
            shutil.rmtree(path, ignore_errors=True)
        for pattern in (".*.partial", "*.zarr/**/.*.partial", "checkpoints/**/.*.partial"):
            for path in self.folder.glob(pattern):
                path.unlink(missing_ok=True)

    @contextmanager
    def _recording_the_end(self) -> Iterator[None]:
        state, message = "failed", None
        try:
            try:
                yield
            except DamageError as error:
                raise DamageError(f"{error}. Run the same command again to solve that trajectory anew.") from None
            except OSError as error:
                if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                    raise
                raise OsmoscaleError(
                    f"The disk or quota is full ({error.strerror}) while writing to {self.folder}. "
                    "Finished work is kept: free some space and run the same command again."
                ) from None
            state = "finished"
        except KeyboardInterrupt:
            state = "interrupted"
            raise
        except Exception as error:
            message = str(error)
            raise
        finally:
            self.journal.log(f"{state.capitalize()}{': ' + message if message else '.'}")
            self.journal.update(state=state, message=message)
