"""Fewer points for an interpolated form, chosen on samples of its coefficient.

The large ROM knows a coefficient by its values at M points. A few of them predict all others by
least squares, which comes much closer than interpolating with the same number.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from osmoscale.online.operators import ReducedForm

NOISE = 0.01  # of the tolerance: what the values at the points are taken to be off by
TIE = 1e-6  # gains this close are equal, so that round-off picks no point


class Regression(NamedTuple):
    """A `ReducedForm` in terms of the large one. Like that, it is nested."""

    points: np.ndarray  # (m,), among the large form's
    matrix: np.ndarray  # (m, m), lower triangular
    mixing: np.ndarray  # (m, M), of the large form's tensors
    sizes: np.ndarray
    errors: np.ndarray


def regress(
    form: ReducedForm, values: np.ndarray, slack: np.ndarray, effects: np.ndarray, tolerance: float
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
    errors = np.array([np.abs(rest).max() / scale for rest in _rests(scores, predictions, sizes)])[::-1]
    left = [np.linalg.norm(rest, axis=1).max() for rest in _rests(scores / slack, predictions @ metric, [0, *sizes])]
    logarithms = np.log(np.minimum.accumulate(np.divide(left[::-1], max(left[-1], 1e-300))).clip(noise**2))
    prior = np.append(np.exp(np.interp(np.arange(count), [0, *sizes], logarithms)), 0)
    return Regression(points, triangle.T / scale, predictions @ to_tensors / scale, sizes, errors), prior


def _rests(scores: np.ndarray, predictions: np.ndarray, sizes: Any) -> Iterator[np.ndarray]:
    """What each of the `sizes` leaves out of `scores @ predictions`, from the largest down."""
    rest = np.zeros((len(scores), predictions.shape[1]))
    for stop, start in pairwise([len(predictions), *sizes[::-1]]):
        rest += scores[:, start:stop] @ predictions[start:stop]
        yield rest


def _most_telling(columns: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """All columns, each next one being that which explains most of what the earlier ones leave of the `targets`."""
    columns, targets, order = columns.copy(), targets.copy(), list[int]()
    for step in range(columns.shape[1]):
        if step % 16 == 0:  # afresh, since the updates lose digits
            products = columns.T @ targets
        gains = (products**2).sum(axis=1) / np.maximum((columns**2).sum(axis=0), 1e-300)
        gains[order] = -1
        order.append(int(np.argmax(gains >= (1 - TIE) * gains.max())))
        direction = columns[:, order[-1]] / np.linalg.norm(columns[:, order[-1]])
        along, explained = direction @ columns, direction @ targets
        columns -= np.outer(direction, along)
        targets -= np.outer(direction, explained)
        products -= np.outer(along, explained)
    return np.array(order)
