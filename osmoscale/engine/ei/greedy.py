"""The greedy of empirical interpolation (Barrault, Maday, Nguyen and Patera, 2004), in the sup norm.

The residual R has a row for each snapshot and a column for each point, and starts as the function's values. Each step
picks its largest entry (s, p), and takes one basis vector q out of it:

    q = R[s, :] / R[s, p],    w = R[:, p],    R ← R - w qᵀ.

So q is 1 at its own point and 0 at the earlier ones, and w holds each snapshot's *weight*, its coordinate along q.
This is Gaussian elimination with complete pivoting.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

# A symmetric mesh makes ties, which round-off would settle differently on each kind of processor.
# Earlier rows and columns win them instead, by a relative head start of at most this much.
HEAD_START = 1e-5


class Picks(NamedTuple):
    """The M snapshots and points that a greedy has picked. The fields are keys of checkpoints.

    The picked snapshots' values are `weights` @ basis. Both matrices are lower triangular.

    Attributes:
        snapshots, points: (M,), their numbers in the order of picking.
        weights: (M, M). The mth diagonal entry is the error for which the mth point was picked.
        matrix: (M, M); `matrix[i, m]` is the mth basis vector at the ith point.
    """

    snapshots: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    matrix: np.ndarray

    @classmethod
    def none(cls) -> "Picks":
        """Return those of a greedy that has not begun."""
        return cls(np.empty(0, dtype=int), np.empty(0, dtype=int), np.empty((0, 0)), np.empty((0, 0)))

    @property
    def size(self) -> int:
        """The number M of picks."""
        return len(self.points)

    @property
    def scale(self) -> float:
        """The largest absolute value that the greedy has seen, which its tolerance is relative to."""
        return float(np.abs(self.weights[:, :1]).max(initial=0))

    def first(self, size: int) -> "Picks":
        """Return the picks of the shorter interpolant with `size` points."""
        return Picks(self.snapshots[:size], self.points[:size], self.weights[:size, :size], self.matrix[:size, :size])


def greedy(
    values: np.ndarray, snapshots: np.ndarray, points: np.ndarray, kept: Picks, tolerance: float, max_picks: int
) -> Picks:
    """Repeat the `kept` picks, and add more until the residual is within `tolerance` of the largest of the `values`.

    `values` is (snapshots, points), and the ascending `snapshots` and `points` number its rows and columns.
    The greedy ends at `max_picks` anyway.
    """
    row_bias = np.linspace(1, 1 - HEAD_START, len(snapshots))
    column_bias = np.linspace(1, 1 - HEAD_START, len(points))
    residual = np.multiply(values, row_bias[:, None], order="C")  # BLAS updates it in place only in this order
    residual *= column_bias
    allowed_error = tolerance * np.abs(residual).max(initial=0)

    to_repeat = list(zip(np.searchsorted(snapshots, kept.snapshots), np.searchsorted(points, kept.points)))
    rows: list[int] = []
    columns: list[int] = []
    weights = []
    vectors = []
    while len(rows) < min(max_picks, *values.shape):
        # A kept pick whose residual has become small was made for another function, and so were the later ones.
        if to_repeat and abs(residual[to_repeat[0]]) > allowed_error / 2:
            row, column = to_repeat.pop(0)
        else:
            to_repeat = []
            row, column = divmod(int(blas.idamax(residual.ravel())), len(points))  # the largest absolute entry
            if abs(residual[row, column]) <= allowed_error:
                break

        q = residual[row] / residual[row, column]
        w = residual[:, column].copy()
        blas.dger(-1.0, q, w, a=residual.T, overwrite_a=True)  # R -= w qᵀ, in place
        residual[row] = 0  # exactly, so that round-off cannot pick either again
        residual[:, column] = 0

        rows.append(row)
        columns.append(column)
        weights.append(w)
        vectors.append(q)
    if not rows:
        return Picks.none()

    # Keep the entries at the picks, and take the head starts out of them.
    picked_weights = np.array(weights)[:, rows].T / row_bias[rows, None] / column_bias[columns]
    matrix = np.array(vectors)[:, columns].T / column_bias[columns, None] * column_bias[columns]
    np.fill_diagonal(matrix, 1)
    return Picks(snapshots[rows], points[columns], picked_weights, matrix)
