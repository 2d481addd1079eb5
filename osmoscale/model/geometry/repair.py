"""Making a simple polygon of a trace that meets itself, as tracers' outlines do where a cell is one pixel thin.

Such a trace cuts the plane into *faces*. Those that it winds around once are the cell; others are *loops*, or *bays*
whose mouth it has shut. Lines that bound no face are *bridges* between two, or *spurs* that end nowhere.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from osmoscale.host.extras import needs

with needs("mesh"):
    import shapely

NEAR = 2e-6  # points and segments that are so close meet, as a fraction of the outline's size

# As fractions of the cell's area:
MAX_DROPPED = 0.01  # loops and loose pixels that are dropped
MAX_BAY = 0.1  # bays that are filled
MAX_LOBE = 0.25  # pieces that count as a part of the cell when they hang on by a point or a line


class Repaired(NamedTuple):
    """A simple polygon, and how it was made of a trace."""

    points: np.ndarray  # (n, 2)
    changes: list[str]  # what was done, as clauses


class NoSingleCell(Exception):
    """The trace is beyond repair. The arguments are what it does to itself, "crosses" or "touches", and the point."""


def repaired(points: np.ndarray) -> Repaired:
    """Return a simple polygon for the closed one through `points` (n, 2), which meets itself.

    Raises `NoSingleCell` if that would change more than a little.
    """
    size = np.ptp(points, axis=0).max()
    ring = _with_meeting_points(points, NEAR * size)
    linework = shapely.get_parts(shapely.node(shapely.linearrings(ring)))
    faces, bridges, spurs, _ = map(shapely.get_parts, shapely.polygonize_full(linework))
    if not len(faces):
        raise NoSingleCell("touches", ring[0])

    windings = _windings(ring, faces)
    body = shapely.union_all(faces[windings > 0])
    if body.is_empty:
        raise NoSingleCell("touches", ring[0])

    changes = []
    if len(spurs):
        changes.append(f"{len(spurs)} segment(s) of spurs removed")

    # Loops are accepted only if they are small.
    areas = shapely.area(faces)
    is_loop = (windings < 0) | (windings > 1)
    if areas[is_loop].sum() > MAX_DROPPED * body.area:
        raise NoSingleCell("crosses", _junction(faces, np.argmax(areas * is_loop)))
    if is_loop.any():
        changes.append(f"{is_loop.sum()} small loop(s) removed")

    # Further pieces are joined to the largest, or dropped if they are small.
    pieces = np.array(sorted(shapely.get_parts(body), key=shapely.area, reverse=True))
    loose_fraction = shapely.area(pieces[1:]).sum() / body.area
    if loose_fraction > MAX_LOBE:
        raise NoSingleCell("touches", _junction(pieces, 1))
    if loose_fraction > MAX_DROPPED:
        shortest_segment = np.linalg.norm(np.diff(points, axis=0), axis=1).min()
        pixel = max(shortest_segment, size / 1000)
        body = _joined(pieces, bridges, half_width=pixel / 4)
        changes.append(f"{len(pieces) - 1} piece(s) joined that hung on by a corner or a line")
    elif loose_fraction:
        changes.append(f"{len(pieces) - 1} small piece(s) removed that hung on by a corner or a line")

    # Shut bays are holes in what is left, and are filled.
    largest = max(shapely.get_parts(body), key=shapely.area)
    cell = shapely.Polygon(largest.exterior)
    if cell.area - largest.area > MAX_BAY * largest.area:
        raise NoSingleCell("touches", _junction(faces, np.argmax(areas * (windings == 0))))
    if largest.interiors:
        changes.append(f"{len(largest.interiors)} shut bay(s) filled")

    return Repaired(shapely.get_coordinates(cell)[:-1], changes or ["spurs removed"])


def _with_meeting_points(points: np.ndarray, near: float) -> np.ndarray:
    """Return the closed polygon with each point also put into the segments that it lies on, to within `near`.

    So round-off leaves no slivers between them.
    """
    points = points.copy()
    for first, second in sorted(KDTree(points).query_pairs(near)):
        points[second] = points[first]

    # Segment i begins at point i. Each is replaced by all the points on it, in order.
    segments = shapely.linestrings(np.stack([points, np.roll(points, -1, axis=0)], axis=1))
    point_indices, segment_indices = shapely.STRtree(segments).query(shapely.points(points), "dwithin", near)
    along_segment = np.linalg.norm(points[point_indices] - points[segment_indices], axis=1)
    ring = points[point_indices[np.lexsort([along_segment, segment_indices])]]

    is_new = (ring != np.roll(ring, 1, axis=0)).any(axis=1)
    return ring[is_new]


def _windings(ring: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Return how often the `ring` winds around each face, counted positive for the largest that it winds around."""
    inner_points = shapely.get_coordinates(shapely.point_on_surface(faces))
    windings = np.array([_winding_number(ring, point) for point in inner_points])
    main_face = np.argmax(shapely.area(faces) * (windings != 0))
    return windings * np.sign(windings[main_face])


def _winding_number(ring: np.ndarray, point: np.ndarray) -> int:
    """Return how often a closed polygon winds anticlockwise around a `point`."""
    rays = (ring - point) @ [1, 1j]  # as complex numbers
    angles = np.angle(np.roll(rays, -1) * rays.conj())
    return round(angles.sum() / (2 * np.pi))


def _junction(faces: np.ndarray, index: Any) -> np.ndarray:
    """Return the point where one of the `faces` meets the others, or comes nearest to them."""
    face = faces[index]
    others = shapely.union_all(shapely.boundary(np.delete(faces, index))) if len(faces) > 1 else face
    return shapely.get_coordinates(shapely.shortest_line(face.exterior, others))[0]


def _joined(pieces: np.ndarray, bridges: np.ndarray, half_width: float) -> Any:
    """Return one polygon, in which the `bridges` and the corners that the `pieces` share are widened."""
    all_corners = np.vstack([shapely.get_coordinates(piece)[1:] for piece in pieces])
    corners, counts = np.unique(all_corners, axis=0, return_counts=True)
    links = [*bridges, *shapely.points(corners[counts > 1])]
    return shapely.union_all([*pieces, *shapely.buffer(links, half_width, quad_segs=2)])
