"""The one map: it cuts items into tasks, keeps the workers fed, and returns results in order."""

import pickle
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from math import ceil, sqrt
from typing import Any

from distributed import KilledWorker

from osmoscale.engine.execution import task
from osmoscale.engine.execution.inbox import Inbox
from osmoscale.engine.execution.parcel import Parcel
from osmoscale.engine.execution.workers import LOST, Workers, refused
from osmoscale.errors import OsmoscaleError

RESUBMISSIONS = 3  # each after Dask has itself seen the task die with several workers
TASK_SECONDS = 0.004  # of the driver's time
# A task's duration, per worker in the cluster. Shorter ones would swamp the driver, and longer ones make progress jump.
SHORTEST, LONGEST = 2 * TASK_SECONDS, 0.25
BACKLOG = 256  # costly tasks on offer, by which an adaptive cluster sees that it should grow
FIRST_LOOK = 3.0  # seconds before that, in which quick items show that they can share tasks


@dataclass
class Cutter:
    """Sizes tasks by factoring (Hummel, Schonberg and Flynn, 1992): each round takes half of what is left.

    So the first tasks are large and cheap for the driver, and the last are small and leave no tail.
    `costly` items go one to a task until the time of one is known. Others are arithmetic, and are timed
    by the processor: where workers share one, smaller tasks would gain nothing.
    """

    total: int
    most: int
    costly: bool
    item_seconds: float | None = None
    cut: int = 0
    _timed: tuple[int, float] = (0, 0.0)

    def note(self, items: int, outcome: task.Outcome) -> None:
        seconds = outcome.seconds if self.costly else outcome.processor_seconds
        self._timed = self._timed[0] + items, self._timed[1] + seconds
        self.item_seconds = max(1e-6, self._timed[1] / self._timed[0])

    def round(self, workers: int) -> list[slice]:
        """A task for each worker."""
        size = ceil((self.total - self.cut) / (2 * workers))
        if self.item_seconds:
            shortest = ceil(SHORTEST * workers / self.item_seconds)
            longest = ceil(LONGEST * max(workers, 8) / self.item_seconds)
            size = min(max(size, shortest), longest, ceil((self.total - self.cut) / workers))
            if not self.costly:  # little work is done soonest by few tasks: n take n TASK_SECONDS + work / n
                size = max(size, int(sqrt(TASK_SECONDS * self.total / self.item_seconds)))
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
        self._start = time.monotonic()
        self._running = Inbox(workers.client)  # by first item, last item and attempt

    def results(self, function: Callable[[Any, Sequence[Any]], Any], context: Any) -> Iterator[Any]:
        finished: dict[int, tuple[int, Any]] = {}
        delivered = 0
        with ExitStack() as stack:
            with self._workers.talking():
                job = stack.enter_context(self._workers.parcel((function, context)))
            stack.callback(self._running.close)
            last_arrival = time.monotonic()
            while delivered < len(self._items):
                self._top_up(job)
                for (start, stop, attempt), result in self._running.collect(self._pause(last_arrival)):
                    last_arrival = time.monotonic()
                    if isinstance(result, BaseException):
                        self._give_up_unless_lost(result, attempt)
                        self._submit(job, [slice(start, stop)], attempt + 1)
                    else:
                        outcome = pickle.loads(result)
                        self._count(slice(start, stop), outcome)
                        finished[start] = stop, outcome.value
                self._workers.watch_if_due()
                while delivered in finished:
                    delivered, value = finished.pop(delivered)
                    yield value

    def _pause(self, last_arrival: float) -> float:
        """Until the next look: short against the time that tasks take, and long while many are under way."""
        under_way = min(len(self._running), self._workers.count) if self._cutter.item_seconds else 1
        return min(0.25, 0.002 * under_way + (time.monotonic() - last_arrival) / 30)

    def _top_up(self, job: Parcel) -> None:
        cutter, count = self._cutter, max(1, self._workers.count)
        # Dask holds tasks back for the next free worker only if there are more than two for each.
        wanted = 3 * count if cutter.item_seconds else count
        if cutter.costly and self._workers.is_shared and time.monotonic() > self._start + FIRST_LOOK:
            wanted = max(wanted, BACKLOG)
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
            futures = self._workers.client.map(pickle.loads, calls, key=keys, pure=False)
        for part, future in zip(parts, futures):
            self._running.add((part.start, part.stop, attempt), future)

    def _count(self, part: slice, outcome: task.Outcome) -> None:
        self._cutter.note(part.stop - part.start, outcome)
        self._workers.note(outcome)
        self._advance(part.stop - part.start)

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
