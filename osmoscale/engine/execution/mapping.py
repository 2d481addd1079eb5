"""The one map: it cuts items into tasks, keeps the workers fed, and returns results in order."""

import pickle
import queue
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from math import ceil
from typing import Any

from distributed import KilledWorker

from osmoscale.engine.execution import task
from osmoscale.engine.execution.parcel import Parcel
from osmoscale.engine.execution.workers import LOST, Workers, refused
from osmoscale.errors import OsmoscaleError

RESUBMISSIONS = 3  # each after Dask has itself seen the task die with several workers
# A task's duration, per worker in the cluster. The driver spends a millisecond or two on each task,
# so shorter ones would swamp it; longer ones would only make the progress jump.
SHORTEST, LONGEST = 0.004, 0.1
BACKLOG = 256  # costly tasks on offer, by which an adaptive cluster sees that it should grow


@dataclass
class Cutter:
    """Sizes tasks by factoring (Hummel, Schonberg and Flynn, 1992): each round takes half of what is left.

    So the first tasks are large and cheap for the driver, and the last are small and leave no tail.
    `costly` items go one to a task until the time of one is known.
    """

    total: int
    most: int
    costly: bool
    cut: int = 0
    timed: int = 0
    seconds: float = 0.0

    def round(self, workers: int) -> list[slice]:
        """A task for each worker."""
        size = ceil((self.total - self.cut) / (2 * workers))
        if self.seconds:
            items_in_a_second = self.timed / self.seconds
            size = max(size, ceil(SHORTEST * workers * items_in_a_second))
            size = min(size, ceil(LONGEST * workers * items_in_a_second), ceil((self.total - self.cut) / workers))
        elif self.costly:
            size = 1
        size = min(size, self.most)
        starts = range(self.cut, self.total, size)[:workers]
        self.cut = min(self.total, starts[-1] + size)
        return [slice(start, min(start + size, self.total)) for start in starts]


class Map:
    """Iterating gives `function(context, some items)` for consecutive parts of `items`, whichever finishes first."""

    def __init__(
        self, workers: Workers, name: str, items: Sequence[Any], cutter: Cutter, advance: Callable[[int], None]
    ) -> None:
        self._workers, self._items, self._cutter, self._advance = workers, items, cutter, advance
        self._name = f"{name}-{uuid.uuid4().hex}"
        self._running: dict[int, Any] = {}  # by the first item
        self._arrived: queue.SimpleQueue[tuple[tuple[slice, int], Any]] = queue.SimpleQueue()

    def results(self, function: Callable[[Any, Sequence[Any]], Any], context: Any) -> Iterator[Any]:
        finished: dict[int, tuple[int, Any]] = {}
        delivered = 0
        with ExitStack() as stack:
            with self._workers.talking():
                job = stack.enter_context(self._workers.parcel((function, context)))
            stack.callback(self._cancel)
            while delivered < len(self._items):
                self._top_up(job)
                with suppress(queue.Empty):
                    (part, attempt), outcome = self._arrived.get(timeout=0.5)
                    self._running.pop(part.start).release()
                    if isinstance(outcome, BaseException):
                        self._give_up_unless_lost(outcome, attempt)
                        self._submit(job, [part], attempt + 1)
                    else:
                        self._count(part, outcome)
                        finished[part.start] = part.stop, outcome.value
                self._workers.watch_if_due()
                while delivered in finished:
                    delivered, value = finished.pop(delivered)
                    yield value

    def _top_up(self, job: Parcel) -> None:
        cutter, count = self._cutter, max(1, self._workers.count)
        wanted = max(2 * count, BACKLOG if cutter.costly and self._workers.is_shared else 0)
        parts: list[slice] = []
        while cutter.cut < cutter.total and len(self._running) + len(parts) < wanted:
            parts += cutter.round(count)
        if parts:
            self._submit(job, parts, 0)

    def _submit(self, job: Parcel, parts: list[slice], attempt: int) -> None:
        """In one message, which costs the scheduler much less than one for each."""
        calls = [task.sealed(task.run, self._workers.gate, job, self._items[part]) for part in parts]
        keys = [(self._name, part.start, attempt) for part in parts]
        with self._workers.talking():
            futures = self._workers.client.map(pickle.loads, calls, key=keys)
        for part, future in zip(parts, futures):
            self._running[part.start] = future
            self._workers.fetch(future, (part, attempt), self._arrived)

    def _count(self, part: slice, outcome: task.Outcome) -> None:
        self._cutter.timed += part.stop - part.start
        self._cutter.seconds += outcome.seconds
        self._workers.note(outcome)
        self._advance(part.stop - part.start)

    def _cancel(self) -> None:
        if self._running and self._workers.client.status == "running":
            with suppress(Exception):
                self._workers.client.cancel(list(self._running.values()))

    def _give_up_unless_lost(self, error: BaseException, attempt: int) -> None:
        self._workers.watch()  # a failed check or a lost scheduler explains more than the error does
        if isinstance(error, OsmoscaleError | OSError):
            raise error
        if not isinstance(error, LOST):
            self._workers.wait()
            raise refused(error) from error
        if not isinstance(error, KilledWorker):
            raise OsmoscaleError("The cluster dropped a task, as on a restart. Run the same command again.")
        if attempt >= RESUBMISSIONS:
            raise OsmoscaleError(
                "Workers keep dying on one task. They may run out of memory or walltime, or the solver "
                "crashes: see the workers' logs, raise the limits, and run the same command again."
            )
