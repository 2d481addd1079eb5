"""Giving each cell of a mesh a node inside. One that has none follows the membrane alone, and soon inverts."""

from itertools import count

import numpy as np

from osmoscale.model.mesh import EDGES, Mesh, unique_rows

MOVES = (0, 1.0, 0.7, 0.4, 0.2)  # the fractions of the way to the middle of its neighbours that a new node tries
SMOOTHING_ROUNDS = 2  # in each of which every new node may move


def with_inner_nodes(mesh: Mesh) -> Mesh:
    """Return the mesh with further nodes, so that no cell has all its nodes on the membrane.

    Each inner edge that joins two nodes of the membrane is halved. A cell without such an edge gets a centre.
    """
    is_outer = np.isin(mesh.cells, mesh.boundary_nodes).any(axis=1)  # only cells that touch the membrane can change
    layer = _EditableMesh(mesh.points, mesh.cells[is_outer])

    for edge in _chords(mesh).tolist():
        layer.split(edge)
    membrane_nodes = set(mesh.boundary_nodes.tolist())
    cells_on_membrane = [cell for cell in layer.cells.values() if membrane_nodes.issuperset(cell)]
    for cell in cells_on_membrane:
        layer.split(cell)

    points = np.array(layer.points)
    for _ in range(SMOOTHING_ROUNDS):
        for new_node in range(len(mesh.points), len(points)):
            _move_inwards(points, new_node, layer.cells_around(new_node))
    return Mesh(points, np.vstack([mesh.cells[~is_outer], list(layer.cells.values())]))


class _EditableMesh:
    """Simplices that can be split one by one.

    Attributes:
        points: The position of each node. New nodes are appended.
        cells: The nodes of each cell, by a key that is never used again.
    """

    def __init__(self, points: np.ndarray, cells: np.ndarray) -> None:
        self.points = list(points)
        self.cells: dict[int, list[int]] = {}
        self._keys = count()
        self._keys_around: dict[int, set[int]] = {}  # those of each node's cells
        for cell in cells.tolist():
            self._add(cell)

    def split(self, nodes: list[int]) -> None:
        """Put a new node in the middle of the edge or cell with these `nodes`, and split all cells around it."""
        new_node = len(self.points)
        self.points.append(np.mean([self.points[node] for node in nodes], axis=0))

        keys = set.intersection(*(self._keys_around[node] for node in nodes))
        for key in sorted(keys):
            cell = self._remove(key)
            for replaced in nodes:
                self._add([new_node if node == replaced else node for node in cell])

    def cells_around(self, node: int) -> np.ndarray:
        """Return the cells that have this node, (cells, nodes per cell)."""
        return np.array([self.cells[key] for key in sorted(self._keys_around[node])])

    def _add(self, cell: list[int]) -> None:
        """Add a cell under a new key."""
        key = next(self._keys)
        self.cells[key] = cell
        for node in cell:
            self._keys_around.setdefault(node, set()).add(key)

    def _remove(self, key: int) -> list[int]:
        """Take a cell out, and return its nodes."""
        cell = self.cells.pop(key)
        for node in cell:
            self._keys_around[node].remove(key)
        return cell


def _chords(mesh: Mesh) -> np.ndarray:
    """Return the edges that run through the inside from the membrane to the membrane, (edges, 2)."""
    edges = mesh.cells[:, EDGES[mesh.corners]].reshape(-1, 2)
    ends_on_membrane = np.isin(edges, mesh.boundary_nodes).all(axis=1)
    edges, _ = unique_rows(np.sort(edges[ends_on_membrane], axis=1))

    facets = mesh.boundary_nodes[mesh.boundary.cells]
    membrane_edges = np.sort(facets[:, EDGES[mesh.dimension]].reshape(-1, 2), axis=1)
    to_key = [len(mesh.points), 1]  # makes one number of an edge's two
    return edges[~np.isin(edges @ to_key, membrane_edges @ to_key)]


def _move_inwards(points: np.ndarray, node: int, cells: np.ndarray) -> None:
    """Move a `node` to where the worst of its `cells` is best. A chord's middle may lie just under the membrane."""
    star_nodes, local_cells = np.unique(cells, return_inverse=True)
    star = Mesh(points[star_nodes], local_cells.reshape(cells.shape))
    start = points[node].copy()
    middle = points[star_nodes[star_nodes != node]].mean(axis=0)

    def worst_quality(position: np.ndarray) -> float:
        star.points[star_nodes == node] = position
        qualities = star.volumes() / star.diameters() ** star.dimension
        return round(float(qualities.min()), 9)  # so that round-off breaks no ties

    candidates = [start + fraction * (middle - start) for fraction in MOVES]
    points[node] = max(candidates, key=worst_quality)
