"""Reading a user's mesh file into a clean mesh, or saying why it cannot serve."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

import numpy as np
from scipy.spatial import KDTree

from osmoscale.errors import InputError, OsmoscaleWarning
from osmoscale.model.geometry.formats import Block, read_cells
from osmoscale.model.geometry.nearness import crossing, touching
from osmoscale.model.geometry.topology import piece_of_each, through_holes
from osmoscale.model.mesh import Mesh, enclosed, oriented, place

TABLES = (".csv", ".tsv", ".txt")
SLIT = 0.01  # of a facet's size: a gap that no one means
SIMPLICES = {2: ("triangle", "triangle6"), 3: ("tetra", "tetra10")}


class _Unusable(Exception):
    pass


def read_mesh(path: Path) -> Mesh:
    """The file's triangles or tetrahedra, on its used nodes in their order."""
    if not path.is_file():
        raise InputError(f"The mesh file {str(path)!r} does not exist. Check mesh.file, and write it with /.")
    if path.suffix.lower() in TABLES:
        raise InputError(
            f"{path} is a table, not a mesh. For the x, y outline of a cell, use mesh.outline, which meshes it."
        )
    try:
        mesh = _simplices(*read_cells(path), path)
        _check(mesh)
    except _Unusable as reason:
        raise InputError(f"The mesh in {path} {reason}") from None
    for hole in _holes(mesh):
        message = f"The mesh in {path} has {hole} counts as membrane. Fill it unless you mean that."
        warnings.warn(message, OsmoscaleWarning, stacklevel=1)
    return mesh


def _holes(mesh: Mesh) -> Iterator[str]:
    """Each kind that it has, as the beginning of a clause."""
    boundary = mesh.boundary
    piece = piece_of_each(boundary.cells)
    if piece.any():
        walls = [replace(boundary, cells=boundary.cells[piece == index]) for index in range(piece.max() + 1)]
        inner = min(walls, key=lambda wall: enclosed(wall)[0])  # which faces inwards
        where = place(inner.points[inner.cells[0, 0]], mesh.equivalent_radius)
        yield f"a hole at {where}, whose rim" if mesh.dimension == 2 else f"a cavity at {where}, whose wall"
    if through_holes(boundary):
        yield "a through-hole, whose wall"


def _refuse(reason: str) -> NoReturn:
    raise _Unusable(reason)


def _simplices(points: np.ndarray, blocks: list[Block], path: Path) -> Mesh:
    dimension = max((block.dimension for block in blocks), default=0)
    if dimension < 2:
        _refuse("has no triangles or tetrahedra. Mesh the interior; in Gmsh, also put it in a physical group.")
    blocks = [block for block in blocks if block.dimension == dimension]
    if others := sorted({block.kind for block in blocks} - set(SIMPLICES[dimension])):
        kinds = ", ".join(others).replace("quad", "quadrilateral")
        _refuse(f"has {kinds} cells. Mesh it with triangles or tetrahedra alone.")
    if any(block.cells.shape[1] > dimension + 1 for block in blocks):
        message = f"Only the vertices of the second-order cells in {path} are used."
        warnings.warn(message, OsmoscaleWarning, stacklevel=1)
    cells = np.vstack([block.cells[:, : dimension + 1] for block in blocks])
    if cells.min() < 0 or cells.max() >= len(points):
        _refuse("has cells that name nodes it does not list. Export it again.")
    # Gmsh 2.2 repeats a cell for each physical group that it belongs to.
    cells = cells[np.sort(np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1])]
    used, index = np.unique(cells, return_inverse=True)
    points, cells = points[used], index.reshape(cells.shape)
    if not np.isfinite(points).all() or points.shape[1] < dimension:
        _refuse("has missing or non-finite coordinates. Export it again.")
    if points.shape[1] > dimension and np.ptp(points[:, 2]) > 1e-9 * np.ptp(points, axis=0).max():
        if (Mesh(points[:, :2], cells).facets()[1] > 1).all():
            _refuse("is only a closed surface. Give it as mesh.outline, in an STL, PLY or OBJ file, or fill it.")
        _refuse("is a surface that is not planar, or not in the x-y plane. Put it at z = 0, or mesh a volume.")
    return oriented(np.ascontiguousarray(points[:, :dimension]), cells)


def _check(mesh: Mesh) -> None:
    size = np.ptp(mesh.points, axis=0).max()

    def near(nodes: np.ndarray) -> str:
        return place(mesh.points[nodes].mean(axis=0), size)

    doubled = KDTree(mesh.points).query_pairs(1e-10 * size, output_type="ndarray")
    if len(doubled):
        _refuse(f"has doubled nodes, as at {near(doubled[0])}. Merge them (in Gmsh: Coherence Mesh).")
    flat = np.linalg.det(mesh.edge_vectors()) <= 1e-10 * mesh.diameters() ** mesh.dimension
    if flat.any():
        _refuse(f"has {flat.sum()} flat (degenerate) cell(s), as near {near(mesh.cells[flat][0])}. Mesh it again.")
    facets, count = mesh.facets()
    # Two cells on opposite sides of a facet give it opposite orientations.
    pairs = [(i, j) for j in range(mesh.dimension) for i in range(j)]
    parity = sum(facets[:, i] > facets[:, j] for i, j in pairs) % 2
    _, first, same = np.unique(np.c_[np.sort(facets, axis=1), parity], axis=0, return_index=True, return_counts=True)
    if same.max() > 1 or count.max() > 2:
        _refuse(f"has overlapping cells near {near(facets[first[same.argmax()]])}. Mesh it again.")
    if (point := touching(mesh.boundary, SLIT)) is not None:
        _refuse(
            f"is not conforming at {place(point, size)}: a hanging node, or faces that do not match, leave a slit "
            "that would count as membrane. Mesh it in one piece, and refine it without hanging nodes."
        )
    piece = piece_of_each(mesh.cells)
    if piece.any():
        smallest = near(mesh.cells[piece == np.bincount(piece).argmin()][0])
        _refuse(f"falls into {piece.max() + 1} separate pieces, the smallest near {smallest}. Keep one cell per mesh.")
    if found := crossing(mesh.boundary):
        _refuse(f"has overlapping cells near {place(found.point, size)}. Mesh it again.")
