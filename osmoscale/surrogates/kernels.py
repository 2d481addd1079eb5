"""Matérn and Gaussian kernels on the unit cube, with a length scale for each parameter."""

import numpy as np

KINDS = ("matern 3/2", "matern 5/2", "gaussian")  # from the roughest to the smoothest


def squared_distances(points: np.ndarray, centres: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return the squared distances (points, centres), with each axis measured in its own length.

    They are summed from differences, since |x|² + |y|² - 2 x·y loses close pairs to round-off.
    """
    squares = np.zeros((len(points), len(centres)))
    for x, y in zip((points / lengths).T, (centres / lengths).T):
        squares += np.subtract.outer(x, y) ** 2
    return squares


def kernel(kind: str, squares: np.ndarray) -> np.ndarray:
    """Return the kernel of that `kind` at the squared distances `squares`. It is 1 at distance zero."""
    if kind == "gaussian":
        return np.exp(-squares / 2)
    if kind == "matern 5/2":
        r = np.sqrt(5 * squares)
        return (1 + r + r**2 / 3) * np.exp(-r)
    r = np.sqrt(3 * squares)
    return (1 + r) * np.exp(-r)


def kernel_slope(kind: str, squares: np.ndarray) -> np.ndarray:
    """Return the derivative of `kernel` by the squared distance."""
    if kind == "gaussian":
        return -np.exp(-squares / 2) / 2
    if kind == "matern 5/2":
        r = np.sqrt(5 * squares)
        return -5 / 6 * (1 + r) * np.exp(-r)
    return -3 / 2 * np.exp(-np.sqrt(3 * squares))
