"""A campaign folder with workers at its disposal."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from functools import partial
from typing import Any, Self

import numpy as np
from distributed import Client

from osmoscale.engine.execution.broadcast import Broadcast
from osmoscale.engine.execution.claim import Claim, claimed
from osmoscale.engine.execution.clusters import Cluster, connect
from osmoscale.engine.execution.clusters.connection import Folders
from osmoscale.engine.execution.journal import Journal
from osmoscale.engine.execution.maps.backlog import TaskSizes
from osmoscale.engine.execution.maps.items import Solves
from osmoscale.engine.execution.maps.map import Map
from osmoscale.engine.execution.progress import Progress
from osmoscale.engine.execution.task import peak_memory
from osmoscale.engine.execution.workers.health import Health
from osmoscale.engine.execution.workers.pool import WorkerPool, checked_workers
from osmoscale.engine.storage import location
from osmoscale.engine.storage.objects import Objects
from osmoscale.errors import InputError
from osmoscale.host.progress import Bar
from osmoscale.host.signals import interruptible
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
        self.folder = location.campaign_folder(folder)
        self._store = store
        self._cluster = cluster or Cluster()
        self._check = check
        self.seconds: dict[str, float] = {}  # by stage
        self.peaks: dict[str, dict[str, int]] = {}  # by stage: the peak bytes of "driver" and "worker" up to its end
        self._item_seconds: dict[str, float | None] = {}  # by the map's name, as a first guess for the next such map

        # These exist once the session is entered.
        self.objects: Objects
        self.journal: Journal
        self._claim: Claim
        self._progress: Progress
        self._pool: WorkerPool
        self._health: Health
        self._stack: ExitStack

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(interruptible())
            start_workers = stack.enter_context(connect(self._cluster))  # under MPI, only the driver gets past this

            self._claim = stack.enter_context(claimed(self.folder, self._store))
            self.objects = self._claim.objects
            self.journal = Journal(self.folder, self._claim.leases[0])
            stack.enter_context(self.journal.recording_the_end())
            stack.enter_context(self._claim.advising())
            self._claim.remove_leftovers()

            self._progress = Progress(self.journal, self.confirm)
            self.seconds = self._progress.seconds
            connection = stack.enter_context(start_workers(Folders.of(self.folder, self.objects)))
            self._pool = stack.enter_context(checked_workers(connection, self.objects, self._check, self._progress))
            self._health = Health(self._pool)
            self.journal.log(f"osmoscale {VERSION} started with {self.workers} worker(s).")

            stack.enter_context(closing(self._progress))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    def confirm(self) -> None:
        """Make sure that this driver still holds the folder.

        A stage does so before and after its block, and a map while it runs and at its end.

        Raises:
            OsmoscaleError: Another driver has taken over, or the storage has not answered for too long.
        """
        self._claim.confirm()

    @property
    def workers(self) -> int:
        """The number of workers, with those that are yet to answer the check or are being restarted."""
        return self._pool.count

    @property
    def ranks_per_solve(self) -> int:
        """The number of MPI ranks that each worker leads. It is 1 on a Dask client of your own."""
        return self._cluster.ranks_per_solve if isinstance(self._cluster, Cluster) else 1

    @property
    def memory(self) -> int:
        """The bytes that one task may use."""
        return self._pool.memory

    def say(self, line: str) -> None:
        """Print `line` on stderr, and add it to the folder's log."""
        self._progress.say(line)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Count the block's time towards `seconds[name]`, unless it is part of another stage.

        Args:
            name: What the status and the log call the stage.
        """
        if self._progress.current_stage:
            yield
            return

        try:
            with self._progress.stage(name):
                yield
        finally:
            self.peaks[name] = {"driver": peak_memory(), "worker": self._pool.peak_memory}

    def bar(self, label: str, total: int) -> Bar:
        """Make a progress bar that several maps can share.

        Args:
            label: What the bar counts.
            total: The number of items in all those maps.

        Returns:
            A context manager. Its value goes to each map as `progress`.
        """
        return self._progress.bar(label, total)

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

        An item may be run more than once: if its worker dies or lags, if it raises, or if its result is not finite.

        Args:
            function: Any callable that can be pickled.
            context: What all calls share. Each worker receives it once.
            items: Any sequence or finite iterable.
            progress: A label for a progress bar.
            batch: The most items in one task.
            costly: Tasks take one item until its time is known.

        Raises:
            OsmoscaleError: A call raised, or ended its worker, on more than one worker.
        """
        is_iterable = isinstance(items, Iterable) or hasattr(items, "__getitem__")
        if not callable(function) or not is_iterable:
            raise InputError("map takes a function, its context and a sequence of items, in this order.")
        if not isinstance(items, list | tuple | range | np.ndarray):  # others may not slice, or slice by label
            items = list(items)
        if len(items) and batch < 1:
            raise InputError(f"batch is the most items in one task, so it must be at least 1, not {batch}.")

        sizes = TaskSizes(total=len(items), max_items=batch, costly=costly)
        yield from self._map(function, context, items, sizes, progress)

    def map_parts(
        self, function: Callable[[Any, Any], Any], context: Any, items: Sequence[Any], progress: str | Bar | None = None
    ) -> Iterator[Any]:
        """Yield `function(context, part)` for consecutive parts of `items`. The cuts depend on the workers.

        Args:
            function: Any callable that can be pickled. It gets a slice of `items`.
            context: What all calls share. Each worker receives it once.
            items: A sequence that can be sliced.
            progress: A label for a progress bar.

        Raises:
            OsmoscaleError: A call raised, or ended its worker, on more than one worker.
        """
        sizes = TaskSizes(total=len(items), max_items=len(items), costly=False)
        return self._map(function, context, items, sizes, progress, in_parts=True)

    def map_solves(
        self, function: Callable[[Any, Any], Any], context: Any, items: Sequence[Any], progress: str, solves: Solves
    ) -> Iterator[Any]:
        """Internal: `map`, where an item that is to blame for its failure gets the result of `solves.give_up`."""
        if solves.timeout and any(worker.is_in_this_process for worker in self._pool.members):
            raise InputError("A time limit would end this program, since the workers are its threads. Use processes.")

        sizes = TaskSizes(total=len(items), max_items=len(items), costly=True)
        return self._map(function, context, items, sizes, progress, solves=solves)

    def broadcast(self, content: Any) -> AbstractContextManager[Broadcast]:
        """Share an object between several maps in a row, so that each worker receives and unpickles it once.

        Args:
            content: Any object that can be pickled.

        Returns:
            A context manager. Put its value into the maps' contexts; on a worker, that value's `content` is the object.
        """
        return self._pool.broadcast(content)

    parcel = broadcast  # its name in earlier releases

    def _map(
        self,
        function: Callable[[Any, Any], Any],
        context: Any,
        items: Sequence[Any],
        sizes: TaskSizes,
        progress: str | Bar | None,
        **options: Any,
    ) -> Iterator[Any]:
        """Yield the results of a `Map` with those `options`, and remember how long its items took."""
        if not len(items):
            return

        name = str(getattr(function, "__name__", "task")).strip("_<>") or "task"  # as the dashboard shows it
        sizes.item_seconds = None if sizes.costly else self._item_seconds.get(name)

        # A bar that is passed in is entered and left by its owner.
        showing_bar = self.bar(progress, len(items)) if isinstance(progress, str) else nullcontext(progress)
        with showing_bar as bar:
            if bar:
                options["advance"] = partial(self._progress.advance, bar)
            yield from Map(self._pool, self._health, name, items, sizes, **options).results(function, context)

        self._item_seconds[name] = sizes.item_seconds
        self.confirm()
