"""How a mesh or a closed surface hangs together: its pieces, what lies inside it, and its through-holes."""

from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from osmoscale.model.mesh import Mesh, unique_rows


def piece_of_each(cells: np.ndarray) -> np.ndarray:
    """Return for each of some simplices the number of its piece, from 0. They hang together by whole facets."""
    cell_count, corners = cells.shape
    facets = cells[:, list(combinations(range(corners), corners - 1))]
    _, facet_numbers = unique_rows(np.sort(facets, axis=2).reshape(-1, corners - 1))

    # The graph has a vertex for each cell and then one for each facet, and links each cell to its facets.
    links = (np.repeat(np.arange(cell_count), corners), cell_count + facet_numbers)
    size = cell_count + facet_numbers.max() + 1
    graph = sparse.coo_array((np.ones(cells.size), links), shape=(size, size))
    _, piece = connected_components(graph, directed=False)
    return piece[:cell_count]


def surrounds(surface: Mesh, point: np.ndarray) -> bool:
    """Return whether a `point` is inside a closed surface, by its solid angle (Van Oosterom and Strackee, 1983)."""
    rays = surface.points[surface.cells] - point
    rays /= np.linalg.norm(rays, axis=2, keepdims=True).clip(1e-300)
    cosines = (rays * np.roll(rays, 1, axis=1)).sum(axis=(1, 2))
    half_angles = np.arctan2(np.linalg.det(rays), 1 + cosines)  # they add up to ±2π inside, and to 0 outside
    return bool(abs(half_angles.sum()) > np.pi)


def through_holes(surface: Mesh) -> int:
    """Return the genus of one or more closed surfaces, by Euler's formula. A curve has none."""
    if surface.dimension == 2:
        return 0
    triangles = surface.cells[:, :3]
    characteristic = len(np.unique(triangles)) - len(triangles) // 2  # V - E + F, with E = 3 F / 2
    pieces = int(piece_of_each(triangles).max()) + 1
    return max(0, pieces - characteristic // 2)
