"""Peaks: the places where a check found an interpolant worst, from which its sketch grows."""

from functools import cache

import numpy as np

from osmoscale.engine.ei.greedy import HEAD_START

PEAK = np.dtype([("error", float), ("snapshot", np.int64), ("point", np.int64)])
NO_PEAKS = np.empty(0, dtype=PEAK)

# A check keeps the peaks at so many of the worst points, and those in so many of the worst snapshots.
KEPT_POINTS = 600
KEPT_SNAPSHOTS = 400


@cache
def landmarks(steps: int) -> np.ndarray:
    """Return at most 16 time steps that cut a trajectory into stretches, within which the steps are much alike.

    They lie close together in the first 40 %, where solutions tend to change fastest, and evenly after that.
    """
    bend = max(1, 0.4 * steps)
    counted_from_one = np.append(np.geomspace(1, bend, 11), np.linspace(bend, steps, 6))
    return np.unique(counted_from_one.round().astype(int)) - 1


def peaks_of(errors: np.ndarray, worst: np.ndarray, floor: float, snapshots: np.ndarray, sites: range) -> np.ndarray:
    """Return a peak for each of the `snapshots` whose error on a tile of `sites` is over `floor`.

    `errors` is (width × sites, snapshots), and `worst` holds the largest of each column.
    """
    above = np.flatnonzero(worst > floor)
    is_highest = errors[:, above] >= (1 - HEAD_START) * worst[above]  # of those that tie, the first wins
    entry, place = np.divmod(is_highest.argmax(axis=0), len(sites))
    site = sites.start + sites.step * place
    width = len(errors) // len(sites)

    peaks = np.empty(len(above), dtype=PEAK)
    peaks["error"] = worst[above]
    peaks["snapshot"] = snapshots[above]
    peaks["point"] = site * width + entry
    return peaks


def in_worst_snapshots(peaks: np.ndarray, steps: int) -> np.ndarray:
    """Return the peaks of the worst snapshots, of trajectories with so many `steps`.

    Neighbouring steps tell the same, so there is at most one from each landmark of a trajectory to the next.
    """
    trajectory, step = np.divmod(peaks["snapshot"], steps)
    stretch = np.searchsorted(landmarks(steps), step, side="right")
    return _worst_of_each(peaks, trajectory * (steps + 1) + stretch, KEPT_SNAPSHOTS)


def one_for_each_snapshot(peaks: np.ndarray) -> np.ndarray:
    """Return the highest peak of each snapshot that has any."""
    return _worst_of_each(peaks, peaks["snapshot"], len(peaks))


def worst_peaks(peaks: np.ndarray, steps: int) -> np.ndarray:
    """Return the peaks at the worst points and in the worst snapshots.

    None of the others can be among the worst, whichever peaks join these. So parts can be thinned before they merge.
    """
    at_worst_points = _worst_of_each(peaks, peaks["point"], KEPT_POINTS)
    return np.concatenate([at_worst_points, in_worst_snapshots(peaks, steps)])


def _worst_of_each(peaks: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """Return the highest peak of each of the `count` highest groups. `groups` has a number for each peak."""
    # Errors are compared in steps of HEAD_START, so that those which differ by round-off go by their places.
    heights = np.floor(np.log(peaks["error"]) / HEAD_START)
    highest_first = np.lexsort([peaks["point"], peaks["snapshot"], -heights])
    _, first_of_group = np.unique(groups[highest_first], return_index=True)
    return peaks[highest_first[np.sort(first_of_group)[:count]]]
