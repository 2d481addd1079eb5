"""Where the facets of a curve or surface touch or cross each other, and how far points are from them."""

from itertools import chain, combinations
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from osmoscale.model.mesh import Mesh

NEAREST = 16  # facets, among which a point's closest is sought


def distances(points: np.ndarray, simplices: np.ndarray) -> np.ndarray:
    """From each of `points` (n, d) to its own simplex (n, vertices, d)."""
    edges, offsets = simplices[:, 1:] - simplices[:, :1], points - simplices[:, 0]
    if not edges.shape[1]:
        return np.linalg.norm(offsets, axis=1)
    weights = (offsets[:, None] @ np.linalg.pinv(edges))[:, 0]
    is_above = (weights >= 0).all(axis=1) & (weights.sum(axis=1) <= 1)
    found = np.linalg.norm(offsets - (weights[:, None] @ edges)[:, 0], axis=1)
    sides = combinations(range(simplices.shape[1]), edges.shape[1])
    found[~is_above] = np.min([distances(points[~is_above], simplices[~is_above][:, side]) for side in sides], axis=0)
    return found


def distances_to(points: np.ndarray, surface: Mesh) -> np.ndarray:
    """Never too small; exact unless the facets differ much in size."""
    facets = surface.points[surface.cells]
    nearest = KDTree(facets.mean(axis=1)).query(points, range(1, 1 + min(NEAREST, len(facets))))[1]
    return np.min([distances(points, facets[each]) for each in nearest.T], axis=0)


def touching(surface: Mesh, gap: float) -> np.ndarray | None:
    """A vertex or a facet's centre that lies on another facet, to within `gap` of the smaller one's size."""
    (first, second), facets, sizes = _neighbours(surface), surface.points[surface.cells], surface.diameters()
    is_foreign = (surface.cells[first][:, :, None] != surface.cells[second][:, None]).all(axis=2)
    trials = [(facets[first, corner], is_foreign[:, corner]) for corner in range(surface.corners)]
    trials.append((facets[first].mean(axis=1), np.ones(len(first), dtype=bool)))
    reach, low, high = gap * np.minimum(sizes[first], sizes[second]), facets.min(axis=1), facets.max(axis=1)
    for points, counts in trials:
        near = np.flatnonzero(counts & (np.maximum(low[second] - points, points - high[second]).max(axis=1) <= reach))
        if len(hits := near[distances(points[near], facets[second[near]]) <= reach[near]]):
            return points[hits[0]]
    return None


class Crossing(NamedTuple):
    """An edge of one of the two `facets` passes through the other at `point`."""

    point: np.ndarray
    facets: np.ndarray


def crossing(surface: Mesh) -> Crossing | None:
    pairs = _neighbours(surface).T
    for edge in combinations(range(surface.corners), 2):
        ends, facets = surface.cells[pairs[:, 0]][:, edge], surface.cells[pairs[:, 1]]
        is_apart = (ends[:, :, None] != facets[:, None]).all(axis=(1, 2))
        ends, facets = surface.points[ends[is_apart]], surface.points[facets[is_apart]]
        # start + t (end - start) = vertex + Σ s (other vertex - vertex)
        system = np.concatenate([ends[:, 1:] - ends[:, :1], facets[:, :1] - facets[:, 1:]], axis=1)
        is_oblique = np.abs(np.linalg.det(system)) > 1e-9 * np.linalg.norm(system, axis=2).prod(axis=1)
        system, ends, facets = system[is_oblique], ends[is_oblique], facets[is_oblique]
        weights = np.linalg.solve(system.swapaxes(1, 2), (facets[:, 0] - ends[:, 0])[:, :, None])[:, :, 0]
        hits = (weights >= 0).all(axis=1) & (weights[:, 0] <= 1) & (weights[:, 1:].sum(axis=1) <= 1)
        if hits.any():
            points = ends[:, 0] + weights[:, :1] * system[:, 0]
            return Crossing(points[hits][0], pairs[is_apart][is_oblique][hits][0])
    return None


def meeting(surface: Mesh) -> tuple[str, np.ndarray] | None:
    """Whether it "crosses" or "touches" itself, and where."""
    if found := crossing(surface):
        return "crosses", found.point
    point = touching(surface, 1e-6)
    return None if point is None else ("touches", point)


def _neighbours(surface: Mesh) -> np.ndarray:
    """(2, pairs): all ordered pairs of facets that may meet."""
    facets = surface.points[surface.cells]
    centres = facets.mean(axis=1)
    radii = 1.02 * np.linalg.norm(facets - centres[:, None], axis=2).max(axis=1)
    near = KDTree(centres).query_ball_point(centres, 2 * radii)  # the larger of two finds the smaller
    first, second = np.repeat(np.arange(len(near)), [*map(len, near)]), np.fromiter(chain(*near), dtype=np.int64)
    is_close = np.linalg.norm(centres[first] - centres[second], axis=1) <= radii[first] + radii[second]
    pairs = np.array([first, second])[:, is_close & ((radii[first] > radii[second]) | (first < second))]
    return np.hstack([pairs, pairs[::-1]])
