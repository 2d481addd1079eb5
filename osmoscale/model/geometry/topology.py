"""How a mesh or a closed surface hangs together: its pieces, what lies inside it, and its through-holes."""

from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from osmoscale.model.mesh import Mesh, unique_rows


def piece_of_each(cells: np.ndarray) -> np.ndarray:
    """For each cell, the number of its piece, from 0. Cells hang together by whole facets."""
    corners = cells.shape[1]
    sides = cells[:, list(combinations(range(corners), corners - 1))]
    _, facets = unique_rows(np.sort(sides, axis=2).reshape(-1, corners - 1))
    links = (np.ones(cells.size), (np.repeat(np.arange(len(cells)), corners), len(cells) + facets))
    size = len(cells) + facets.max() + 1
    _, piece = connected_components(sparse.coo_array(links, shape=(size, size)), directed=False)
    return piece[: len(cells)]


def surrounds(surface: Mesh, point: np.ndarray) -> bool:
    """By the solid angle of a closed surface (Van Oosterom and Strackee, 1983)."""
    rays = surface.points[surface.cells] - point
    rays /= np.linalg.norm(rays, axis=2, keepdims=True).clip(1e-300)
    cosines = (rays * np.roll(rays, 1, axis=1)).sum(axis=(1, 2))
    return bool(abs(np.arctan2(np.linalg.det(rays), 1 + cosines).sum()) > np.pi)


def through_holes(surface: Mesh) -> int:
    """The genus of closed surfaces, by Euler's formula. A curve has none."""
    if surface.dimension == 2:
        return 0
    triangles = surface.cells[:, :3]
    characteristic = len(np.unique(triangles)) - len(triangles) // 2
    return max(0, int(piece_of_each(triangles).max()) + 1 - characteristic // 2)
