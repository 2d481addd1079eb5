"""The items of a map, and how far each has come."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import numpy as np

from osmoscale.engine.execution.failures import Failure
from osmoscale.engine.execution.maps.backlog import Backlog, TaskSizes


@dataclass
class Solves:
    """What a map needs beside its items if they are solves, for whose failure a parameter may be to blame.

    Attributes:
        describe: Names an item for the user.
        give_up: Returns the result for an item that is at fault. It is called as soon as that is known.
        as_control: Turns an item that has passed into one that solves the same again and stores nothing.
        passed_before: An item that is known to pass, if there is one.
        timeout: The limit that the tasks set themselves, in seconds.
        overlapping: The map adds the indices of the items that two workers may have had at once.
    """

    describe: Callable[[Any], str]
    give_up: Callable[[Any, Failure], Any]
    as_control: Callable[[Any], Any] = lambda item: item
    passed_before: Any = None
    timeout: float | None = None
    overlapping: set[int] = field(default_factory=set)


class ItemStates:
    """The items of the map `name`, with their results until those are delivered.

    An item is *settled* once it has a result, and its first result stands.

    Attributes:
        backlog: The items that wait for a worker.
        copies: How often each item is in the backlog or in a worker's task, (items,).
        unsettled_count: The number of items without a result.
    """

    def __init__(self, name: str, items: Sequence[Any], sizes: TaskSizes, solves: Solves | None) -> None:
        self.name = name
        self.items = items
        self.solves = solves
        self.backlog = Backlog(sizes)
        self.copies = np.ones(len(items), dtype=int)
        self.unsettled_count = len(items)
        self._is_settled = np.zeros(len(items), dtype=bool)
        self._results: dict[int, tuple[int, Any]] = {}  # by the start of a part: its stop, and its result
        self._next_to_deliver = 0

    def describe(self, part: range) -> str:
        """Return the words by which the user is told of these items."""
        if self.solves:
            more = f" and {len(part) - 1} more" if len(part) > 1 else ""
            return self.solves.describe(self.items[part.start]) + more
        if len(part) == 1:
            return f"item {part[0]} of {self.name}"
        return f"items {part[0]} to {part[-1]} of {self.name}"

    def are_settled(self, part: range) -> bool:
        """Return whether all these items have a result."""
        return bool(self._is_settled[part.start : part.stop].all())

    def settle(self, part: range, value: Any) -> None:
        """Keep the result of the one call that had these items, none of which may be settled yet."""
        self._is_settled[part.start : part.stop] = True
        self._results[part.start] = (part.stop, value)
        self.unsettled_count -= len(part)

    def add_copy(self, part: range) -> None:
        """Count that these items are once more in the backlog or in a task."""
        self.copies[part.start : part.stop] += 1

    def remove_copy(self, part: range) -> None:
        """Count that these items are once less in the backlog or in a task."""
        self.copies[part.start : part.stop] -= 1

    def unsettled_ranges(self, part: range, is_wanted: Callable[[int], bool]) -> list[range]:
        """Return those items of `part` that have no result and are wanted, joined into as few ranges as possible."""
        ranges = []
        for is_included, group in groupby(part, key=lambda index: not self._is_settled[index] and is_wanted(index)):
            if is_included:
                indices = list(group)
                ranges.append(range(indices[0], indices[-1] + 1))
        return ranges

    def deliver(self) -> Iterator[Any]:
        """Yield and forget the results that come next in the order of the items, up to the first that is missing."""
        while self._next_to_deliver in self._results:
            stop, value = self._results.pop(self._next_to_deliver)
            self._next_to_deliver = stop
            yield value
