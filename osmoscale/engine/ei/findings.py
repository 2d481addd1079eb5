"""What a check is asked to measure of one function's interpolant, and what it finds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from osmoscale.engine.ei.greedy import Picks
from osmoscale.engine.ei.peaks import NO_PEAKS, one_for_each_snapshot, worst_peaks

# The textbook's basis vectors are at most 1, but these are so only on their sketch. A taller one is reported.
TALL = 2


class Trial(NamedTuple):
    """An interpolant to be checked.

    Attributes:
        picks: The interpolant.
        sizes: The ascending numbers of its first picks at which to measure the error. The last is that of all.
        floor: The absolute error over which a place counts as a peak.
    """

    picks: Picks
    sizes: list[int]
    floor: float


class Finding(NamedTuple):
    """What a check, or a part of one, has found of a trial's errors and of its basis.

    Attributes:
        errors: The largest absolute error at each of the trial's sizes.
        peaks: Where the whole interpolant's errors are largest.
        basis_peaks: The peak of each basis vector that exceeds `TALL`. Its "error" is the vector's absolute value
            there, and its "snapshot" the vector's number.
        squared_norms: (M,), each basis vector's sum of squares; or 0.0, if no basis was looked at.
    """

    errors: np.ndarray
    peaks: np.ndarray = NO_PEAKS
    basis_peaks: np.ndarray = NO_PEAKS
    squared_norms: np.ndarray | float = 0.0

    @classmethod
    def merged(cls, parts: Sequence["Finding"], steps: int) -> "Finding":
        """Join the findings of several parts of a check, whose trajectories have so many `steps`."""
        return cls(
            errors=np.max([part.errors for part in parts], axis=0),
            peaks=worst_peaks(np.concatenate([part.peaks for part in parts]), steps),
            basis_peaks=one_for_each_snapshot(np.concatenate([part.basis_peaks for part in parts])),
            squared_norms=sum(part.squared_norms for part in parts),
        )
