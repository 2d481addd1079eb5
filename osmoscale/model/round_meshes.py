"""The built-in disk and ball: a hexagon or an icosahedron, refined evenly and blown up.

The polytope is cut into *sectors*: the simplices between its centre and each of its facets. Its vertices are *tips*.
"""

from itertools import combinations, permutations, product

import numpy as np

from osmoscale.model.mesh import Mesh, oriented, unique_rows


def round_mesh(dimension: int, nodes: int, radius: float = 1.0) -> Mesh:
    """Return the disk or ball in concentric layers, with the node count nearest to `nodes`."""
    layers = _layer_count(dimension, nodes)
    tips = _polytope(dimension)
    cosines = tips @ tips.T
    edge_cosine = np.sort(cosines[0])[-2]  # of the angle between neighbouring tips
    sectors = [
        list(sector)
        for sector in combinations(range(len(tips)), dimension)
        if cosines[np.ix_(sector, sector)].min() > edge_cosine - 1e-9
    ]

    # A node is a whole-number combination of tips, so neighbouring sectors match exactly. Its weights add up to the
    # number of its layer, by which the nodes are sorted.
    lattice, simplices = _refined_simplex(dimension, layers)
    weights = np.vstack([lattice @ np.eye(len(tips), dtype=int)[sector] for sector in sectors])
    distinct, node_numbers = unique_rows(np.column_stack([weights.sum(axis=1), weights]))
    layer = distinct[:, :1]
    weights = distinct[:, 1:]
    cells = node_numbers.reshape(len(sectors), -1)[:, simplices].reshape(-1, dimension + 1)

    # The sine spaces the nodes of a layer evenly in angle. Then all but the centre move onto their layer's sphere.
    points = np.sin(np.arccos(edge_cosine) * weights / np.maximum(layer, 1)) @ tips
    points[1:] *= layer[1:] / layers / np.linalg.norm(points[1:], axis=1, keepdims=True)
    return oriented(radius * points, cells)


def _layer_count(dimension: int, nodes: int) -> int:
    """Return the number of layers around the centre that comes nearest to so many `nodes`."""
    layers = 1
    while _node_count(dimension, layers) + _node_count(dimension, layers + 1) < 2 * nodes:
        layers += 1
    return layers


def _node_count(dimension: int, n: int) -> int:
    """Return the number of nodes with n layers: the centred hexagonal or icosahedral number."""
    if dimension == 2:
        return 3 * n * (n + 1) + 1
    return (2 * n + 1) * (5 * n * (n + 1) + 3) // 3


def _polytope(dimension: int) -> np.ndarray:
    """Return the tips of the hexagon or icosahedron on the unit sphere, (tips, d)."""
    if dimension == 2:
        angles = np.arange(6) * np.pi / 3
        return np.column_stack([np.cos(angles), np.sin(angles)])
    golden = (1 + np.sqrt(5)) / 2
    tips = [np.roll([0, a, b * golden], shift) for a, b, shift in product((1, -1), (1, -1), range(3))]
    return np.array(tips) / np.hypot(1, golden)


def _refined_simplex(dimension: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Freudenthal's subdivision of the simplex n >= x_1 >= ... >= x_d >= 0.

    That is each node's whole-number weights of the d tips, (nodes, d), and the simplices, (simplices, d + 1).
    """
    # Each unit cube is cut into one simplex for each path along its edges from its origin to the far corner.
    origins = np.indices((n,) * dimension).reshape(dimension, -1).T
    moves = np.eye(dimension, dtype=int)
    stay = np.zeros(dimension, dtype=int)
    paths = np.array([np.cumsum([stay, *order], axis=0) for order in permutations(moves)])
    simplices = (origins[:, None, None] + paths).reshape(-1, dimension + 1, dimension)

    is_inside = (np.diff(simplices, axis=2) <= 0).all(axis=(1, 2))
    nodes, node_numbers = unique_rows(simplices[is_inside].reshape(-1, dimension))
    return -np.diff(nodes, axis=1, append=0), node_numbers.reshape(-1, dimension + 1)
