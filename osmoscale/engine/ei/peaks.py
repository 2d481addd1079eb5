"""Peaks: the places where a check found an interpolant worst, from which its sketch grows."""

from functools import cache

import numpy as np

from osmoscale.engine.ei.greedy import HEAD_START

PEAK = np.dtype([("error", float), ("snapshot", np.int64), ("point", np.int64)])
NO_PEAKS = np.empty(0, dtype=PEAK)
KEPT_POINTS, KEPT_SNAPSHOTS = 600, 400


@cache
def landmarks(steps: int) -> np.ndarray:
    """At most 16 time steps: close together at the start, where solutions tend to change fastest, and then even."""
    bend = max(1, 0.4 * steps)
    marks = np.append(np.geomspace(1, bend, 11), np.linspace(bend, steps, 6))
    return np.unique(marks.round().astype(int)) - 1


def peaks_of(errors: np.ndarray, worst: np.ndarray, floor: float, snapshots: np.ndarray, sites: range) -> np.ndarray:
    """One for each snapshot whose `worst` is over `floor`, from a tile's `errors` (width × sites, snapshots)."""
    above = np.flatnonzero(worst > floor)
    is_highest = errors[:, above] >= (1 - HEAD_START) * worst[above]
    entry, place = np.divmod(is_highest.argmax(axis=0), len(sites))
    peaks = np.empty(len(above), dtype=PEAK)
    peaks["error"] = worst[above]
    peaks["snapshot"] = snapshots[above]
    peaks["point"] = (sites.start + sites.step * place) * (len(errors) // len(sites)) + entry
    return peaks


def in_worst_snapshots(peaks: np.ndarray, steps: int) -> np.ndarray:
    """At most one from each landmark of a trajectory to the next, since neighbouring steps tell the same."""
    trajectory, step = np.divmod(peaks["snapshot"], steps)
    stretch = np.searchsorted(landmarks(steps), step, side="right")
    return _worst_of_each(peaks, trajectory * (steps + 1) + stretch, KEPT_SNAPSHOTS)


def one_for_each_snapshot(peaks: np.ndarray) -> np.ndarray:
    return _worst_of_each(peaks, peaks["snapshot"], len(peaks))


def worst_peaks(peaks: np.ndarray, steps: int) -> np.ndarray:
    """Those at the worst points and in the worst snapshots. No other can be, whichever peaks join these."""
    return np.concatenate([_worst_of_each(peaks, peaks["point"], KEPT_POINTS), in_worst_snapshots(peaks, steps)])


def _worst_of_each(peaks: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """The highest peak of each of the `count` highest groups. Those that differ by round-off go by their places."""
    heights = np.floor(np.log(peaks["error"]) / HEAD_START)
    order = np.lexsort([peaks["point"], peaks["snapshot"], -heights])
    _, firsts = np.unique(groups[order], return_index=True)
    return peaks[order[np.sort(firsts)[:count]]]
