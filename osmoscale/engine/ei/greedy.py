"""The greedy of empirical interpolation (Barrault, Maday, Nguyen and Patera, 2004), in the sup norm."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

# A symmetric mesh makes ties, which round-off would settle differently on each kind of processor.
# Earlier rows and columns win them instead, by a head start of at most this much.
HEAD_START = 1e-5


class Picks(NamedTuple):
    """The picked snapshots' values are `weights` @ basis. Both matrices are lower triangular.

    Attributes:
        snapshots, points: (M,).
        weights: (M, M). The mth diagonal entry is the error for which the mth point was picked.
        matrix: (M, M); `matrix[i, m]` is the mth basis vector at the ith point.
    """

    snapshots: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    matrix: np.ndarray

    @classmethod
    def none(cls) -> "Picks":
        return cls(np.empty(0, dtype=int), np.empty(0, dtype=int), np.empty((0, 0)), np.empty((0, 0)))

    @property
    def size(self) -> int:
        return len(self.points)

    @property
    def scale(self) -> float:
        """The largest value that the greedy has seen."""
        return float(np.abs(self.weights[:, :1]).max(initial=0))

    def first(self, size: int) -> "Picks":
        return Picks(self.snapshots[:size], self.points[:size], self.weights[:size, :size], self.matrix[:size, :size])


def greedy(
    values: np.ndarray, snapshots: np.ndarray, points: np.ndarray, kept: Picks, tolerance: float, limit: int
) -> Picks:
    """The `kept` picks and more, until `values` (snapshots, points) are within `tolerance` of their largest.

    `snapshots` and `points` number the rows and columns, ascending. It ends at `limit` picks anyway.
    """
    given = list(zip(np.searchsorted(snapshots, kept.snapshots), np.searchsorted(points, kept.points)))
    row_bias = np.linspace(1, 1 - HEAD_START, len(snapshots))
    column_bias = np.linspace(1, 1 - HEAD_START, len(points))
    residual = values * row_bias[:, None]
    residual *= column_bias
    target = tolerance * np.abs(residual).max(initial=0)

    rows, columns, weights, vectors = list[int](), list[int](), [], []
    while len(rows) < min(limit, *values.shape):
        if given and abs(residual[given[0]]) > target / 2:  # or the function is no longer the one that they were for
            row, column = given.pop(0)
        else:
            given = []
            row, column = divmod(int(blas.idamax(residual.ravel())), len(points))
            if abs(residual[row, column]) <= target:
                break
        weights.append(residual[:, column].copy())
        vectors.append(residual[row] / residual[row, column])
        blas.dger(-1.0, vectors[-1], weights[-1], a=residual.T, overwrite_a=True)
        residual[row] = 0  # exactly, so that round-off cannot pick either again
        residual[:, column] = 0
        rows.append(row)
        columns.append(column)
    if not rows:
        return Picks.none()

    at_rows = np.array(weights)[:, rows].T / row_bias[rows, None] / column_bias[columns]
    at_columns = np.array(vectors)[:, columns].T / column_bias[columns, None] * column_bias[columns]
    np.fill_diagonal(at_columns, 1)
    return Picks(snapshots[rows], points[columns], at_rows, at_columns)
