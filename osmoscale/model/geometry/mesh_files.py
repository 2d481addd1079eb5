"""Reading a user's mesh file into a clean mesh, or saying why it cannot serve."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from osmoscale.errors import InputError, OsmoscaleWarning
from osmoscale.model.geometry.formats import Block, read_cells
from osmoscale.model.geometry.nearness import crossing, touching
from osmoscale.model.geometry.topology import piece_of_each, through_holes
from osmoscale.model.mesh import Mesh, enclosed, format_point, oriented

TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
SIMPLICES = {2: ("triangle", "triangle6"), 3: ("tetra", "tetra10")}  # meshio's names, by dimension
SAME_NODE = 1e-10  # the distance within which two nodes are one, as a fraction of the mesh's size
PLANAR = 1e-9  # by how much z may vary in a plane mesh, likewise
FLAT_CELL = 1e-10  # the determinant of a degenerate cell's edges, as a fraction of hᵈ
SLIT = 0.01  # a gap that no one means, as a fraction of a facet's size


class _Unusable(Exception):
    """The mesh cannot serve. The message goes on from "The mesh in (its file)"."""


def read_mesh(path: Path) -> Mesh:
    """Return the file's triangles or tetrahedra as a mesh of degree 1, on its used nodes in their order.

    Raises `InputError` unless they form one conforming piece, and warns of holes.
    """
    if not path.is_file():
        raise InputError(f"The mesh file {str(path)!r} does not exist. Check mesh.file, and write it with /.")
    if path.suffix.lower() in TABLE_SUFFIXES:
        raise InputError(
            f"{path} is a table, not a mesh. For the x, y outline of a cell, use mesh.outline, which meshes it."
        )

    try:
        mesh = _unchecked_mesh(path)
        _check(mesh)
    except _Unusable as reason:
        raise InputError(f"The mesh in {path} {reason}") from None

    for hole in _holes(mesh):
        message = f"The mesh in {path} has {hole} counts as membrane. Fill it unless you mean that."
        warnings.warn(message, OsmoscaleWarning, stacklevel=1)
    return mesh


def _simplices(blocks: list[Block], path: Path) -> np.ndarray:
    """Return the vertices of the cells of the highest dimension, (cells, d + 1). All of those must be simplices."""
    dimension = max((block.dimension for block in blocks), default=0)
    if dimension < 2:
        raise _Unusable("has no triangles or tetrahedra. Mesh the interior; in Gmsh, also put it in a physical group.")
    blocks = [block for block in blocks if block.dimension == dimension]

    other_kinds = sorted({block.kind for block in blocks} - set(SIMPLICES[dimension]))
    if other_kinds:
        kinds = ", ".join(other_kinds).replace("quad", "quadrilateral")
        raise _Unusable(f"has {kinds} cells. Mesh it with triangles or tetrahedra alone.")
    if any(block.cells.shape[1] > dimension + 1 for block in blocks):
        message = f"Only the vertices of the second-order cells in {path} are used."
        warnings.warn(message, OsmoscaleWarning, stacklevel=1)
    return np.vstack([block.cells[:, : dimension + 1] for block in blocks])


def _unchecked_mesh(path: Path) -> Mesh:
    """Return the oriented mesh of a file's simplices, without repeated cells, unused nodes or a constant z."""
    points, blocks = read_cells(path)
    cells = _simplices(blocks, path)
    dimension = cells.shape[1] - 1
    if cells.min() < 0 or cells.max() >= len(points):
        raise _Unusable("has cells that name nodes it does not list. Export it again.")

    # Gmsh 2.2 repeats a cell for each physical group that it belongs to.
    _, first_copies = np.unique(np.sort(cells, axis=1), axis=0, return_index=True)
    cells = cells[np.sort(first_copies)]
    used_nodes, renumbered = np.unique(cells, return_inverse=True)
    points = points[used_nodes]
    cells = renumbered.reshape(cells.shape)

    if not np.isfinite(points).all() or points.shape[1] < dimension:
        raise _Unusable("has missing or non-finite coordinates. Export it again.")
    if points.shape[1] > dimension:
        _check_planar(points, cells)
    return oriented(np.ascontiguousarray(points[:, :dimension]), cells)


def _check_planar(points: np.ndarray, triangles: np.ndarray) -> None:
    """Raise `_Unusable` unless triangles with three coordinates all have the same z."""
    if np.ptp(points[:, 2]) <= PLANAR * np.ptp(points, axis=0).max():
        return
    _, cell_counts = Mesh(points[:, :2], triangles).facets()
    if (cell_counts > 1).all():
        raise _Unusable("is only a closed surface. Give it as mesh.outline, in an STL, PLY or OBJ file, or fill it.")
    raise _Unusable("is a surface that is not planar, or not in the x-y plane. Put it at z = 0, or mesh a volume.")


def _check(mesh: Mesh) -> None:
    """Raise `_Unusable` unless the cells are sound, and form one conforming piece that does not overlap itself."""
    size = np.ptp(mesh.points, axis=0).max()

    def near(nodes: np.ndarray) -> str:
        return format_point(mesh.points[nodes].mean(axis=0), size)

    doubled = KDTree(mesh.points).query_pairs(SAME_NODE * size, output_type="ndarray")
    if len(doubled):
        raise _Unusable(f"has doubled nodes, as at {near(doubled[0])}. Merge them (in Gmsh: Coherence Mesh).")

    is_flat = np.linalg.det(mesh.edge_vectors()) <= FLAT_CELL * mesh.diameters() ** mesh.dimension
    if is_flat.any():
        where = near(mesh.cells[is_flat][0])
        raise _Unusable(f"has {is_flat.sum()} flat (degenerate) cell(s), as near {where}. Mesh it again.")

    facet = _facet_of_overlap(mesh)
    if facet is not None:
        raise _Unusable(f"has overlapping cells near {near(facet)}. Mesh it again.")

    slit = touching(mesh.boundary, SLIT)
    if slit is not None:
        raise _Unusable(
            f"is not conforming at {format_point(slit, size)}: a hanging node, or faces that do not match, leave a "
            "slit that would count as membrane. Mesh it in one piece, and refine it without hanging nodes."
        )

    piece = piece_of_each(mesh.cells)
    if piece.any():
        smallest = np.bincount(piece).argmin()
        where = near(mesh.cells[piece == smallest][0])
        raise _Unusable(
            f"falls into {piece.max() + 1} separate pieces, the smallest near {where}. Keep one cell per mesh."
        )

    intersection = crossing(mesh.boundary)
    if intersection is not None:
        raise _Unusable(f"has overlapping cells near {format_point(intersection.point, size)}. Mesh it again.")


def _facet_of_overlap(mesh: Mesh) -> np.ndarray | None:
    """Return the nodes of a facet that has several cells on one side, or None if there is none."""
    facets, cell_counts = mesh.facets()

    # Two cells on opposite sides of a facet give it opposite orientations, so its nodes' orders differ in parity.
    inversions = sum(facets[:, i] > facets[:, j] for i, j in combinations(range(mesh.dimension), 2))
    oriented_facets = np.c_[np.sort(facets, axis=1), inversions % 2]
    _, first_copies, copies = np.unique(oriented_facets, axis=0, return_index=True, return_counts=True)
    if copies.max() > 1 or cell_counts.max() > 2:
        return facets[first_copies[copies.argmax()]]
    return None


def _holes(mesh: Mesh) -> Iterator[str]:
    """Yield each kind of hole that the mesh has, as words that go between "has" and "counts as membrane"."""
    boundary = mesh.boundary
    piece = piece_of_each(boundary.cells)
    if piece.any():
        walls = [replace(boundary, cells=boundary.cells[piece == index]) for index in range(piece.max() + 1)]
        inner_wall = min(walls, key=lambda wall: enclosed(wall)[0])  # it faces inwards, so its volume is negative
        where = format_point(inner_wall.points[inner_wall.cells[0, 0]], mesh.equivalent_radius)
        yield f"a hole at {where}, whose rim" if mesh.dimension == 2 else f"a cavity at {where}, whose wall"
    if through_holes(boundary):
        yield "a through-hole, whose wall"
