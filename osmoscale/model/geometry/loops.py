"""Telling from the points alone whether a trace closes, and where one cell's loop ends and the next one's begins."""

from itertools import pairwise

import numpy as np

# Gaps between a trace's ends, in multiples of its longest segment:
OPEN_GAP = 3  # beyond this, one that no tracer leaves within an outline
CLOSED_GAP = 1.5  # up to this, one across which the trace surely closes
MIN_LOOP_POINTS = 12  # the ends of so many points do not come close by chance


def segment_lengths(points: np.ndarray) -> np.ndarray:
    """Return the distance from each of n points to the next, (n - 1,)."""
    return np.linalg.norm(np.diff(points, axis=0), axis=1)


def closes(points: np.ndarray, max_gap: float) -> bool:
    """Return whether a trace's ends are at most `max_gap` times its longest segment apart."""
    if len(points) < 3:
        return False
    return bool(np.linalg.norm(points[-1] - points[0]) <= max_gap * segment_lengths(points).max())


def separate_loops(points: np.ndarray, breaks: np.ndarray) -> list[np.ndarray] | None:
    """Return the points of each of several cells that follow each other, or None if they seem to be one cell's.

    Three ways to cut them are tried in turn: at the `breaks`, which index the points that come after an empty row; at
    returns to a loop's first point; and at long jumps. A way counts only if all its pieces close and lie apart.
    """
    ways = [(breaks, OPEN_GAP), (_ends_of_loops(points), 0), (_ends_of_jumps(points), CLOSED_GAP)]
    for cuts, max_gap in ways:
        pieces = np.split(points, cuts)
        if len(pieces) > 1 and all(closes(piece, max_gap) for piece in pieces) and _lie_apart(pieces):
            return pieces
    return None


def _ends_of_loops(points: np.ndarray) -> np.ndarray:
    """Return the index after each return to a loop's start, if the next segment is longer than any in the loop."""
    lengths = segment_lengths(points)
    cuts: list[int] = []
    start = 0
    while True:
        returns = start + np.flatnonzero((points[start:-1] == points[start]).all(axis=1))
        ends = [end for end in returns if end > start + 2 and lengths[end] > lengths[start:end].max()]
        if not ends:
            return np.array(cuts, dtype=int)
        start = int(ends[0]) + 1
        cuts.append(start)


def _ends_of_jumps(points: np.ndarray) -> np.ndarray:
    """Return the index of the point after each segment that is far longer than the usual ones."""
    lengths = segment_lengths(points)
    ranked = np.sort(lengths[lengths > 0])
    longer_half = ranked[len(ranked) // 2 :]
    is_leap = longer_half[1:] > OPEN_GAP * longer_half[:-1]
    if not is_leap.any():
        return np.empty(0, dtype=int)
    longest_usual = longer_half[is_leap.argmax()]
    return np.flatnonzero(lengths > longest_usual) + 1


def _lie_apart(pieces: list[np.ndarray]) -> bool:
    """Return whether the pieces are cells of their own, and not stretches of one outline with empty rows in it."""
    if all(_is_surely_a_loop(piece) for piece in pieces):
        return True
    gaps = [np.linalg.norm(second[0] - first[-1]) for first, second in pairwise(pieces)]
    longest_segments = [segment_lengths(piece).max() for piece in pieces]
    return bool(np.median(gaps) > CLOSED_GAP * np.median(longest_segments))


def _is_surely_a_loop(points: np.ndarray) -> bool:
    """Return whether a trace ends at its first point, or has many points and ends next to it."""
    if (points[0] == points[-1]).all():
        return True
    return len(points) >= MIN_LOOP_POINTS and closes(points, CLOSED_GAP)
