"""The items that wait for a worker, and the sizes of the tasks that they are cut into."""

from collections import deque
from dataclasses import dataclass
from math import ceil, sqrt

TASK_SECONDS = 0.004  # of the driver's time, for each task

# Bounds on a task's duration, in seconds for each worker in the cluster.
SHORTEST = 2 * TASK_SECONDS  # shorter tasks would swamp the driver
LONGEST = 0.25  # longer ones make progress jump
SMALL_CLUSTER = 8  # workers; a cluster of fewer may have tasks as long as one of so many


@dataclass
class TaskSizes:
    """Sizes tasks by factoring (Hummel, Schonberg and Flynn, 1992): each round of tasks takes half of what is left.

    So the first tasks are large and cheap for the driver, and the last are small and leave no tail.

    Attributes:
        total: The number of items in the map.
        max_items: The most items in one task.
        costly: Whether items go one to a task until the time of one is known. Items that are not costly are arithmetic,
            and are timed by the processor: where workers share one, smaller tasks would gain nothing.
        item_seconds: The mean time of an item so far, or a first guess at it.
    """

    total: int
    max_items: int
    costly: bool
    item_seconds: float | None = None
    _timed_items: int = 0
    _timed_seconds: float = 0.0

    def note(self, item_count: int, seconds: float, processor_seconds: float) -> None:
        """Take the times of a finished task into `item_seconds`, which stays above zero."""
        self._timed_items += item_count
        self._timed_seconds += seconds if self.costly else processor_seconds
        self.item_seconds = max(1e-6, self._timed_seconds / self._timed_items)

    def of_next_round(self, items_left: int, worker_count: int) -> int:
        """Return the number of items in each task of the next round, which has a task for each worker."""
        size = ceil(items_left / (2 * worker_count))
        if self.item_seconds:
            smallest = ceil(SHORTEST * worker_count / self.item_seconds)
            largest = ceil(LONGEST * max(worker_count, SMALL_CLUSTER) / self.item_seconds)
            even_share = ceil(items_left / worker_count)
            size = min(max(size, smallest), largest, even_share)
            if not self.costly:  # little work is done soonest by few tasks: n take n TASK_SECONDS + work / n
                size = max(size, int(sqrt(TASK_SECONDS * self.total / self.item_seconds)))
        elif self.costly:
            size = 1
        return min(size, self.max_items)


class Backlog:
    """The items that wait for a worker, as ranges of their indices. `len` counts the items.

    A range is either *uncut*, and is cut into tasks as workers ask for them; or *cut*, and goes first, as one task.
    """

    def __init__(self, sizes: TaskSizes) -> None:
        self.sizes = sizes
        self._uncut = deque([range(sizes.total)])
        self._cut: deque[range] = deque()
        self._item_count = sizes.total
        self._size_in_round = 0
        self._tasks_left_in_round = 0

    def __len__(self) -> int:
        return self._item_count

    @property
    def has_cut_parts(self) -> bool:
        """Whether the next task is a part that was `put_first`."""
        return bool(self._cut)

    def take(self, worker_count: int) -> range:
        """Remove and return the items of the next task."""
        if self._cut:
            part = self._cut.popleft()
            self._item_count -= len(part)
            return part

        if not self._tasks_left_in_round:
            self._size_in_round = self.sizes.of_next_round(self._item_count, worker_count)
            awaits_first_time = self.sizes.costly and not self.sizes.item_seconds
            self._tasks_left_in_round = 1 if awaits_first_time else worker_count
        self._tasks_left_in_round -= 1
        return self._cut_out(position=0, start=0, size=self._size_in_round)

    def take_distant(self, worker_count: int) -> range:
        """Like `take`, but cut one item from the middle of the longest range: neighbours tend to fail together."""
        if self._cut:
            return self.take(worker_count)
        longest = max(range(len(self._uncut)), key=lambda position: len(self._uncut[position]))
        return self._cut_out(position=longest, start=len(self._uncut[longest]) // 2, size=1)

    def put_back(self, part: range) -> None:
        """Add items that are to be cut anew, before the other uncut ones."""
        self._uncut.appendleft(part)
        self._item_count += len(part)

    def put_first(self, part: range) -> None:
        """Add items that are to be the next task, as they are."""
        self._cut.appendleft(part)
        self._item_count += len(part)

    def _cut_out(self, position: int, start: int, size: int) -> range:
        """Remove and return up to `size` items of the uncut range at `position`, beginning with its `start`th."""
        whole = self._uncut[position]
        before = whole[:start]
        part = whole[start : start + size]
        after = whole[start + size :]

        del self._uncut[position]
        if after:
            self._uncut.insert(position, after)
        if before:
            self._uncut.insert(position, before)
        self._item_count -= len(part)
        return part
