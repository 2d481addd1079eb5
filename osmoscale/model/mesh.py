"""Simplicial meshes of degree 1 or 2, and their boundaries."""

from dataclasses import dataclass
from functools import cached_property
from math import factorial

import numpy as np

UNIT_VOLUMES = {2: np.pi, 3: 4 * np.pi / 3}  # of the unit disk and ball, by dimension

# These three tables are by a simplex's number of vertices. First its edges, in VTK's order.
EDGES = {2: [(0, 1)], 3: [(0, 1), (1, 2), (0, 2)], 4: [(0, 1), (1, 2), (0, 2), (0, 3), (1, 3), (2, 3)]}
# The simplices that it falls into when its edges are halved, by its nodes of degree 2.
CHILDREN: dict[int, list[tuple[int, ...]]] = {
    3: [(0, 3, 5), (3, 1, 4), (5, 4, 2), (3, 4, 5)],
    4: [(0, 4, 6, 7), (4, 1, 5, 8), (6, 5, 2, 9), (7, 8, 9, 3), (4, 6, 7, 8), (4, 5, 6, 8), (6, 7, 8, 9), (5, 6, 8, 9)],
}
# The facets of a positively oriented cell, oriented outwards.
FACETS: dict[int, list[tuple[int, ...]]] = {
    3: [(0, 1), (1, 2), (2, 0)],
    4: [(0, 2, 1), (0, 1, 3), (1, 2, 3), (0, 3, 2)],
}


@dataclass(frozen=True, eq=False)
class Mesh:
    """Straight-sided simplices: `points` (nodes, d) and `cells` (cells, nodes per cell).

    A cell lists its vertices and then, for degree 2, its edge midpoints in the order of `EDGES`. With
    `is_membrane`, the cells have one dimension less than the space: the mesh is a membrane, so a curve in 2D.
    """

    points: np.ndarray
    cells: np.ndarray
    is_membrane: bool = False

    @property
    def dimension(self) -> int:
        """The dimension d of the space, also for a membrane."""
        return self.points.shape[1]

    @property
    def corners(self) -> int:
        """The number of vertices of one cell."""
        return self.dimension if self.is_membrane else self.dimension + 1

    @property
    def degree(self) -> int:
        """The degree of the Lagrange elements that the nodes carry, 1 or 2."""
        return 1 if self.cells.shape[1] == self.corners else 2

    @property
    def vertex_count(self) -> int:
        """The number of nodes without the edge midpoints, which come last."""
        return int(self.cells[:, : self.corners].max()) + 1

    def edge_vectors(self) -> np.ndarray:
        """Return the vectors from each cell's first vertex to its others, as columns: (cells, d, corners - 1)."""
        vertices = self.points[self.cells[:, : self.corners]]
        return (vertices[:, 1:] - vertices[:, :1]).transpose(0, 2, 1)

    def volumes(self) -> np.ndarray:
        """Return the signed volume of each cell, (cells,). On a membrane, return the lengths or areas."""
        edges = self.edge_vectors()
        if self.is_membrane:
            gram_determinants = np.linalg.det(edges.swapaxes(1, 2) @ edges)
            parallelotopes = np.sqrt(gram_determinants.clip(0))
        else:
            parallelotopes = np.linalg.det(edges)
        return parallelotopes / factorial(self.corners - 1)

    @property
    def centroid(self) -> np.ndarray:
        """The centre of mass of the cells, (d,)."""
        centres = self.points[self.cells[:, : self.corners]].mean(axis=1)
        return np.average(centres, axis=0, weights=self.volumes())

    @property
    def equivalent_radius(self) -> float:
        """The radius of the disk or ball that has the mesh's volume."""
        return float((self.volumes().sum() / UNIT_VOLUMES[self.dimension]) ** (1 / self.dimension))

    def diameters(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the length h of the longest edge, for each of some `cells` or of all."""
        nodes = self.cells[cells].T
        longest = np.zeros(())
        for first, second in EDGES[self.corners]:
            lengths = np.linalg.norm(self.points[nodes[first]] - self.points[nodes[second]], axis=1)
            longest = np.maximum(longest, lengths)
        return longest

    def quadratic(self) -> "Mesh":
        """Return this mesh with degree 2. The edge midpoints are appended, sorted by (lower vertex, higher vertex)."""
        ends = np.sort(self.cells[:, EDGES[self.corners]], axis=2).reshape(-1, 2)
        edges, edge_numbers = unique_rows(ends)
        midpoints = len(self.points) + edge_numbers.reshape(len(self.cells), -1)
        points = np.vstack([self.points, self.points[edges].mean(axis=1)])
        return Mesh(points, np.hstack([self.cells, midpoints]))

    def subdivided(self) -> "Mesh":
        """Return this mesh of degree 1 with all its edges halved."""
        quadratic = self.quadratic()
        return oriented(quadratic.points, quadratic.cells[:, CHILDREN[self.corners]].reshape(-1, self.corners))

    def facets(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the facets of all cells, (facets, nodes per facet), and how many cells share each, (facets,).

        A facet is listed once for each of its cells, oriented out of that.
        """
        local_facets = self._local_facets()
        facets = self.cells[:, local_facets].reshape(-1, len(local_facets[0]))
        _, facet_numbers = unique_rows(np.sort(facets[:, : self.dimension], axis=1))
        return facets, np.bincount(facet_numbers)[facet_numbers]

    def _local_facets(self) -> list[list[int]]:
        """Return the nodes of each facet of a cell, as columns of `cells`: its vertices, then its edge midpoints."""
        facets = [list(facet) for facet in FACETS[self.corners]]
        if self.degree == 2:
            cell_edges = EDGES[self.corners]
            for facet in facets:
                edges = [(facet[i], facet[j]) for i, j in EDGES[self.dimension]]
                facet.extend(self.corners + cell_edges.index((min(edge), max(edge))) for edge in edges)
        return facets

    @cached_property
    def _boundary_facets(self) -> np.ndarray:
        """The facets that belong to only one cell, (facets, nodes per facet)."""
        facets, cell_counts = self.facets()
        return facets[cell_counts == 1]

    @cached_property
    def boundary_nodes(self) -> np.ndarray:
        """The indices of the nodes on the boundary, ascending."""
        return np.unique(self._boundary_facets)

    @cached_property
    def boundary(self) -> "Mesh":
        """The boundary, oriented outwards, as a mesh on `boundary_nodes`."""
        cells = np.searchsorted(self.boundary_nodes, self._boundary_facets)
        return Mesh(self.points[self.boundary_nodes], cells, is_membrane=True)


def oriented(points: np.ndarray, cells: np.ndarray) -> Mesh:
    """Return the mesh of degree 1 with these cells, all turned to a positive orientation."""
    cells = cells.astype(np.int64)
    is_negative = np.linalg.det(Mesh(points, cells).edge_vectors()) < 0
    cells[is_negative, -2:] = cells[is_negative, :-3:-1]  # swaps the last two vertices
    return Mesh(points, cells)


def closed_curve(points: np.ndarray) -> Mesh:
    """Return the polygon through `points` (n, 2). Segment i begins at point i, and the last ends at the first."""
    indices = np.arange(len(points))
    return Mesh(points, np.column_stack([indices, np.roll(indices, -1)]), is_membrane=True)


def enclosed(outline: Mesh) -> tuple[float, np.ndarray]:
    """Return the volume inside a closed curve or surface, and its centroid. It is negative if that faces inwards."""
    d = outline.dimension
    apex = outline.points.mean(axis=0)
    facets = outline.points[outline.cells] - apex
    cone_volumes = np.linalg.det(facets) / factorial(d)  # between the apex and each facet

    volume = cone_volumes.sum()
    first_moment = cone_volumes @ facets.sum(axis=1) / (d + 1)
    return float(volume), apex + first_moment / (volume or 1)


def unique_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted distinct rows, and each row's index among them. Several times quicker than np.unique."""
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    is_new = np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))

    indices = np.empty(len(rows), dtype=np.int64)
    indices[order] = np.cumsum(is_new) - 1
    return ordered[is_new], indices


def format_point(point: np.ndarray, size: float) -> str:
    """Return a point as text for a message, to a millionth of `size` in any units and however far out it lies."""
    decimals = 6 - int(np.floor(np.log10(size))) if size > 0 else 300  # without a size, next to nothing is rounded
    coordinates = [round(float(x), decimals) + 0.0 for x in point]  # adding 0.0 turns -0.0 into 0.0
    return "(" + ", ".join(f"{x:.12g}" for x in coordinates) + ")"
