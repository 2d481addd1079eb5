"""What the reductions need of trajectories, wherever they lie: their shapes, and a slab of time steps at a time."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from math import ceil, prod
from typing import Any

import numpy as np

from osmoscale.engine.storage.objects import ReadRetry

Record = dict[str, Any]
Entry = tuple[int, Record]  # a row with its record: tasks are given this, and read no record themselves

LONG = 100_000  # values in a step of a field, from which it is stored, read and reduced in parts
PIECE_VALUES = 2**15  # that are read together, of a long field


class Layout(ABC):
    """`fields` lists [dimension, size] pairs, and `slab` counts time steps. A `steady` solve is one step."""

    fields: dict[str, list[list[Any]]]
    parameter_names: list[str]
    slab: int
    steady: bool

    @abstractmethod
    def read_slab(
        self, field: str, entry: Entry, index: int, retry: ReadRetry | None, places: np.ndarray | None = None
    ) -> np.ndarray:
        """(steps, ...), in double precision. With ascending `places`, only those along the field's longest axis."""

    @abstractmethod
    def has_pieces(self, field: str) -> bool:
        """Whether some places cost less to read than all."""

    def shape(self, field: str) -> tuple[int, ...]:
        """With time first."""
        return (1,) * self.steady + tuple(size for _, size in self.fields[field])

    @property
    def steps(self) -> int:
        """The length of the longest time axis."""
        return max(self.shape(field)[0] for field in self.fields)

    @property
    def step_bytes(self) -> int:
        """Of all fields together."""
        return sum(8 * prod(self.shape(field)[1:]) for field in self.fields)

    def slabs(self, field: str) -> int:
        return ceil(self.shape(field)[0] / self.slab)


def slab_within(size: int, steps: int, step_bytes: int) -> int:
    """The steps in each of the fewest equal slabs of at most `size` bytes."""
    return ceil(steps / ceil(steps / max(1, size // step_bytes)))


def longest_axis(shape: tuple[int, ...]) -> int:
    """After the first, which is time. On a mesh it counts the nodes."""
    return shape.index(max(shape[1:]), 1)


def piece_length(shape: tuple[int, ...]) -> int | None:
    """The places in each of the equal pieces of a slab (steps, ...); None unless its snapshots are long."""
    if prod(shape[1:]) < LONG:
        return None
    return ceil(shape[longest_axis(shape)] / ceil(prod(shape) / PIECE_VALUES))


def runs(numbers: np.ndarray, most: int) -> Iterator[range]:
    """Ascending `numbers` as stretches of at most `most` consecutive ones."""
    for run in np.split(numbers, 1 + np.flatnonzero(np.diff(numbers) > 1)):
        for start in range(0, len(run), most):
            yield range(run[start], run[start : start + most][-1] + 1)
