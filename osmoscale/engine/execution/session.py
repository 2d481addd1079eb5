"""A campaign folder with workers at its disposal: the lease, the store, the cluster, progress and timing."""

import errno
import os
import shutil
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any, Self

import numpy as np
from distributed import Client

from osmoscale.engine.execution.clusters import Cluster, connect
from osmoscale.engine.execution.clusters.connection import Places
from osmoscale.engine.execution.journal import Journal, WaitingNotice
from osmoscale.engine.execution.lease import Lease
from osmoscale.engine.execution.mapping import Cutter, Map
from osmoscale.engine.execution.parcel import Parcel
from osmoscale.engine.execution.task import for_each, peak_memory
from osmoscale.engine.execution.workers import checked_workers
from osmoscale.engine.storage import location
from osmoscale.engine.storage.folder import Folder
from osmoscale.engine.storage.objects import Objects
from osmoscale.errors import DamageError, InputError, OsmoscaleError
from osmoscale.host.progress import Bar, StageLines, say
from osmoscale.host.signals import interruptible
from osmoscale.node.keys import KEYS_PREFIX
from osmoscale.version import VERSION


class Session:
    """A context manager that claims `folder`, starts or joins a cluster, and cleans up after both.

    Args:
        folder: For the log, and by default for snapshots and checkpoints.
        cluster: A `Cluster`, a `dask.distributed.Client` (left running), or None for local workers.
        check: Runs on each worker before its first task, and returns None or what that worker lacks.
        store: Another folder or s3://bucket/prefix for the snapshots and checkpoints; `folder` remembers it.

    Raises:
        InputError: On entering, if the folder, the store or the cluster's settings are wrong.
        OsmoscaleError: On entering, if another driver holds the folder, or a worker cannot take part.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        cluster: Cluster | Client | None = None,
        *,
        check: Callable[[], str | None] | None = None,
        store: str | os.PathLike[str] | None = None,
    ) -> None:
        self.folder, self._store = location.campaign_folder(folder), store
        self._cluster, self._check = cluster or Cluster(), check
        self.seconds: dict[str, float] = {}
        self.peaks: dict[str, dict[str, int]] = {}
        self._stage: str | None = None
        self._item_seconds: dict[str, float | None] = {}  # by name, as a first guess for the next such map
        self._notice, self._lines = WaitingNotice(self.say), StageLines(self._write)

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(interruptible())
            start = stack.enter_context(connect(self._cluster))  # under MPI, only the driver gets past this
            self._claim(stack)
            self.journal = Journal(self.folder, self._leases[0])
            stack.enter_context(self._recording_the_end())
            self._remove_leftovers()
            connection = stack.enter_context(start(Places.of(self.folder, self.objects)))
            self._workers = stack.enter_context(checked_workers(connection, self.objects, self._check, self._tick))
            self.journal.log(f"osmoscale {VERSION} started with {self.workers} worker(s).")
            stack.callback(self._lines.flush)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    def confirm(self) -> None:
        """Raise if another driver has taken over. Stages and maps do so, before and after."""
        for lease in self._leases:
            lease.confirm()

    @property
    def workers(self) -> int:
        return self._workers.count

    @property
    def ranks_per_solve(self) -> int:
        return self._cluster.ranks_per_solve if isinstance(self._cluster, Cluster) else 1

    @property
    def memory(self) -> int:
        """The bytes that one task may use."""
        return self._workers.memory

    def say(self, line: str) -> None:
        if not self._stage:
            self._lines.flush()
        self._write(line)

    def _write(self, line: str) -> None:
        self.journal.log(line)
        say(line)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Count the block's time towards `seconds[name]`, unless it is part of another stage."""
        if self._stage:
            yield
            return
        self.confirm()
        self._lines.begin(name)
        self._stage, start = name, time.perf_counter()
        self.journal.update(stage=name, activity=None)
        try:
            yield
            self.confirm()
            self._lines.end(name, time.perf_counter() - start)
        finally:
            self._stage = None
            self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - start
            self.peaks[name] = {"driver": peak_memory(), "worker": self._workers.peak_memory}

    def bar(self, label: str, total: int) -> Bar:
        self.journal.update(activity=label, done=0, total=total, rate=0.0, seconds_left=None)
        return Bar(label, total, self.journal.log, self._stage)

    def map(
        self,
        function: Callable[[Any, Any], Any],
        context: Any,
        items: Any,
        progress: str | Bar | None = None,
        *,
        batch: int = 1,
        costly: bool = False,
    ) -> Iterator[Any]:
        """Yield `function(context, item)` from the workers, in order. Use up one map before starting the next.

        Args:
            function: Any callable that can be pickled.
            context: What all calls share. Each worker receives it once.
            items: Any sequence or finite iterable.
            progress: A label for a progress bar.
            batch: The most items in one task.
            costly: Tasks take one item until its time is known.

        Raises:
            OsmoscaleError: A call raised, or workers keep dying on it.
        """
        if not callable(function) or (not isinstance(items, Iterable) and not hasattr(items, "__getitem__")):
            raise InputError("map takes a function, its context and a sequence of items, in this order.")
        if not isinstance(items, list | tuple | range | np.ndarray):  # others may not slice, or slice by label
            items = list(items)
        cutter = Cutter(len(items), batch, costly)
        for results in self._map(_name(function), for_each, (function, context), items, cutter, progress):
            yield from results

    def map_parts(
        self, function: Callable[[Any, Any], Any], context: Any, items: Sequence[Any], progress: str | Bar | None = None
    ) -> Iterator[Any]:
        """Yield `function(context, part)` for consecutive parts of `items`. The cuts depend on the workers."""
        return self._map(_name(function), function, context, items, Cutter(len(items), len(items), False), progress)

    def parcel(self, content: Any) -> AbstractContextManager[Parcel]:
        """For the contexts of several maps in a row: each worker then receives and unpickles `content` once."""
        return self._workers.parcel(content)

    def _map(
        self,
        name: str,
        function: Callable[[Any, Any], Any],
        context: Any,
        items: Sequence[Any],
        cutter: Cutter,
        progress: str | Bar | None,
    ) -> Iterator[Any]:
        if not len(items):
            return
        cutter.item_seconds = None if cutter.costly else self._item_seconds.get(name)
        with self.bar(progress, len(items)) if isinstance(progress, str) else nullcontext(progress) as bar:

            def advance(count: int) -> None:
                if bar:
                    bar.advance(count)
                    self.journal.update(done=bar.done, rate=bar.rate, seconds_left=bar.seconds_left)

            yield from Map(self._workers, name, items, cutter, advance).results(function, context)
        self._item_seconds[name] = cutter.item_seconds
        self.confirm()

    def _claim(self, stack: ExitStack) -> None:
        """Take the lease of the folder, and of the store if that is elsewhere: two folders may name the same."""
        home, self._leases = Folder(self.folder), list[Lease]()

        def lease(objects: Objects) -> None:
            try:
                self._leases.append(stack.enter_context(Lease(objects)))
            except OSError as error:
                raise InputError(f"Cannot write to {objects.url}: {error.strerror}. Choose another folder.") from None

        location.check_writable(location.locate(self.folder, self._store))  # a wrong store must leave no folder
        lease(home)
        self.objects = location.locate(self.folder, self._store)
        if self.objects != home:
            lease(self.objects)
        location.remember(self.folder, self.objects)

    def _tick(self, workers: int, waiting: str | None) -> None:
        """Every second or so while workers are awaited or at work."""
        self.confirm()
        self.journal.update(workers=workers, waiting=waiting)
        self._notice(waiting)

    def _remove_leftovers(self) -> None:
        """What killed processes left: keys, probes, and files that were being written."""
        for objects in {Folder(self.folder), self.objects}:
            objects.remove_unfinished()
            names = objects.list()
            objects.delete([name for name in names if name.startswith(location.PROBE)])
            if isinstance(objects, Folder):
                for name in names:
                    if name.startswith(KEYS_PREFIX):
                        shutil.rmtree(objects.path / name, ignore_errors=True)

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
                places = " or ".join(dict.fromkeys([self.objects.url, str(self.folder)]))
                raise OsmoscaleError(
                    f"The disk or quota is full ({error.strerror}) while writing to {places}. "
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


def _name(function: Callable[..., Any]) -> str:
    """Of its tasks, as the dashboard shows it."""
    return str(getattr(function, "__name__", "task")).strip("_<>") or "task"
