"""Taking the pixels out of an outline of unit size. Surface tension would otherwise act on every stair."""

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter1d

from osmoscale.model.mesh import FACETS, Mesh, closed_curve

PIXELS = 2.0  # the width of the Gaussian, for a staircase
SPACINGS = 0.3  # its width for other outlines that are finer than the mesh
CORNER = np.radians(25)
ROUGH = np.radians(30)  # between neighbouring faces
TAUBIN = 0.5, -0.53  # smooths, and then undoes the shrinking


def membrane(curve: Mesh, spacing: float) -> Mesh:
    """The boundary of the mesh: points about `spacing` apart. A coarse polygon keeps its corners."""
    points, lengths = curve.points, curve.diameters()
    width = max(PIXELS * _pixel(curve), SPACINGS * spacing if np.median(lengths) < spacing / 2 else 0)
    corners = np.flatnonzero(np.abs(_turns(points)) > CORNER)
    if width:
        count = int(8 * lengths.sum() / width)
        points, corners = _at(points, np.arange(count) * lengths.sum() / count), corners[:0]
        once = gaussian_filter1d(points, 8, axis=0, mode="wrap")
        points = 2 * once - gaussian_filter1d(once, 8, axis=0, mode="wrap")  # which undoes the shrinking

    along = np.append(0, np.cumsum(closed_curve(points).diameters()))
    starts = along[corners] if len(corners) else along[:1]
    sides = zip(starts, np.append(starts[1:], starts[0] + along[-1]))
    least = 1 if len(corners) > 2 else 4
    places = [np.linspace(a, b, max(least, round((b - a) / spacing)), endpoint=False) for a, b in sides]
    return closed_curve(_at(points, np.concatenate(places)))


def without_stairs(surface: Mesh, spacing: float) -> Mesh:
    """A surface with many small, sharp edges, as from voxels, smoothed by Taubin's method. Others stay."""
    points, cells = surface.points, surface.cells
    edges = cells[:, FACETS[3]].reshape(-1, 2)
    normals = np.cross(*surface.edge_vectors().transpose(2, 0, 1))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-300)
    one, other = np.lexsort(np.sort(edges, axis=1).T).reshape(-1, 2).T // 3
    is_sharp = (normals[one] * normals[other]).sum(axis=1) < np.cos(ROUGH)
    edge = np.median(surface.diameters())
    if is_sharp.mean() < 0.05 or edge > 0.3:
        return surface
    mean = sparse.csr_array((1 / np.bincount(edges[:, 0])[edges[:, 0]], tuple(edges.T)))
    for factor in TAUBIN * int(np.clip(10 * (spacing / edge) ** 2, 60, 1000)):
        points = points + factor * (mean @ points - points)
    return Mesh(points, cells, is_surface=True)


def _pixel(curve: Mesh) -> float:
    """The size of the pixels if the curve is a staircase on a grid, and otherwise 0."""
    moves = np.abs(curve.edge_vectors()[:, :, 0])
    sides = np.array([column[column > 1e-6].min() for column in moves.T])
    counts = moves / sides
    is_on_grid = (np.abs(counts - counts.round()) <= 0.05 + 0.02 * counts).all()
    is_staircase = len(moves) >= 20 and np.median(counts.max(axis=1)) <= 4 and sides.max() < 0.25
    return float(sides.max()) if is_on_grid and is_staircase else 0.0


def _turns(points: np.ndarray) -> np.ndarray:
    moves = (np.roll(points, -1, axis=0) - points) @ [1, 1j]
    return np.angle(moves / np.roll(moves, 1))


def _at(points: np.ndarray, places: np.ndarray) -> np.ndarray:
    """At those arc lengths of a closed polygon."""
    along = np.append(0, np.cumsum(closed_curve(points).diameters()))
    return np.column_stack([np.interp(places, along[:-1], column, period=along[-1]) for column in points.T])
