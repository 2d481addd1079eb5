"""Taking the pixels out of an outline of unit size. Surface tension would otherwise act on every stair."""

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter1d

from osmoscale.model.mesh import FACETS, Mesh, closed_curve

# Curves are smoothed by a Gaussian, whose standard deviation is called its width.
WIDTH_IN_PIXELS = 2.0  # for a staircase
WIDTH_IN_SPACINGS = 0.3  # of the mesh, for any outline that is finer than the mesh
SAMPLES_PER_WIDTH = 8
CORNER_ANGLE = np.radians(25)  # a polygon that turns by more has a corner there

# Surfaces are smoothed by Taubin's method, if they have many sharp edges and small faces.
SHARP_ANGLE = np.radians(30)  # between the normals of neighbouring faces
MIN_SHARP_FRACTION = 0.05  # of the edges
MAX_STAIR = 0.3  # the faces' median size, over the cell's radius
TAUBIN_FACTORS = (0.5, -0.53)  # the first smooths, and the second undoes the shrinking


def resampled(curve: Mesh, spacing: float) -> Mesh:
    """Return the boundary of the mesh in 2D: the `curve` with points about `spacing` apart.

    A staircase or a finely traced curve is smoothed first. A coarse polygon keeps its corners.
    """
    lengths = curve.diameters()
    width = WIDTH_IN_PIXELS * _pixel_size(curve)
    if np.median(lengths) < spacing / 2:
        width = max(width, WIDTH_IN_SPACINGS * spacing)

    if width:
        points = _smoothed(curve.points, lengths.sum(), width)
        corners = np.empty(0, dtype=int)
    else:
        points = curve.points
        corners = np.flatnonzero(np.abs(_turning_angles(points)) > CORNER_ANGLE)
    return closed_curve(_evenly_between(points, corners, spacing))


def without_stairs(surface: Mesh, spacing: float) -> Mesh:
    """Return a surface with many small, sharp edges, as from voxels, smoothed by Taubin's method. Others stay."""
    edges = surface.cells[:, FACETS[3]].reshape(-1, 2)  # three for each face, so each edge once in either direction
    face_size = np.median(surface.diameters())
    if _sharp_fraction(surface, edges) < MIN_SHARP_FRACTION or face_size > MAX_STAIR:
        return surface

    starts, ends = edges.T
    neighbour_mean = sparse.csr_array((1 / np.bincount(starts)[starts], (starts, ends)))
    # Like any diffusion, it needs rounds in proportion to the square of its reach.
    rounds = int(np.clip(10 * (spacing / face_size) ** 2, 60, 1000))
    points = surface.points
    for _ in range(rounds):
        for factor in TAUBIN_FACTORS:
            points = points + factor * (neighbour_mean @ points - points)
    return Mesh(points, surface.cells, is_membrane=True)


def _sharp_fraction(surface: Mesh, edges: np.ndarray) -> float:
    """Return the fraction of a closed surface's edges that are sharp. `edges` has the three of each face in turn."""
    sides = surface.edge_vectors()
    normals = np.cross(sides[:, :, 0], sides[:, :, 1])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-300)

    twins = np.lexsort(np.sort(edges, axis=1).T).reshape(-1, 2)  # the two rows of each edge
    one_face, other_face = twins.T // 3
    cosines = (normals[one_face] * normals[other_face]).sum(axis=1)
    return float((cosines < np.cos(SHARP_ANGLE)).mean())


def _pixel_size(curve: Mesh) -> float:
    """Return the size of the pixels if the curve is a staircase on a grid, and otherwise 0."""
    moves = np.abs(curve.edge_vectors()[:, :, 0])  # (segments, 2)
    pixel_sides = np.array([column[column > 1e-6].min() for column in moves.T])  # the shortest move along each axis
    in_pixels = moves / pixel_sides

    # The coordinates may be rounded, and so may the pixel's size, whose error adds up over a long move.
    is_on_grid = (np.abs(in_pixels - in_pixels.round()) <= 0.05 + 0.02 * in_pixels).all()
    # A polygon that is drawn on a grid has few segments, long ones, or "pixels" that are large beside the cell.
    is_staircase = len(moves) >= 20 and np.median(in_pixels.max(axis=1)) <= 4 and pixel_sides.max() < 0.25
    return float(pixel_sides.max()) if is_on_grid and is_staircase else 0.0


def _smoothed(points: np.ndarray, perimeter: float, width: float) -> np.ndarray:
    """Return close points along a polygon, after smoothing it by a Gaussian of that `width`."""
    count = int(SAMPLES_PER_WIDTH * perimeter / width)
    samples = _points_at(points, np.arange(count) * perimeter / count)
    once = gaussian_filter1d(samples, SAMPLES_PER_WIDTH, axis=0, mode="wrap")
    twice = gaussian_filter1d(once, SAMPLES_PER_WIDTH, axis=0, mode="wrap")
    return 2 * once - twice  # which undoes the shrinking


def _evenly_between(points: np.ndarray, corners: np.ndarray, spacing: float) -> np.ndarray:
    """Return points about `spacing` apart along a closed polygon. Among them are its points that `corners` indexes."""
    arc_lengths = _arc_lengths(points)
    starts = arc_lengths[corners] if len(corners) else arc_lengths[:1]
    ends = np.append(starts[1:], starts[0] + arc_lengths[-1])
    min_segments = 1 if len(corners) > 2 else 4  # of a side, so that the result encloses something

    sides = []
    for start, end in zip(starts, ends):
        segments = max(min_segments, round((end - start) / spacing))
        sides.append(np.linspace(start, end, segments, endpoint=False))
    return _points_at(points, np.concatenate(sides))


def _turning_angles(points: np.ndarray) -> np.ndarray:
    """Return the signed angle by which a closed polygon turns at each of its points."""
    moves = (np.roll(points, -1, axis=0) - points) @ [1, 1j]  # as complex numbers
    return np.angle(moves / np.roll(moves, 1))


def _arc_lengths(points: np.ndarray) -> np.ndarray:
    """Return the way along a closed polygon to each of its n points, and last its perimeter: (n + 1,)."""
    return np.append(0, np.cumsum(closed_curve(points).diameters()))


def _points_at(points: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Return the points at these `distances` along a closed polygon, (distances, 2)."""
    arc_lengths = _arc_lengths(points)
    perimeter = arc_lengths[-1]
    return np.column_stack([np.interp(distances, arc_lengths[:-1], column, period=perimeter) for column in points.T])
