"""Fewer points for an interpolated form, chosen on samples of its coefficient.

The large ROM knows a coefficient by its values at M points. A few of them predict all others by
least squares, which comes much closer than interpolating with the same number.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from osmoscale.online.operators import Form

NOISE = 0.01  # of the tolerance: what the values at the points are taken to be off by
SKETCH = 32  # random combinations that stand in for all effects


class Regression(NamedTuple):
    """A `Form` in terms of the large one. Like that, it is nested."""

    points: np.ndarray  # (m,), among the large form's
    matrix: np.ndarray  # (m, m), lower triangular
    mixing: np.ndarray  # (m, M), of the large form's tensors
    sizes: np.ndarray
    errors: np.ndarray


def regress(
    form: Form, values: np.ndarray, slack: np.ndarray, effects: np.ndarray, tolerance: float
) -> tuple[Regression, np.ndarray]:
    """From the coefficient's `values` (n, M), and the `effects` (M, ...) of its tensors. Also returns the prior."""
    count, scale, noise = len(form.matrix), np.abs(values).max(initial=0), NOISE * tolerance
    if not scale:
        return Regression(np.arange(count), form.matrix, np.eye(count), form.sizes, form.errors), np.zeros(count + 1)
    to_tensors = linalg.solve_triangular(form.matrix, np.eye(count), lower=True).T
    metric = to_tensors @ np.linalg.qr(effects.reshape(count, -1).T, mode="r").T

    # The noise keeps points that are nearly alike from being played off against each other.
    columns = np.linalg.qr(np.vstack([values / np.sqrt(len(values)), noise * scale * np.eye(count)]), mode="r")
    points = _most_telling(columns, columns @ metric)
    directions, triangle = np.linalg.qr(columns[:, points])
    predictions = directions.T @ columns
    scores = linalg.solve_triangular(triangle.T, values[:, points].T, lower=True).T

    sizes = np.unique(np.geomspace(1, count, 24).round().astype(int))
    errors = np.array([np.abs(scores[:, size:] @ predictions[size:]).max() / scale for size in sizes])
    sketch = predictions @ metric @ np.random.default_rng(0).standard_normal((metric.shape[1], SKETCH))
    left = [np.linalg.norm(scores[:, size:] @ sketch[size:] / slack, axis=1).max() for size in (0, *sizes)]
    logarithms = np.log(np.minimum.accumulate(np.divide(left, max(left[0], 1e-300))).clip(noise**2))
    prior = np.append(np.exp(np.interp(np.arange(count), [0, *sizes], logarithms)), 0)
    return Regression(points, triangle.T, predictions @ to_tensors, sizes, errors), prior


def _most_telling(columns: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """All columns, each next one being that which explains most of what the earlier ones leave of the `targets`."""
    columns, targets, order = columns.copy(), targets.copy(), list[int]()
    for step in range(columns.shape[1]):
        if step % 16 == 0:  # afresh, since the updates lose digits
            products = columns.T @ targets
        gains = (products**2).sum(axis=1) / np.maximum((columns**2).sum(axis=0), 1e-300)
        gains[order] = -1
        order.append(int(gains.argmax()))
        direction = columns[:, order[-1]] / np.linalg.norm(columns[:, order[-1]])
        along, explained = direction @ columns, direction @ targets
        columns -= np.outer(direction, along)
        targets -= np.outer(direction, explained)
        products -= np.outer(along, explained)
    return np.array(order)
