"""Comparing users' numbers with a model's, when they may have been stored in single precision."""

import numpy as np
from numpy.typing import ArrayLike

SINGLE_PRECISION = 2e-7  # relative; also allows for its shortest decimals, as a file would hold them
AROUND_ZERO = 1e-9  # of a range's width, for an end at zero
LARGEST_SLACK = 1e-3  # of a range's width, since single precision cannot resolve a very narrow one


def is_same(values: ArrayLike, wanted: float) -> np.ndarray:
    """Tell for each of `values` whether it equals `wanted`, up to rounding."""
    return np.isclose(values, wanted, rtol=SINGLE_PRECISION, atol=0)


def is_between(values: np.ndarray, low: np.ndarray | float, high: np.ndarray | float) -> np.ndarray:
    """Tell for each of `values` whether it lies between `low` and `high`, up to rounding. NaN does not."""
    width = high - low
    return (values >= low - _slack(low, width)) & (values <= high + _slack(high, width))


def _slack(end: np.ndarray | float, width: np.ndarray | float) -> np.ndarray:
    """Return how far a value may lie beyond one `end` of a range of that `width`."""
    slack = np.where(end == 0, AROUND_ZERO * width, SINGLE_PRECISION * np.abs(end))
    return np.where(width > 0, np.minimum(slack, LARGEST_SLACK * width), slack)
