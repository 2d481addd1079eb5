"""Spacing points: over indices, and over ranges."""

import numpy as np


def even_indices(count: int, max_count: int) -> np.ndarray:
    """Return at most `max_count` of the indices below `count`, evenly spaced from the first to the last."""
    return np.unique(np.linspace(0, count - 1, max_count).round().astype(int))


def in_box(points: np.ndarray, box: np.ndarray, is_log: np.ndarray) -> np.ndarray:
    """Map `points` (..., axes) from the unit cube to `box` (axes, 2).

    The scale is logarithmic along the axes in the mask `is_log`, and linear along the rest. Both are exact at the ends.
    """
    low, high = box.T
    table = (1 - points) * low + points * high
    table[..., is_log] = low[is_log] ** (1 - points[..., is_log]) * high[is_log] ** points[..., is_log]
    return table
