"""The numerics of empirical interpolation (Barrault, Maday, Nguyen and Patera, 2004), in the sup norm.

A basis is triangular: its mth vector is 1 at the mth point, 0 at the earlier ones, and at most 1 in size.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from math import gcd

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.blas import dgemm, idamax

from osmoscale.engine.storage.checkpoints import WideMatrix
from osmoscale.engine.storage.objects import Objects

RESIDENT_BYTES = 48 * 2**20  # of one basis in a worker's memory
PICKS = 8  # between two exact updates of the pool


@dataclass(frozen=True, eq=False)
class StoredBasis:
    """`vectors` has a row for each of the `points`. `matrix[i, m]` is vector m at point i."""

    vectors: WideMatrix
    points: np.ndarray
    matrix: np.ndarray

    @classmethod
    def empty(cls, objects: Objects, size: int) -> "StoredBasis":
        return cls(WideMatrix(objects, "", 0, size, []), np.empty(0, dtype=np.intp), np.empty((0, 0)))

    @classmethod
    def open(cls, vectors: WideMatrix, points: Sequence[int]) -> "StoredBasis":
        """Reads all of it, and so checks it."""
        basis = cls(vectors, np.array(points, dtype=np.intp), np.empty((len(points), len(points))))
        for columns, block in vectors.blocks():
            _note(basis, columns, block)
        return basis

    def extended(self, key: str, vectors: list[np.ndarray], points: list[int]) -> "StoredBasis":
        """Store this basis with further `vectors` as a new object."""
        all_points = np.array([*self.points, *points], dtype=np.intp)
        basis = StoredBasis(self.vectors, all_points, np.empty((len(all_points), len(all_points))))

        def blocks() -> Iterator[np.ndarray]:
            for columns, old in self.blocks():
                block = np.vstack([old, *(new[:, columns] for new in vectors)])
                _note(basis, columns, block)
                yield block

        return replace(basis, vectors=WideMatrix.put(self.vectors.objects, key, len(all_points), self.size, blocks()))

    @property
    def size(self) -> int:
        return self.vectors.columns

    def weights(self, values: np.ndarray) -> np.ndarray:
        """The coordinates (n, M) of the interpolants of `values` (n, size)."""
        at_points = values[:, self.points].T
        return solve_triangular(self.matrix, at_points, lower=True, unit_diagonal=True, check_finite=False).T

    def blocks(self) -> Iterable[tuple[slice, np.ndarray]]:
        """The basis in contiguous blocks of columns: kept if it is small, and otherwise read anew."""
        return self._kept if 8 * len(self.points) * self.size <= RESIDENT_BYTES else self.vectors.blocks()

    @cached_property
    def _kept(self) -> list[tuple[slice, np.ndarray]]:
        return list(self.vectors.blocks())


def _note(basis: StoredBasis, columns: slice, block: np.ndarray) -> None:
    """Fill in the rows of the matrix whose points lie in this block."""
    inside = (columns.start <= basis.points) & (basis.points < columns.stop)
    basis.matrix[inside] = block[:, basis.points[inside] - columns.start].T


def errors(basis: StoredBasis, values: np.ndarray, levels: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The error of each row of `values`, and the largest error of each shorter basis in `levels`."""
    weights = np.asfortranarray(basis.weights(values))
    each, largest = np.zeros(len(values)), np.zeros(len(levels))
    for columns, block in basis.blocks():
        residual = np.array(values[:, columns], dtype=float, order="F")
        for level, (first, last) in enumerate(pairwise([0, *levels, len(basis.points)])):
            if last > first:
                part = block[first:last].T
                dgemm(-1.0, weights[:, first:last], part, 1.0, residual, trans_b=True, overwrite_c=True)
            if level < len(levels):
                flat = residual.ravel(order="F")
                largest[level] = max(largest[level], abs(flat[idamax(flat)]))
        np.abs(residual, out=residual)
        # Folded first, because NumPy is slow to reduce along short rows.
        folded = residual.T.reshape(-1, len(values) * gcd(32, residual.shape[1])).max(axis=0)
        np.maximum(each, folded.reshape(-1, len(values)).max(axis=0), out=each)
    return each, largest


def extend(basis: StoredBasis, pool: np.ndarray, target: float, limit: int) -> tuple[list[np.ndarray], list[int]]:
    """New vectors and points, at most `limit`, that bring the rows of `pool` within `target`. Overwrites `pool`.

    The textbook greedy passes over the pool once per point. This one updates it after every few,
    and between updates ranks the rows by their values where some row last had its peak. The first
    pick after an update is the textbook's.
    """
    weights = basis.weights(pool)
    for columns, block in basis.blocks():
        pool[:, columns] -= weights @ block
    pool[:, basis.points] = 0  # exactly, so that round-off cannot pick a point twice
    blocks: list[np.ndarray] = []
    points: list[int] = []
    while len(points) < limit:
        watched_columns = np.unique([idamax(row) for row in pool])
        watched = pool[:, watched_columns]
        picks = min(PICKS, limit - len(points))
        vectors, weights = np.zeros((picks, basis.size)), np.zeros((len(pool), picks))
        count, floor = 0, max(target, 0.3 * np.abs(watched).max())
        while count < picks:
            row, error = _first_peak(np.abs(watched).max(axis=1))
            if error <= floor:
                break
            residual = pool[row] - weights[row, :count] @ vectors[:count]
            residual[points] = 0
            point, _ = _first_peak(np.abs(residual))
            vectors[count] = residual / residual[point]
            weights[:, count] = pool[:, point] - weights[:, :count] @ vectors[:count, point]
            watched -= np.outer(weights[:, count], vectors[count, watched_columns])
            points.append(point)
            count += 1
        if count == 0:
            break
        blocks.append(vectors[:count])
        dgemm(-1.0, blocks[-1].T, weights[:, :count].T, 1.0, pool.T, overwrite_c=True)
        pool[:, points] = 0
    return blocks, points


def _first_peak(values: np.ndarray) -> tuple[int, float]:
    """The largest value's place and size. Symmetric meshes make near-ties, which go to the first."""
    peak = values.max()
    return int(np.argmax(values >= (1 - 1e-9) * peak)), float(peak)
