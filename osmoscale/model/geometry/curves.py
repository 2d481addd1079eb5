"""A traced x, y outline as a closed, simple curve; or where it is not one."""

from pathlib import Path

import numpy as np

from osmoscale.errors import InputError
from osmoscale.model.geometry.nearness import meeting
from osmoscale.model.geometry.traces import OPEN, Note
from osmoscale.model.mesh import Mesh, closed_curve, enclosed, place

SAME = 1e-9  # of the outline's size


def simple_curve(points: np.ndarray, path: Path, note: Note) -> Mesh:
    """Oriented outwards, with its segments in order from its leftmost point."""
    size = np.ptp(points, axis=0).max()
    is_new = np.append(True, np.linalg.norm(np.diff(points, axis=0), axis=1) > SAME * size)
    changes = [] if is_new.all() else [f"{np.count_nonzero(~is_new)} repeated point(s) removed"]
    curve = _oriented(_closed(points[is_new], path))

    if meeting(curve):
        from osmoscale.model.geometry.repair import NoSingleCell, repaired

        try:
            points, more = repaired(curve.points)
            mended = _oriented(points)
            if found := meeting(mended):
                raise NoSingleCell(*found)
        except NoSingleCell as error:
            verb, point = error.args
            raise InputError(
                f"The outline in {path} {verb} itself at {place(point, size)}. Trace one cell, once around."
            ) from None
        change = abs(enclosed(mended)[0] / enclosed(curve)[0] - 1)
        changes += [*more, f"the area changed by {change:.2%}"]
        curve = mended

    if changes:
        note(f"The outline in {path.name} was repaired: {'; '.join(changes)}.")
    return curve


def _closed(points: np.ndarray, path: Path) -> np.ndarray:
    """Without a last point that repeats the first."""
    size = np.ptp(points, axis=0).max()
    lengths = closed_curve(points).diameters()
    if lengths[-1] <= SAME * size:
        points = points[:-1]
    elif len(points) > 2 and lengths[-1] > OPEN * lengths[:-1].max():
        raise InputError(
            f"The outline in {path} is open between {place(points[-1], size)} and {place(points[0], size)}. "
            "Trace the rest; or repeat the first point at the end, for a straight side."
        )
    if len(points) < 3 or np.linalg.matrix_rank(points - points[0], SAME * size) < 2:
        raise InputError(
            f"The outline in {path} encloses nothing. Give at least three points that are not on one line."
        )
    return points


def _oriented(points: np.ndarray) -> Mesh:
    if enclosed(closed_curve(points))[0] < 0:
        points = points[::-1]
    relative = (points - points.min(axis=0)) / np.ptp(points, axis=0).max()
    leftmost = np.lexsort(np.round(relative, 7).T[::-1])[0]
    return closed_curve(np.roll(points, -leftmost, axis=0))
