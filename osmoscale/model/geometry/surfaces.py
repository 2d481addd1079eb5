"""The closed surfaces in an STL, PLY, OBJ or OFF file; or where they are not closed."""

from pathlib import Path
from typing import NoReturn

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from osmoscale.errors import InputError
from osmoscale.model.geometry.formats import read_cells
from osmoscale.model.geometry.topology import piece_of_each
from osmoscale.model.mesh import FACETS, Mesh, enclosed, place, unique_rows

SAME = 1e-9  # of the surface's size


def read_surfaces(path: Path) -> list[Mesh]:
    """Each oriented outwards, the one that encloses most first."""
    points, cells = _triangles(path)
    edges = cells[:, FACETS[3]].reshape(-1, 2)
    distinct, number = unique_rows(np.sort(edges, axis=1))
    counts = np.bincount(number)
    for wrong, reason in ((counts == 1, "is open at {}. Fill its holes"), (counts > 2, "branches at {}. Repair it")):
        if wrong.any():
            where = place(points[distinct[wrong][0]].mean(axis=0), np.ptp(points, axis=0).max())
            _refuse(path, f"{reason.format(where)}, in MeshLab, say.")

    piece = piece_of_each(cells)
    if not piece.any():
        return [_outwards(points, cells)]
    surfaces = []
    for index in range(piece.max() + 1):
        used, local = np.unique(cells[piece == index], return_inverse=True)
        surfaces.append(_outwards(points[used], local.reshape(-1, 3)))
    return sorted(surfaces, key=lambda surface: -enclosed(surface)[0])


def _refuse(path: Path, reason: str) -> NoReturn:
    raise InputError(f"The outline in {path} {reason}")


def _triangles(path: Path) -> tuple[np.ndarray, np.ndarray]:
    points, blocks = read_cells(path)
    fans = [b.cells[:, [0, i, i + 1]] for b in blocks if b.dimension == 2 for i in range(1, b.cells.shape[1] - 1)]
    if not fans or points.shape[1] < 3 or not np.isfinite(points).all():
        _refuse(path, "has no faces, or lacks coordinates. Export the surface again, with triangles.")
    cells, points = np.vstack(fans), points[:, :3]
    if cells.min() < 0 or cells.max() >= len(points):
        _refuse(path, "has faces that name vertices it does not list. Export it again.")

    # Many files repeat a vertex for each face.
    corners = points[cells.ravel()]
    grid = np.round((corners - corners.min(axis=0)) / (SAME * np.ptp(corners, axis=0).max() or 1))
    _, first, index = np.unique(grid, axis=0, return_index=True, return_inverse=True)
    cells = index.reshape(-1, 3)
    cells = cells[(cells != np.roll(cells, 1, axis=1)).all(axis=1)]
    if len(cells) < 4:
        _refuse(path, "encloses nothing. Export the whole surface.")
    return corners[first], cells


def _outwards(points: np.ndarray, cells: np.ndarray) -> Mesh:
    cells = _alike(cells)
    is_inverted = enclosed(Mesh(points, cells, is_surface=True))[0] < 0
    return Mesh(points, cells[:, ::-1] if is_inverted else cells, is_surface=True)


def _alike(cells: np.ndarray) -> np.ndarray:
    """All oriented as the first. Each face is taken twice, once flipped, and joined to the copies that agree."""
    edges = cells[:, FACETS[3]].reshape(-1, 2)
    _, number = unique_rows(np.sort(edges, axis=1))
    one, other = np.argsort(number, kind="stable").reshape(-1, 2).T
    count, disagree = len(cells), edges[one, 0] == edges[other, 0]
    rows = np.append(one // 3, one // 3 + count)
    columns = np.append(other // 3 + count * disagree, other // 3 + count * ~disagree)
    side = connected_components(sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape=(2 * count,) * 2))[1]
    return np.where((side[:count] == side[0])[:, None], cells, cells[:, ::-1])
