"""An interpolation basis in storage.

It is triangular: its mth vector is 1 at the mth point, 0 at the earlier ones, and at most 1 in size.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from osmoscale.engine.storage.checkpoints import WideMatrix


@dataclass(frozen=True, eq=False)
class StoredBasis:
    """`vectors` has a row for each of the `points`."""

    vectors: WideMatrix
    points: np.ndarray

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.vectors, self.points)

    @property
    def size(self) -> int:
        return self.vectors.columns

    @cached_property
    def matrix(self) -> np.ndarray:
        """`matrix[i, m]` is vector m at point i. It takes a read of the whole basis, and so checks it."""
        matrix = np.empty((len(self.points), len(self.points)))
        for columns, block in self.vectors.blocks():
            inside = (columns.start <= self.points) & (self.points < columns.stop)
            matrix[inside] = block[:, self.points[inside] - columns.start].T
        return matrix

    def weights(self, values: np.ndarray) -> np.ndarray:
        """The coordinates (n, M) of the interpolants of `values` (n, size)."""
        at_points = values[:, self.points].T
        return solve_triangular(self.matrix, at_points, lower=True, unit_diagonal=True, check_finite=False).T

    def extended(self, key: str, vectors: list[np.ndarray], points: list[int]) -> "StoredBasis":
        """Store this basis with further `vectors` as a new object."""

        def blocks() -> Iterator[np.ndarray]:
            for columns, old in self.vectors.blocks():
                yield np.vstack([old, *(new[:, columns] for new in vectors)])

        all_points = np.array([*self.points, *points], dtype=np.intp)
        return StoredBasis(WideMatrix.put(self.vectors.objects, key, len(all_points), self.size, blocks()), all_points)
