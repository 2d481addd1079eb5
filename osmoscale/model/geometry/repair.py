"""Making a simple polygon of a trace that meets itself, as tracers' outlines do where a cell is one pixel thin."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from osmoscale.host.extras import needs

with needs("mesh"):
    import shapely

NEAR = 2e-6  # of the outline's size: points and segments that are so close meet
# As shares of the area:
SMALL = 0.01  # loops and loose pixels that are dropped
LARGEST_BAY = 0.1  # that is filled when its mouth is shut
LARGEST_LOBE = 0.25  # that counts as a part of the cell when it hangs on by a point or a line


class Repaired(NamedTuple):
    points: np.ndarray
    changes: list[str]  # what was done, as clauses


class NoSingleCell(Exception):
    """With a verb for what the outline does to itself, and the point where."""


def repaired(points: np.ndarray) -> Repaired:
    """Of the closed polygon through `points` (n, 2), which meets itself."""
    size = np.ptp(points, axis=0).max()
    ring = _with_meeting_points(points, NEAR * size)
    linework = shapely.get_parts(shapely.node(shapely.linearrings(ring)))
    faces, bridges, spurs, _ = map(shapely.get_parts, shapely.polygonize_full(linework))
    if not len(faces):
        raise NoSingleCell("touches", ring[0])

    areas = shapely.area(faces)
    turns = np.array([_winding_number(ring, point) for point in _coordinates(shapely.point_on_surface(faces))])
    turns *= np.sign(turns[np.argmax(areas * (turns != 0))])
    body = shapely.union_all(faces[turns > 0])
    if body.is_empty:
        raise NoSingleCell("touches", ring[0])

    changes = [f"{len(spurs)} segment(s) of spurs removed"] if len(spurs) else []
    is_loop = (turns < 0) | (turns > 1)
    if areas[is_loop].sum() > SMALL * body.area:
        raise NoSingleCell("crosses", _junction(faces, np.argmax(areas * is_loop)))
    if is_loop.any():
        changes.append(f"{is_loop.sum()} small loop(s) removed")

    pieces = np.array(sorted(shapely.get_parts(body), key=shapely.area, reverse=True))
    loose = shapely.area(pieces[1:]).sum() / body.area
    if loose > LARGEST_LOBE:
        raise NoSingleCell("touches", _junction(pieces, 1))
    if loose > SMALL:
        pixel = max(np.linalg.norm(np.diff(points, axis=0), axis=1).min(), size / 1000)
        body = _joined(pieces, bridges, pixel / 4)
        changes.append(f"{len(pieces) - 1} piece(s) joined that hung on by a corner or a line")
    elif loose:
        changes.append(f"{len(pieces) - 1} small piece(s) removed that hung on by a corner or a line")

    largest = max(shapely.get_parts(body), key=shapely.area)
    cell = shapely.Polygon(largest.exterior)
    if cell.area - largest.area > LARGEST_BAY * largest.area:
        raise NoSingleCell("touches", _junction(faces, np.argmax(areas * (turns == 0))))
    if largest.interiors:
        changes.append(f"{len(largest.interiors)} shut bay(s) filled")
    return Repaired(_coordinates(cell)[:-1], changes or ["spurs removed"])


def _with_meeting_points(points: np.ndarray, near: float) -> np.ndarray:
    """With each point also put into the segments that it lies on, so that round-off leaves no slivers between them."""
    points = points.copy()
    for first, second in sorted(KDTree(points).query_pairs(near)):
        points[second] = points[first]

    segments = shapely.linestrings(np.stack([points, np.roll(points, -1, axis=0)], axis=1))
    point, segment = shapely.STRtree(segments).query(shapely.points(points), "dwithin", near)
    along = np.linalg.norm(points[point] - points[segment], axis=1)
    ring = points[point[np.lexsort([along, segment])]]
    return ring[(ring != np.roll(ring, 1, axis=0)).any(axis=1)]


def _winding_number(ring: np.ndarray, point: np.ndarray) -> int:
    rays = (ring - point) @ [1, 1j]
    return round(np.angle(np.roll(rays, -1) * rays.conj()).sum() / (2 * np.pi))


def _junction(faces: np.ndarray, index: Any) -> np.ndarray:
    """Where one of the `faces` meets the others, or comes nearest to them."""
    others = shapely.union_all(shapely.boundary(np.delete(faces, index))) if len(faces) > 1 else faces[index]
    return _coordinates(shapely.shortest_line(faces[index].exterior, others))[0]


def _joined(pieces: np.ndarray, bridges: np.ndarray, width: float) -> Any:
    """One polygon, in which the lines and corners between the `pieces` have a half `width`."""
    corners, counts = np.unique(np.vstack([_coordinates(each)[1:] for each in pieces]), axis=0, return_counts=True)
    links = [*bridges, *shapely.points(corners[counts > 1])]
    return shapely.union_all([*pieces, *shapely.buffer(links, width, quad_segs=2)])


def _coordinates(geometry: Any) -> np.ndarray:
    return shapely.get_coordinates(geometry)
