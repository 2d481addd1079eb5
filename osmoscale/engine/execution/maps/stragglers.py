"""Which tasks take far longer than the others of their map."""

import statistics
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

from osmoscale.engine.execution.maps.assignments import Assignment
from osmoscale.engine.execution.workers.pool import WorkerPool
from osmoscale.host.progress import duration
from osmoscale.node.vitals import examine

# A task lags, and an item is slow, at so many times the usual time; but not before so many seconds.
LAG_FACTOR, LAG_SECONDS = 4, 3.0
SLOW_FACTOR, SLOW_SECONDS = 10, 10.0
UNKNOWN_LAG, UNKNOWN_SLOW = 90.0, 300.0  # seconds, while no task has finished


@dataclass
class _Inquiry:
    """Into one slow task. `told` is the age at which the user last heard of it."""

    reply: Future[Any] | None = None
    asked: float = -float("inf")
    told: float = 0.0
    slow_part: range | None = None
    began: float = 0.0


class Stragglers:
    """`describe` names some items."""

    def __init__(self, pool: WorkerPool, describe: Callable[[range], str]) -> None:
        self._pool, self._describe = pool, describe
        self._item_seconds: deque[float] = deque(maxlen=51)
        self._inquiries: dict[Assignment, _Inquiry] = {}
        self.usual: float | None = None  # seconds for an item

    def note(self, items: int, seconds: float) -> None:
        self._item_seconds.append(seconds / items)
        self.usual = statistics.median_high(self._item_seconds)

    def lags(self, running: Assignment) -> bool:
        limit = UNKNOWN_LAG
        if self.usual is not None:
            limit = max(LAG_SECONDS, LAG_FACTOR * self.usual * max(1, len(running.part)))
        return running.worker.is_silent or self._pool.link.clock() - running.since > limit

    def report(self, queues: Iterable[list[Assignment]]) -> None:
        """Tell of slow items, again whenever their age has doubled, and keep the status's list of them."""
        now = self._pool.link.clock()
        limit = UNKNOWN_SLOW if self.usual is None else max(SLOW_SECONDS, SLOW_FACTOR * self.usual)
        late = {queue[0]: queue for queue in queues if now - queue[0].since > limit and self.lags(queue[0])}
        self._inquiries = {each: self._inquiries.get(each, _Inquiry()) for each in late}

        lines = []
        for assignment, inquiry in self._inquiries.items():
            self._inquire(late[assignment], inquiry, limit)
            if inquiry.slow_part:
                age = now - inquiry.began
                usual = "" if self.usual is None else f"; others take {self.usual:.2g} s"
                name = self._describe(inquiry.slow_part)
                lines.append(f"{name} has run for {duration(age)} on worker {assignment.worker}{usual}")
                if age > 2 * inquiry.told:
                    inquiry.told = age
                    self._pool.progress.notice(f"Slow: {lines[-1]}.")
        self._pool.progress.slow(lines)

    def _inquire(self, queue: list[Assignment], inquiry: _Inquiry, limit: float) -> None:
        """Which item a worker is at. It may be one of its second task, if it cannot hand over the first's result."""
        now, report = self._pool.link.clock(), queue[0].worker.report
        if inquiry.reply is None and now - inquiry.asked > SLOW_SECONDS:
            inquiry.asked = now
            inquiry.reply = self._pool.link.run_in(report.nanny or report.address, examine, report.process)
        if inquiry.reply is None or not inquiry.reply.done():
            return
        vitals, inquiry.reply = inquiry.reply.result(), None
        by_number = {each.number: each for each in queue}
        if not vitals or vitals.task not in by_number:
            inquiry.slow_part, inquiry.began = queue[0].part, queue[0].since
        elif vitals.seconds > limit:
            inquiry.slow_part, inquiry.began = by_number[vitals.task].of_call(vitals.item), now - vitals.seconds
        else:
            inquiry.slow_part = None
