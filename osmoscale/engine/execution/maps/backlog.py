"""The items that wait for a worker, and the sizes of the tasks that they are cut into."""

from collections import deque
from dataclasses import dataclass
from math import ceil, sqrt

TASK_SECONDS = 0.004  # of the driver's time
# A task's duration, per worker in the cluster. Shorter ones would swamp the driver, and longer ones make progress jump.
SHORTEST, LONGEST = 2 * TASK_SECONDS, 0.25


@dataclass
class TaskSizes:
    """Factoring (Hummel, Schonberg and Flynn, 1992): each round of tasks takes half of what is left.

    So the first tasks are large and cheap for the driver, and the last are small and leave no tail.
    `costly` items go one to a task until the time of one is known. Others are arithmetic, and are timed
    by the processor: where workers share one, smaller tasks would gain nothing.
    """

    total: int
    most: int
    costly: bool
    item_seconds: float | None = None
    _timed_items: int = 0
    _timed_seconds: float = 0.0

    def note(self, items: int, seconds: float, processor_seconds: float) -> None:
        self._timed_items += items
        self._timed_seconds += seconds if self.costly else processor_seconds
        self.item_seconds = max(1e-6, self._timed_seconds / self._timed_items)

    def of_next_round(self, left: int, workers: int) -> int:
        size = ceil(left / (2 * workers))
        if self.item_seconds:
            shortest = ceil(SHORTEST * workers / self.item_seconds)
            longest = ceil(LONGEST * max(workers, 8) / self.item_seconds)
            size = min(max(size, shortest), longest, ceil(left / workers))
            if not self.costly:  # little work is done soonest by few tasks: n take n TASK_SECONDS + work / n
                size = max(size, int(sqrt(TASK_SECONDS * self.total / self.item_seconds)))
        elif self.costly:
            size = 1
        return min(size, self.most)


class Backlog:
    """Ranges of the items' indices. `len` counts the items."""

    def __init__(self, sizes: TaskSizes) -> None:
        self.sizes = sizes
        self._uncut = deque([range(sizes.total)])
        self._cut: deque[range] = deque()
        self._count = sizes.total
        self._size = self._left_in_round = 0

    def __len__(self) -> int:
        return self._count

    @property
    def has_cut_parts(self) -> bool:
        return bool(self._cut)

    def take(self, workers: int) -> range:
        """The next task's items."""
        if self._cut:
            self._count -= len(self._cut[0])
            return self._cut.popleft()
        if not self._left_in_round:
            self._size = self.sizes.of_next_round(self._count, workers)
            self._left_in_round = workers if self.sizes.item_seconds or not self.sizes.costly else 1
        self._left_in_round -= 1
        return self._take_from(0, 0, self._size)

    def take_distant(self, workers: int) -> range:
        """One item from the middle of the longest range, since neighbours tend to fail together."""
        if self._cut:
            return self.take(workers)
        longest = max(range(len(self._uncut)), key=lambda place: len(self._uncut[place]))
        return self._take_from(longest, len(self._uncut[longest]) // 2, 1)

    def put_back(self, part: range) -> None:
        """To be cut anew, before the others."""
        self._uncut.appendleft(part)
        self._count += len(part)

    def put_first(self, part: range) -> None:
        """As a task of its own."""
        self._cut.appendleft(part)
        self._count += len(part)

    def _take_from(self, place: int, start: int, size: int) -> range:
        whole = self._uncut[place]
        del self._uncut[place]
        for rest in filter(None, [whole[start + size :], whole[:start]]):
            self._uncut.insert(place, rest)
        part = whole[start : start + size]
        self._count -= len(part)
        return part
