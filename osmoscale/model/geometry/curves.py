"""A traced x, y outline as a closed, simple curve; or where it is not one."""

from pathlib import Path

import numpy as np

from osmoscale.errors import InputError
from osmoscale.model.geometry.loops import OPEN_GAP
from osmoscale.model.geometry.nearness import meeting
from osmoscale.model.geometry.traces import Note
from osmoscale.model.mesh import Mesh, closed_curve, enclosed, format_point

SAME_POINT = 1e-9  # the distance within which points count as one, as a fraction of the outline's size


def simple_curve(points: np.ndarray, path: Path, note: Note) -> Mesh:
    """Return the closed curve through traced `points` (n, 2), anticlockwise from its leftmost point.

    Repeated points are removed, and a curve that meets itself is repaired if it can be. `note` is told of both.
    """
    size = np.ptp(points, axis=0).max()
    is_new = np.append(True, np.linalg.norm(np.diff(points, axis=0), axis=1) > SAME_POINT * size)
    changes = []
    if not is_new.all():
        changes.append(f"{np.count_nonzero(~is_new)} repeated point(s) removed")
    curve = _oriented(_closed(points[is_new], path))

    if meeting(curve):
        curve, repairs = _repaired(curve, path, size)
        changes += repairs

    if changes:
        note(f"The outline in {path.name} was repaired: {'; '.join(changes)}.")
    return curve


def _repaired(curve: Mesh, path: Path, size: float) -> tuple[Mesh, list[str]]:
    """Return a simple curve for one that meets itself, and what was changed, as clauses."""
    from osmoscale.model.geometry.repair import NoSingleCell, repaired  # which needs the extra "mesh"

    try:
        points, changes = repaired(curve.points)
        simple = _oriented(points)
        remaining = meeting(simple)
        if remaining is not None:
            raise NoSingleCell(remaining.verb, remaining.point)
    except NoSingleCell as error:
        verb, point = error.args
        raise InputError(
            f"The outline in {path} {verb} itself at {format_point(point, size)}. Trace one cell, once around."
        ) from None

    new_area, _ = enclosed(simple)
    old_area, _ = enclosed(curve)
    return simple, [*changes, f"the area changed by {abs(new_area / old_area - 1):.2%}"]


def _closed(points: np.ndarray, path: Path) -> np.ndarray:
    """Return the points without a last one that repeats the first. They must close, and enclose something."""
    size = np.ptp(points, axis=0).max()
    lengths = closed_curve(points).diameters()
    gap = lengths[-1]
    if gap <= SAME_POINT * size:
        points = points[:-1]
    elif len(points) > 2 and gap > OPEN_GAP * lengths[:-1].max():
        ends = f"{format_point(points[-1], size)} and {format_point(points[0], size)}"
        raise InputError(
            f"The outline in {path} is open between {ends}. "
            "Trace the rest; or repeat the first point at the end, for a straight side."
        )

    if len(points) < 3 or np.linalg.matrix_rank(points - points[0], SAME_POINT * size) < 2:
        raise InputError(
            f"The outline in {path} encloses nothing. Give at least three points that are not on one line."
        )
    return points


def _oriented(points: np.ndarray) -> Mesh:
    """Return the closed curve through the points, anticlockwise from the lowest of the leftmost."""
    area, _ = enclosed(closed_curve(points))
    if area < 0:
        points = points[::-1]

    # Rounded, so that round-off does not decide between points above each other.
    relative = np.round((points - points.min(axis=0)) / np.ptp(points, axis=0).max(), 7)
    leftmost = np.lexsort(relative.T[::-1])[0]
    return closed_curve(np.roll(points, -leftmost, axis=0))
