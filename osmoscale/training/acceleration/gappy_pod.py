"""Gappy POD: fewer points for an interpolated form, chosen on samples of its coefficient.

The large ROM knows a coefficient by its values at M points. Within one time window these values are closely related, so
a few of them predict all others by least squares. That comes much closer than interpolating with the same number.

The points are put in order by a greedy algorithm, which weighs an error in the coefficient by its effect on a time
step. A QR decomposition in that order then gives the least-squares predictions from the first m points, for every m at
once. They have the triangular shape of an interpolant, so the online phase treats them as one.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

from osmoscale.online.operators import ReducedForm

NOISE = 0.01  # of the tolerance: what the values at the points are taken to be off by
TIE = 1e-6  # gains this close, relative to the best, are equal; so round-off picks no point
MEASURED_SIZES = 24  # the most numbers of points at which the error is measured
REFRESH_EVERY = 16  # points, after which the greedy computes its products afresh, since the updates lose digits


class GappyPod(NamedTuple):
    """A `ReducedForm` in terms of the large ROM's. Like that, it is nested: its first m points make a smaller one."""

    points: np.ndarray  # (M,): the large form's points, the most telling first
    matrix: np.ndarray  # (M, M), lower triangular: the new basis at the `points`
    mixing: np.ndarray  # (M, M): row k combines the large form's tensors into that of the new basis vector k
    sizes: np.ndarray  # the numbers of points at which the error was measured
    errors: np.ndarray  # for each of the `sizes`, the largest error in a value, relative to the largest value


def gappy_pod(
    form: ReducedForm, values: np.ndarray, slack: np.ndarray, effects: np.ndarray, tolerance: float
) -> tuple[GappyPod, np.ndarray]:
    """Learn to predict a coefficient at all of its points from a few of them.

    Args:
        form: The large ROM's, with M points.
        values: Samples of the coefficient at those points, (n, M).
        slack: The factor by which each sample's error may be larger, (n, 1).
        effects: What each of the form's tensors does to a time step, (M, ...).
        tolerance: About the relative error that is aimed at.

    Returns:
        The gappy POD, and its truncation errors (M + 1,): for 0 to M points, the largest effect that they miss on a
        sample, relative to the largest effect of a sample.
    """
    count = len(form.matrix)
    scale = np.abs(values).max(initial=0)
    if not scale:  # the coefficient vanishes in this window
        unchanged = GappyPod(np.arange(count), form.matrix, np.eye(count), form.sizes, form.errors)
        return unchanged, np.zeros(count + 1)

    # A row of values times `to_tensors` weighs the form's tensors. Times `to_effect`, it has the norm of its effect.
    to_tensors = linalg.solve_triangular(form.matrix, np.eye(count), lower=True).T
    to_effect = to_tensors @ _compressed(effects.reshape(count, -1).T).T

    # Each point has a column of samples. The noise keeps nearly equal ones from being played off against each other.
    noise = NOISE * tolerance
    columns = _compressed(np.vstack([values / np.sqrt(len(values)), noise * scale * np.eye(count)]))
    points = _greedy_order(columns, columns @ to_effect)

    # The first m points predict the samples as `coordinates[:, :m] @ basis[:m]`.
    directions, triangle = np.linalg.qr(columns[:, points])
    basis = directions.T @ columns
    coordinates = linalg.solve_triangular(triangle.T, values[:, points].T, lower=True).T

    sizes = np.unique(np.geomspace(1, count, MEASURED_SIZES).round().astype(int))
    errors = _value_errors(coordinates, basis, sizes.tolist()) / scale
    truncation_errors = _effect_errors(coordinates / slack, basis @ to_effect, sizes.tolist(), floor=noise**2)
    return GappyPod(points, triangle.T / scale, basis @ to_tensors / scale, sizes, errors), truncation_errors


def _compressed(matrix: np.ndarray) -> np.ndarray:
    """Return a matrix with no more rows than columns, whose columns have the inner products of those of `matrix`."""
    return np.linalg.qr(matrix, mode="r")


def _greedy_order(columns: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the indices of all `columns`, each next one explaining most of what the earlier leave of the `targets`.

    This is Gram-Schmidt with pivoting: the direction of each chosen column is taken out of all columns and targets.
    """
    columns = columns.copy()
    targets = targets.copy()
    order: list[int] = []
    for step in range(columns.shape[1]):
        if step % REFRESH_EVERY == 0:
            products = columns.T @ targets

        gains = (products**2).sum(axis=1) / np.maximum((columns**2).sum(axis=0), 1e-300)
        gains[order] = -1
        best = int(np.argmax(gains >= (1 - TIE) * gains.max()))
        order.append(best)

        direction = columns[:, best] / np.linalg.norm(columns[:, best])
        in_columns = direction @ columns
        in_targets = direction @ targets
        columns -= np.outer(direction, in_columns)
        targets -= np.outer(direction, in_targets)
        products -= np.outer(in_columns, in_targets)
    return np.array(order)


def _value_errors(coordinates: np.ndarray, basis: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
    """Return for each of the `sizes` the largest entry that it leaves out of `coordinates @ basis`."""
    largest = [np.abs(residual).max() for residual in _residuals(coordinates, basis, sizes)]
    return np.array(largest[::-1])


def _effect_errors(coordinates: np.ndarray, basis: np.ndarray, sizes: Sequence[int], floor: float) -> np.ndarray:
    """Return for each size from 0 to M the largest norm that it leaves out of a row of `coordinates @ basis`.

    The norms are relative to that of size 0, and never grow with the size. They are measured at the `sizes`, and
    interpolated geometrically in between. None is below `floor`, but for the last, which is 0.
    """
    sizes = [0, *sizes]
    largest = [np.linalg.norm(residual, axis=1).max() for residual in _residuals(coordinates, basis, sizes)]
    largest.reverse()

    relative = np.divide(largest, max(largest[0], 1e-300))
    falling = np.minimum.accumulate(relative).clip(floor)
    interpolated = np.exp(np.interp(np.arange(len(basis)), sizes, np.log(falling)))
    return np.append(interpolated, 0)


def _residuals(coordinates: np.ndarray, basis: np.ndarray, sizes: Sequence[int]) -> Iterator[np.ndarray]:
    """Yield what each of the ascending `sizes` leaves out of `coordinates @ basis`, from the largest size down.

    It is the same array each time, which grows by the terms between one size and the next.
    """
    residual = np.zeros((len(coordinates), basis.shape[1]))
    for stop, start in pairwise([len(basis), *reversed(sizes)]):
        residual += coordinates[:, start:stop] @ basis[start:stop]
        yield residual
