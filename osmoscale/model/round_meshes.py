"""The built-in disk and ball: a hexagon or an icosahedron, refined evenly and blown up."""

from itertools import combinations, count, permutations, product

import numpy as np

from osmoscale.model.mesh import Mesh, oriented, unique_rows


def round_mesh(dimension: int, nodes: int, radius: float = 1.0) -> Mesh:
    """The disk or ball in concentric layers, with the node count nearest to `nodes`."""

    def size(n: int) -> int:
        return 3 * n * (n + 1) + 1 if dimension == 2 else (2 * n + 1) * (5 * n * (n + 1) + 3) // 3

    layers = next(n for n in count(1) if size(n) + size(n + 1) >= 2 * nodes)
    tips = _polytope(dimension)
    cosines = tips @ tips.T
    nearest = np.sort(cosines[0])[-2]
    sectors = [
        list(sector)
        for sector in combinations(range(len(tips)), dimension)
        if cosines[np.ix_(sector, sector)].min() > nearest - 1e-9
    ]
    lattice, simplices = _refined_simplex(dimension, layers)
    # A node is a whole-number combination of tips, so neighbouring sectors match exactly.
    weights = np.vstack([lattice @ np.eye(len(tips), dtype=int)[sector] for sector in sectors])
    weights, index = unique_rows(np.column_stack([weights.sum(axis=1), weights]))
    layer, weights = weights[:, :1], weights[:, 1:]
    # The sine spaces the nodes of a layer evenly in angle.
    points = np.sin(np.arccos(nearest) * weights / np.maximum(layer, 1)) @ tips
    points[1:] *= layer[1:] / layers / np.linalg.norm(points[1:], axis=1, keepdims=True)
    return oriented(radius * points, index.reshape(len(sectors), -1)[:, simplices].reshape(-1, dimension + 1))


def _polytope(dimension: int) -> np.ndarray:
    if dimension == 2:
        angles = np.arange(6) * np.pi / 3
        return np.column_stack([np.cos(angles), np.sin(angles)])
    golden = (1 + np.sqrt(5)) / 2
    tips = [np.roll([0, a, b * golden], shift) for a, b, shift in product((1, -1), (1, -1), range(3))]
    return np.array(tips) / np.hypot(1, golden)


def _refined_simplex(dimension: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Freudenthal's subdivision of n >= x_1 >= ... >= x_d >= 0: barycentric weights and simplices."""
    origins = np.indices((n,) * dimension).reshape(dimension, -1).T
    moves = np.eye(dimension, dtype=int)
    paths = np.array([np.cumsum([0 * moves[0], *order], axis=0) for order in permutations(moves)])
    simplices = (origins[:, None, None] + paths).reshape(-1, dimension + 1, dimension)
    simplices = simplices[(np.diff(simplices, axis=2) <= 0).all(axis=(1, 2))]
    nodes, index = unique_rows(simplices.reshape(-1, dimension))
    return -np.diff(nodes, axis=1, append=0), index.reshape(-1, dimension + 1)
