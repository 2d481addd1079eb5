"""Reading a closed x, y outline or a closed surface, or saying where it is not closed and simple."""

import re
from pathlib import Path
from typing import NoReturn

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from osmoscale.errors import InputError
from osmoscale.host.text import read_text
from osmoscale.model import delimited
from osmoscale.model.geometry.formats import read_cells
from osmoscale.model.geometry.nearness import crossing, pieces, touching
from osmoscale.model.mesh import FACETS, Mesh, place, unique_rows

SURFACES = (".stl", ".ply", ".obj", ".off")
OPEN = 3  # times the longest other segment: a gap from the last point to the first
SAME = 1e-9  # of the outline's size


def read_outline(path: Path) -> Mesh:
    """Oriented outwards. The segments of a curve are in order, from its leftmost point."""
    if not path.is_file():
        raise InputError(f"The outline {str(path)!r} does not exist. Check mesh.outline, and write it with /.")
    outline = _surface(path) if path.suffix.lower() in SURFACES else _curve(path)
    for verb, point in (("crosses", crossing(outline)), ("touches", touching(outline, 1e-6))):
        if point is not None:
            _refuse(path, f"{verb} itself at {_place(point, outline.points)}. Trace one cell, once around.")
    return outline


def enclosed(outline: Mesh) -> tuple[float, np.ndarray]:
    """The signed volume and the centroid."""
    middle = outline.points.mean(axis=0)
    facets, d = outline.points[outline.cells] - middle, outline.dimension
    cones = np.linalg.det(facets) / (2 if d == 2 else 6)
    return float(cones.sum()), middle + cones @ facets.sum(axis=1) / (d + 1) / (cones.sum() or 1)


def closed_curve(points: np.ndarray) -> Mesh:
    indices = np.arange(len(points))
    return Mesh(points, np.column_stack([indices, np.roll(indices, -1)]), is_surface=True)


def _refuse(path: Path, reason: str) -> NoReturn:
    raise InputError(f"The outline in {path} {reason}")


def _place(point: np.ndarray, points: np.ndarray) -> str:
    return place(point, np.ptp(points, axis=0).max())


def _curve(path: Path) -> Mesh:
    points = _coordinates(path)
    size = np.ptp(points, axis=0).max()
    points = points[np.append(True, np.linalg.norm(np.diff(points, axis=0), axis=1) > SAME * size)]
    lengths = closed_curve(points).diameters()
    if lengths[-1] <= SAME * size:
        points = points[:-1]
    elif len(points) > 2 and lengths[-1] > OPEN * lengths[:-1].max():
        _refuse(
            path,
            f"is open between {_place(points[-1], points)} and {_place(points[0], points)}. "
            "Trace the rest; or repeat the first point at the end, for a straight side.",
        )
    if len(points) < 3 or np.linalg.matrix_rank(points - points[0], SAME * size) < 2:
        _refuse(path, "encloses nothing. Give at least three points that are not on one line.")
    if enclosed(closed_curve(points))[0] < 0:
        points = points[::-1]
    leftmost = np.lexsort(np.round((points - points.min(axis=0)) / size, 7).T[::-1])[0]
    return closed_curve(np.roll(points, -leftmost, axis=0))


def _coordinates(path: Path) -> np.ndarray:
    """The columns x and y, which may carry a unit; without such a header, the only two that there are."""
    lines = read_text(path).split("\n")

    def label(cell: str) -> str:
        return re.sub(r"^([xy])([^a-z].*)?$", r"\1", delimited.label(cell))

    if sheet := delimited.with_header(path, lines, ("x", "y"), label):
        if sorted(name for name in sheet.labels if name in ("x", "y")) != ["x", "y"]:
            raise InputError(f"{path}, row {sheet.header_line}: an outline needs one column x and one column y.")
        return delimited.numbers(path, sheet.rows, {name: sheet.labels.index(name) for name in "xy"})
    rows = delimited.without_header(path, lines)
    table = delimited.numbers(path, rows, {str(index + 1): index for index in range(len(rows[0][1]))})
    if table.shape[1] == 3 and (np.diff(table[:, 0]) == 1).all():
        return table[:, 1:]
    if table.shape[1] > 3 or np.ptp(table[:, 2:], axis=0).any():
        raise InputError(
            f"{path}, row {rows[0][0]}: {table.shape[1]} columns and no header. Name the columns x and y; "
            "with decimal commas, separate them by semicolons. A 3D cell needs an STL, PLY or OBJ surface."
        )
    return table[:, :2]


def _surface(path: Path) -> Mesh:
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
    points, cells = corners[first], index.reshape(-1, 3)
    cells = cells[(cells != np.roll(cells, 1, axis=1)).all(axis=1)]
    if len(cells) < 4:
        _refuse(path, "encloses nothing. Export the whole surface.")

    edges = cells[:, FACETS[3]].reshape(-1, 2)
    distinct, number = unique_rows(np.sort(edges, axis=1))
    counts = np.bincount(number)
    for wrong, reason in ((counts == 1, "is open at {}. Fill its holes"), (counts > 2, "branches at {}. Repair it")):
        if wrong.any():
            _refuse(path, reason.format(_place(points[distinct[wrong][0]].mean(axis=0), points)) + ", in MeshLab, say.")
    parts, smallest = pieces(cells)
    if parts > 1:
        other = _place(points[smallest[0]], points)
        _refuse(path, f"falls into {parts} separate pieces, the smallest at {other}. Keep one cell.")

    cells = _alike(cells, edges, number)
    is_inverted = enclosed(Mesh(points, cells, is_surface=True))[0] < 0
    return Mesh(points, cells[:, ::-1] if is_inverted else cells, is_surface=True)


def _alike(cells: np.ndarray, edges: np.ndarray, number: np.ndarray) -> np.ndarray:
    """All oriented as the first. Each face is taken twice, once flipped, and joined to the copies that agree."""
    one, other = np.argsort(number, kind="stable").reshape(-1, 2).T
    count, disagree = len(cells), edges[one, 0] == edges[other, 0]
    rows = np.append(one // 3, one // 3 + count)
    columns = np.append(other // 3 + count * disagree, other // 3 + count * ~disagree)
    side = connected_components(sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape=(2 * count,) * 2))[1]
    return np.where((side[:count] == side[0])[:, None], cells, cells[:, ::-1])
