"""Which tasks take far longer than the others of their map.

A task that *lags* is repeated by other workers. An item that takes longer still is *slow*, and the user is told.
"""

import statistics
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

from osmoscale.engine.execution.maps.assignments import Assignment
from osmoscale.engine.execution.workers.pool import WorkerPool
from osmoscale.host.progress import format_seconds
from osmoscale.node.vitals import examine

LAG_FACTOR = 4  # a task lags at so many times the usual time,
LAG_SECONDS = 3.0  # but not before this;
UNTIMED_LAG_SECONDS = 90.0  # or after this, while no task has finished

SLOW_FACTOR = 10  # likewise for an item that is slow
SLOW_SECONDS = 10.0
UNTIMED_SLOW_SECONDS = 300.0

TIMED_TASKS = 51  # the latest, whose median gives the usual time


@dataclass
class _Inquiry:
    """What has been found out about one late task. Times are by the link's clock.

    Attributes:
        reply: The worker's `Vitals`, while they are awaited.
        asked_at: When they were last asked for.
        slow_part, began_at: The items that are slow, if any are, and when the worker began with them.
        age_when_told: Their age when the user last heard of the task.
    """

    reply: Future[Any] | None = None
    asked_at: float = -float("inf")
    slow_part: range | None = None
    began_at: float = 0.0
    age_when_told: float = 0.0


class Stragglers:
    """Compares the running tasks of one map with those that have finished. `describe` names items for the user.

    Attributes:
        usual_seconds: The usual time for one item, once a task has finished.
    """

    def __init__(self, pool: WorkerPool, describe: Callable[[range], str]) -> None:
        self.usual_seconds: float | None = None
        self._pool = pool
        self._describe = describe
        self._item_seconds: deque[float] = deque(maxlen=TIMED_TASKS)
        self._inquiries: dict[Assignment, _Inquiry] = {}

    def note(self, item_count: int, seconds: float) -> None:
        """Take the time of a finished task into `usual_seconds`."""
        self._item_seconds.append(seconds / item_count)
        self.usual_seconds = statistics.median_high(self._item_seconds)

    def lags(self, running: Assignment) -> bool:
        """Return whether a task has run for far longer than is usual for its size, or its worker is silent."""
        if self.usual_seconds is None:
            limit = UNTIMED_LAG_SECONDS
        else:
            limit = max(LAG_SECONDS, LAG_FACTOR * self.usual_seconds * max(1, len(running.part)))
        return running.worker.is_silent or self._pool.link.clock() - running.since > limit

    def report(self, queues: Iterable[list[Assignment]]) -> None:
        """Tell of slow items, again whenever their age has doubled, and keep the status's list of them."""
        now = self._pool.link.clock()
        if self.usual_seconds is None:
            limit = UNTIMED_SLOW_SECONDS
        else:
            limit = max(SLOW_SECONDS, SLOW_FACTOR * self.usual_seconds)

        late_queues = {queue[0]: queue for queue in queues if now - queue[0].since > limit and self.lags(queue[0])}
        self._inquiries = {running: self._inquiries.get(running, _Inquiry()) for running in late_queues}

        lines = []
        for running, inquiry in self._inquiries.items():
            self._inquire(late_queues[running], inquiry, limit)
            if not inquiry.slow_part:
                continue

            age = now - inquiry.began_at
            usual = "" if self.usual_seconds is None else f"; others take {self.usual_seconds:.2g} s"
            items = self._describe(inquiry.slow_part)
            line = f"{items} has run for {format_seconds(age)} on worker {running.worker}{usual}"
            lines.append(line)
            if age > 2 * inquiry.age_when_told:
                inquiry.age_when_told = age
                self._pool.progress.notice(f"Slow: {line}.")
        self._pool.progress.list_slow_items(lines)

    def _inquire(self, queue: list[Assignment], inquiry: _Inquiry, limit: float) -> None:
        """Ask from time to time which item a worker is at, and note in `inquiry` if it has taken over `limit` seconds.

        The item may be one of the worker's second task, if it cannot hand over the result of the first.
        """
        now = self._pool.link.clock()
        running = queue[0]
        if inquiry.reply is None and now - inquiry.asked_at > SLOW_SECONDS:
            report = running.worker.report
            inquiry.asked_at = now
            inquiry.reply = self._pool.link.run_in(report.nanny or report.address, examine, report.process)
        if inquiry.reply is None or not inquiry.reply.done():
            return

        vitals = inquiry.reply.result()
        inquiry.reply = None
        by_number = {assignment.number: assignment for assignment in queue}
        if not vitals or vitals.task not in by_number:  # the item is not known, so the whole task is named
            inquiry.slow_part = running.part
            inquiry.began_at = running.since
        elif vitals.seconds > limit:
            inquiry.slow_part = by_number[vitals.task].part_of_call(vitals.item)
            inquiry.began_at = now - vitals.seconds
        else:
            inquiry.slow_part = None
