"""What the reductions need of trajectories, wherever they lie: their shapes, and a slab of time steps at a time."""

from abc import ABC, abstractmethod
from math import ceil, prod
from typing import Any

import numpy as np

from osmoscale.engine.storage.objects import Patience

Record = dict[str, Any]


class Layout(ABC):
    """`fields` lists [dimension, size] pairs, and `slab` counts time steps. A `steady` solve is one step."""

    fields: dict[str, list[list[Any]]]
    slab: int
    steady: bool

    @abstractmethod
    def read_slab(self, field: str, row: int, index: int, record: Record, patience: Patience | None) -> np.ndarray:
        """(steps, ...), in double precision."""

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
