"""What the reductions need of trajectories, wherever they lie: their shapes, and a slab of time steps at a time."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from math import ceil, prod
from typing import Any

import numpy as np

from osmoscale.engine.storage.objects import ReadRetry

# A trajectory's "parameters". In a store, also the "model" that solved it, the solve's "seconds", and either its
# "checksums" or the "step" and "cause" of its failure.
Record = dict[str, Any]
Entry = tuple[int, Record]  # a row with its record: tasks are given this, and read no record themselves

LONG_SNAPSHOT_VALUES = 100_000  # a field with so many values in a step, or more, is stored, read and reduced in parts
PIECE_VALUES = 2**15  # about so many values of a long field make a piece, which is the least that can be read


class Layout(ABC):
    """The shapes that a set of trajectories share, and a way to read them.

    A *slab* is some consecutive time steps of one field of one trajectory. A *place* is an index along the field's
    longest axis after time, so on a mesh it is a node.

    Attributes:
        fields: For each field, a [dimension, size] pair for each axis of one trajectory.
        parameter_names: Those of the columns of the parameter table.
        slab: The number of time steps in a slab. The last slab may have fewer.
        steady: Whether `fields` have no time axis. A solve then counts as one step.
    """

    fields: dict[str, list[list[Any]]]
    parameter_names: list[str]
    slab: int
    steady: bool

    @abstractmethod
    def read_slab(
        self, field: str, entry: Entry, index: int, retry: ReadRetry | None, places: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the `index`th slab of a trajectory in double precision, (steps, ...).

        With ascending `places`, it has only those along the field's longest axis.
        """

    @abstractmethod
    def has_pieces(self, field: str) -> bool:
        """Tell whether some places of the field cost less to read than all."""

    def shape(self, field: str) -> tuple[int, ...]:
        """Return the shape of the field in one trajectory, (steps, ...), also if it is steady."""
        sizes = tuple(size for _, size in self.fields[field])
        return (1, *sizes) if self.steady else sizes

    @property
    def steps(self) -> int:
        """The length of the longest time axis."""
        return max(self.shape(field)[0] for field in self.fields)

    @property
    def step_bytes(self) -> int:
        """The size of one time step of all fields together, in double precision."""
        return sum(8 * prod(self.shape(field)[1:]) for field in self.fields)

    def slabs(self, field: str) -> int:
        """Return the number of slabs that one trajectory has of the field."""
        return ceil(self.shape(field)[0] / self.slab)


def slab_within(max_bytes: int, steps: int, step_bytes: int) -> int:
    """Return the steps in each of the fewest equal slabs of at most `max_bytes`. A slab has at least one step."""
    max_steps = max(1, max_bytes // step_bytes)
    slab_count = ceil(steps / max_steps)
    return ceil(steps / slab_count)


def longest_axis(shape: tuple[int, ...]) -> int:
    """Return the longest axis after the first, which is time. On a mesh it counts the nodes."""
    return shape.index(max(shape[1:]), 1)


def piece_length(shape: tuple[int, ...]) -> int | None:
    """Return the places in each of the equal pieces of a slab (steps, ...), or None unless its snapshots are long."""
    if prod(shape[1:]) < LONG_SNAPSHOT_VALUES:
        return None
    piece_count = ceil(prod(shape) / PIECE_VALUES)
    return ceil(shape[longest_axis(shape)] / piece_count)


def runs(numbers: np.ndarray, max_length: int) -> Iterator[range]:
    """Yield the ascending `numbers` as ranges of at most `max_length` consecutive ones."""
    after_gaps = 1 + np.flatnonzero(np.diff(numbers) > 1)
    for consecutive in np.split(numbers, after_gaps):
        for start in range(0, len(consecutive), max_length):
            run = consecutive[start : start + max_length]
            yield range(run[0], run[-1] + 1)
