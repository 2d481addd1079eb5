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
        give_up: The result for an item that is at fault. It is called as soon as that is known.
        as_control: From an item that has passed, one that solves the same again and stores nothing.
        passed_before: An item that is known to pass, if there is one.
        timeout: The limit that the tasks set themselves.
        overlapping: The map adds the indices of the items that two workers may have had at once.
    """

    describe: Callable[[Any], str]
    give_up: Callable[[Any, Failure], Any]
    as_control: Callable[[Any], Any] = lambda item: item
    passed_before: Any = None
    timeout: float | None = None
    overlapping: set[int] = field(default_factory=set)


class ItemStates:
    """The first result for an item stands. `copies` counts the tasks, with workers or waiting, that hold each."""

    def __init__(self, name: str, items: Sequence[Any], sizes: TaskSizes, solves: Solves | None) -> None:
        self.name, self.items, self.solves = name, items, solves
        self.backlog = Backlog(sizes)
        self.copies = np.ones(len(items), dtype=int)
        self._is_settled = np.zeros(len(items), dtype=bool)
        self._results: dict[int, tuple[int, Any]] = {}  # by first item, with the item after the last
        self._delivered = 0
        self.left = len(items)

    def describe(self, part: range) -> str:
        if self.solves:
            more = f" and {len(part) - 1} more" if len(part) > 1 else ""
            return self.solves.describe(self.items[part.start]) + more
        return (f"item {part[0]}" if len(part) == 1 else f"items {part[0]} to {part[-1]}") + f" of {self.name}"

    def are_settled(self, part: range) -> bool:
        return bool(self._is_settled[part.start : part.stop].all())

    def settle(self, part: range, value: Any) -> None:
        self._is_settled[part.start : part.stop] = True
        self._results[part.start] = part.stop, value
        self.left -= len(part)

    def count(self, part: range, change: int) -> None:
        self.copies[part.start : part.stop] += change

    def open_runs(self, part: range, is_wanted: Callable[[int], bool]) -> list[range]:
        """The ranges of those items of `part` that have no result and are wanted."""
        runs = []
        for is_open, run in groupby(part, key=lambda item: not self._is_settled[item] and is_wanted(item)):
            if is_open:
                items = list(run)
                runs.append(range(items[0], items[-1] + 1))
        return runs

    def in_order(self) -> Iterator[Any]:
        """The results that are next."""
        while self._delivered in self._results:
            self._delivered, value = self._results.pop(self._delivered)
            yield value
