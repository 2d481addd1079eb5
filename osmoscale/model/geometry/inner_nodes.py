"""Giving each cell of a mesh a node inside. One that has none follows the membrane alone, and soon inverts."""

import numpy as np

from osmoscale.model.mesh import EDGES, Mesh, unique_rows

MOVES = (1.0, 0.7, 0.4, 0.2)  # shares of the way to the middle of its neighbours, which a new node tries


def with_inner_nodes(mesh: Mesh) -> Mesh:
    """Each inner edge that joins two nodes of the membrane is halved. A cell without such an edge gets a centre."""
    points, cells = list(mesh.points), dict(enumerate(mesh.cells[_touch_membrane(mesh)].tolist()))
    around: dict[int, set[int]] = {}  # each node's cells
    for number, cell in cells.items():
        for node in cell:
            around.setdefault(node, set()).add(number)
    numbers = iter(range(len(cells), 2**62))

    def split(nodes: list[int]) -> None:
        """Put a node in the middle of that edge or cell."""
        new = len(points)
        points.append(np.mean([points[node] for node in nodes], axis=0))
        around[new] = set()
        for number in sorted(set.intersection(*(around[node] for node in nodes))):
            cell = cells.pop(number)
            for node in cell:
                around[node].remove(number)
            for replaced in nodes:
                child = next(numbers)
                cells[child] = [new if node == replaced else node for node in cell]
                for node in cells[child]:
                    around[node].add(child)

    for edge in _chords(mesh).tolist():
        split(edge)
    membrane = set(mesh.boundary_nodes.tolist())
    for cell in [cell for cell in cells.values() if membrane.issuperset(cell)]:
        split(cell)

    positions = np.array(points)
    for node in 2 * list(range(len(mesh.points), len(points))):
        _move_inwards(positions, node, np.array([cells[number] for number in sorted(around[node])]))
    return Mesh(positions, np.vstack([mesh.cells[~_touch_membrane(mesh)], list(cells.values())]))


def _touch_membrane(mesh: Mesh) -> np.ndarray:
    return np.isin(mesh.cells, mesh.boundary_nodes).any(axis=1)


def _chords(mesh: Mesh) -> np.ndarray:
    """(edges, 2): those that run through the inside from the membrane to the membrane."""
    edges = mesh.cells[:, EDGES[mesh.corners]].reshape(-1, 2)
    edges, _ = unique_rows(np.sort(edges[np.isin(edges, mesh.boundary_nodes).all(axis=1)], axis=1))
    facets = mesh.boundary_nodes[mesh.boundary.cells]
    of_membrane = np.sort(facets[:, EDGES[mesh.dimension]].reshape(-1, 2), axis=1)
    code = [len(mesh.points), 1]
    return edges[~np.isin(edges @ code, of_membrane @ code)]


def _move_inwards(points: np.ndarray, node: int, cells: np.ndarray) -> None:
    """To where the worst of its `cells` is best. The middle of a chord may lie just under the membrane."""
    neighbours, local = np.unique(cells, return_inverse=True)
    star = Mesh(points[neighbours], local.reshape(cells.shape))
    start, middle = points[node].copy(), points[neighbours[neighbours != node]].mean(axis=0)

    def quality(position: np.ndarray) -> float:
        star.points[neighbours == node] = position
        return round(float((star.volumes() / star.diameters() ** star.dimension).min()), 9)

    points[node] = max((start + share * (middle - start) for share in (0, *MOVES)), key=quality)
