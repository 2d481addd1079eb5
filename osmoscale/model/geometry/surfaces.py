"""The closed surfaces in an STL, PLY, OBJ or OFF file; or where they are not closed."""

from pathlib import Path
from typing import NoReturn

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from osmoscale.errors import InputError
from osmoscale.model.geometry.formats import read_cells
from osmoscale.model.geometry.topology import piece_of_each
from osmoscale.model.mesh import FACETS, Mesh, enclosed, format_point, unique_rows

SAME_POINT = 1e-9  # the grid on which vertices are merged, as a fraction of the surface's size


def read_surfaces(path: Path) -> list[Mesh]:
    """Return the separate closed surfaces in a file, each oriented outwards. The one that encloses most is first."""
    points, triangles = _merged(*_read_triangles(path))
    if len(triangles) < 4:
        _refuse(path, "encloses nothing. Export the whole surface.")
    _check_closed(path, points, triangles)

    piece = piece_of_each(triangles)
    if not piece.any():
        return [_outwards(points, triangles)]
    surfaces = []
    for index in range(piece.max() + 1):
        used_nodes, renumbered = np.unique(triangles[piece == index], return_inverse=True)
        surfaces.append(_outwards(points[used_nodes], renumbered.reshape(-1, 3)))
    return sorted(surfaces, key=lambda surface: -enclosed(surface)[0])


def _refuse(path: Path, reason: str) -> NoReturn:
    """Raise an `InputError` whose sentence goes on with the `reason`."""
    raise InputError(f"The outline in {path} {reason}")


def _read_triangles(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return a file's points (n, 3), and its faces as triangles (triangles, 3). A polygon is cut into a fan."""
    points, blocks = read_cells(path)
    fans = []
    for block in blocks:
        if block.dimension == 2:
            fans += [block.cells[:, [0, i, i + 1]] for i in range(1, block.cells.shape[1] - 1)]
    if not fans or points.shape[1] < 3 or not np.isfinite(points).all():
        _refuse(path, "has no faces, or lacks coordinates. Export the surface again, with triangles.")

    triangles = np.vstack(fans)
    if triangles.min() < 0 or triangles.max() >= len(points):
        _refuse(path, "has faces that name vertices it does not list. Export it again.")
    return points[:, :3], triangles


def _merged(points: np.ndarray, triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and triangles with equal vertices merged, since many files repeat a vertex for each face.

    Triangles that collapse by that are dropped.
    """
    corners = points[triangles.ravel()]
    resolution = SAME_POINT * np.ptp(corners, axis=0).max()
    on_grid = np.round((corners - corners.min(axis=0)) / (resolution or 1))
    _, first_copies, renumbered = np.unique(on_grid, axis=0, return_index=True, return_inverse=True)

    triangles = renumbered.reshape(-1, 3)
    has_three_vertices = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1)
    return corners[first_copies], triangles[has_three_vertices]


def _check_closed(path: Path, points: np.ndarray, triangles: np.ndarray) -> None:
    """Raise `InputError` unless each edge belongs to two triangles."""
    edges, edge_numbers = unique_rows(np.sort(_directed_edges(triangles), axis=1))
    face_counts = np.bincount(edge_numbers)

    def first_place(is_wrong: np.ndarray) -> str:
        return format_point(points[edges[is_wrong][0]].mean(axis=0), np.ptp(points, axis=0).max())

    if (face_counts == 1).any():
        _refuse(path, f"is open at {first_place(face_counts == 1)}. Fill its holes, in MeshLab, say.")
    if (face_counts > 2).any():
        _refuse(path, f"branches at {first_place(face_counts > 2)}. Repair it, in MeshLab, say.")


def _outwards(points: np.ndarray, triangles: np.ndarray) -> Mesh:
    """Return one closed surface, with all its triangles facing outwards."""
    triangles = _oriented_alike(triangles)
    volume, _ = enclosed(Mesh(points, triangles, is_membrane=True))
    return Mesh(points, triangles[:, ::-1] if volume < 0 else triangles, is_membrane=True)


def _oriented_alike(triangles: np.ndarray) -> np.ndarray:
    """Return the triangles of one closed surface, all oriented as the first.

    A graph has each of the n triangles twice, as i and flipped as n + i, and links the neighbours that agree. Its
    connected components are then the two sides of the surface.
    """
    n = len(triangles)
    edges = _directed_edges(triangles)
    _, edge_numbers = unique_rows(np.sort(edges, axis=1))
    one_edge, other_edge = np.argsort(edge_numbers, kind="stable").reshape(-1, 2).T  # the two rows of each edge
    one_face = one_edge // 3
    other_face = other_edge // 3
    disagree = edges[one_edge, 0] == edges[other_edge, 0]  # neighbours that agree run along their edge oppositely

    rows = np.append(one_face, one_face + n)
    columns = np.append(other_face + n * disagree, other_face + n * ~disagree)
    graph = sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape=(2 * n, 2 * n))
    _, side = connected_components(graph)
    is_as_first = side[:n] == side[0]
    return np.where(is_as_first[:, None], triangles, triangles[:, ::-1])


def _directed_edges(triangles: np.ndarray) -> np.ndarray:
    """Return the three edges of each triangle in turn, in its own direction: (3 × triangles, 2)."""
    return triangles[:, FACETS[3]].reshape(-1, 2)
