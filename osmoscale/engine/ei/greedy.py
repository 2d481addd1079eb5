"""The greedy of empirical interpolation (Barrault, Maday, Nguyen and Patera, 2004), in the sup norm, on a pool."""

import numpy as np

from osmoscale.engine.ei.basis import StoredBasis
from osmoscale.engine.ei.residuals import GEMM, IAMAX

PICKS = 12  # between two exact updates of the pool


def residuals(basis: StoredBasis, parts: list[np.ndarray], unit: float, dtype: type) -> np.ndarray:
    """What `basis` leaves of the rows of all `parts`, in multiples of `unit`.

    A sweep lowers them a hundredfold at most, and the next one measures afresh, so single precision serves.
    """
    weights = np.vstack([basis.weights(part) for part in parts])
    left: np.ndarray = np.empty((len(weights), basis.size), dtype)
    for columns, block in basis.vectors.blocks():
        difference = np.concatenate([part[:, columns] for part in parts]) - weights @ block
        left[:, columns] = difference / unit
    left[:, basis.points] = 0  # exactly, so that round-off cannot pick a point twice
    return left


def extend(pool: np.ndarray, target: float, limit: int) -> tuple[list[np.ndarray], list[int]]:
    """New vectors and points, at most `limit`, that bring the residuals in `pool` within `target`. Overwrites `pool`.

    The textbook greedy passes over the pool once per point. This one updates it after every few,
    and between updates ranks the rows by their values where some row last had its peak. The first
    pick after an update is the textbook's.
    """
    gemm, iamax = GEMM[pool.dtype.type], IAMAX[pool.dtype.type]
    blocks: list[np.ndarray] = []
    points: list[int] = []
    while len(points) < limit:
        watched_columns = np.unique([iamax(row) for row in pool])
        watched = pool[:, watched_columns]
        picks = min(PICKS, limit - len(points))
        vectors, weights = np.zeros((picks, pool.shape[1]), pool.dtype), np.zeros((len(pool), picks), pool.dtype)
        count, floor = 0, max(target, 0.3 * float(np.abs(watched).max()))
        while count < picks:
            row, error = _first_peak(np.abs(watched).max(axis=1))
            if error <= floor:
                break
            residual = pool[row] - weights[row, :count] @ vectors[:count]
            residual[points] = 0
            point, _ = _first_peak(np.abs(residual))
            vectors[count] = (residual / residual[point]).clip(-1, 1)
            weights[:, count] = pool[:, point] - weights[:, :count] @ vectors[:count, point]
            watched -= np.outer(weights[:, count], vectors[count, watched_columns])
            points.append(point)
            count += 1
        if count == 0:
            break
        blocks.append(vectors[:count])
        gemm(-1.0, blocks[-1].T, weights[:, :count].T, 1.0, pool.T, overwrite_c=True)
        pool[:, points] = 0
    return blocks, points


def _first_peak(values: np.ndarray) -> tuple[int, float]:
    """The largest value's place and size. Symmetric meshes make near-ties, which go to the first."""
    peak = float(values.max())
    closeness = 1e-9 if values.dtype == np.float64 else 1e-4
    return int(np.argmax(values >= (1 - closeness) * peak)), peak
