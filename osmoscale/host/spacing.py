"""Picking a few of many."""

import numpy as np


def evenly(count: int, most: int) -> np.ndarray:
    """At most so many of the indices below `count`, evenly spaced, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))
