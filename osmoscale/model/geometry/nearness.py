"""Where the facets of a curve or surface touch or cross each other, and how far points are from them."""

from itertools import chain, combinations
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from osmoscale.model.mesh import Mesh

CANDIDATES = 16  # facets with the nearest centres, among which a point's closest is sought
TOUCHING_GAP = 1e-6  # within which an outline touches itself, as a fraction of a facet's size
PARALLEL = 1e-9  # about the sine of the angle below which an edge runs along a facet, and does not cross it


class Crossing(NamedTuple):
    """An edge of one of the two `facets` passes through the other at `point`."""

    point: np.ndarray
    facets: np.ndarray


class Meeting(NamedTuple):
    """A curve or surface meets itself at `point`."""

    verb: str  # "crosses" or "touches"
    point: np.ndarray


def distances(points: np.ndarray, simplices: np.ndarray) -> np.ndarray:
    """Return the distance (n,) from each of `points` (n, d) to its own one of the `simplices` (n, vertices, d)."""
    vertices = simplices.shape[1]
    offsets = points - simplices[:, 0]
    if vertices == 1:
        return np.linalg.norm(offsets, axis=1)

    # Each point is projected on the line or plane of its simplex.
    edges = simplices[:, 1:] - simplices[:, :1]
    weights = (offsets[:, None] @ np.linalg.pinv(edges))[:, 0]
    result = np.linalg.norm(offsets - (weights[:, None] @ edges)[:, 0], axis=1)

    # If that misses the simplex, the nearest point lies on one of its sides.
    misses = ~((weights >= 0).all(axis=1) & (weights.sum(axis=1) <= 1))
    sides = combinations(range(vertices), vertices - 1)
    result[misses] = np.min([distances(points[misses], simplices[misses][:, side]) for side in sides], axis=0)
    return result


def distances_to(points: np.ndarray, surface: Mesh) -> np.ndarray:
    """Return the distance (n,) from each of `points` (n, d) to a curve or surface.

    It is never too small, and is exact unless the facets differ much in size.
    """
    facets = surface.points[surface.cells]
    count = min(CANDIDATES, len(facets))
    _, nearest = KDTree(facets.mean(axis=1)).query(points, range(1, 1 + count))
    return np.min([distances(points, facets[candidates]) for candidates in nearest.T], axis=0)


def touching(surface: Mesh, gap: float) -> np.ndarray | None:
    """Return a vertex or a facet's centre that lies on another facet, or None if there is none.

    It may miss that by `gap` times the size of the smaller of the two facets.
    """
    first, second = _close_pairs(surface)
    facets = surface.points[surface.cells]
    sizes = surface.diameters()
    reach = gap * np.minimum(sizes[first], sizes[second])
    low = facets.min(axis=1)
    high = facets.max(axis=1)

    # Of each pair, the first facet's vertices are tried unless the second shares them, and then its centre.
    is_unshared = (surface.cells[first][:, :, None] != surface.cells[second][:, None]).all(axis=2)
    trials = [(facets[first, corner], is_unshared[:, corner]) for corner in range(surface.corners)]
    trials.append((facets[first].mean(axis=1), np.ones(len(first), dtype=bool)))

    for points, is_tried in trials:
        beyond_bounding_box = np.maximum(low[second] - points, points - high[second]).max(axis=1)
        near = np.flatnonzero(is_tried & (beyond_bounding_box <= reach))
        hits = near[distances(points[near], facets[second[near]]) <= reach[near]]
        if len(hits):
            return points[hits[0]]
    return None


def crossing(surface: Mesh) -> Crossing | None:
    """Return a place where a curve or surface passes through itself, or None if there is none."""
    pairs = _close_pairs(surface).T
    for edge in combinations(range(surface.corners), 2):
        # That edge of each pair's first facet is tried against the second, unless they share a node.
        end_nodes = surface.cells[pairs[:, 0]][:, edge]
        facet_nodes = surface.cells[pairs[:, 1]]
        is_apart = (end_nodes[:, :, None] != facet_nodes[:, None]).all(axis=(1, 2))
        ends = surface.points[end_nodes[is_apart]]
        facets = surface.points[facet_nodes[is_apart]]

        # Solve start + t (end - start) = vertex + Σ s (other vertex - vertex) for t and the s.
        system = np.concatenate([ends[:, 1:] - ends[:, :1], facets[:, :1] - facets[:, 1:]], axis=1)
        is_oblique = np.abs(np.linalg.det(system)) > PARALLEL * np.linalg.norm(system, axis=2).prod(axis=1)
        system = system[is_oblique]
        starts = ends[is_oblique, 0]
        offsets = facets[is_oblique, 0] - starts
        solution = np.linalg.solve(system.swapaxes(1, 2), offsets[:, :, None])[:, :, 0]
        t = solution[:, 0]
        s = solution[:, 1:]

        hits = (solution >= 0).all(axis=1) & (t <= 1) & (s.sum(axis=1) <= 1)
        if hits.any():
            points = starts + t[:, None] * system[:, 0]
            return Crossing(points[hits][0], pairs[is_apart][is_oblique][hits][0])
    return None


def meeting(surface: Mesh) -> Meeting | None:
    """Return a place where a curve or surface crosses or else touches itself, or None if it is simple."""
    intersection = crossing(surface)
    if intersection is not None:
        return Meeting("crosses", intersection.point)
    point = touching(surface, TOUCHING_GAP)
    if point is not None:
        return Meeting("touches", point)
    return None


def _close_pairs(surface: Mesh) -> np.ndarray:
    """Return all ordered pairs of facets that may meet, (2, pairs): those whose bounding balls do."""
    facets = surface.points[surface.cells]
    centres = facets.mean(axis=1)
    radii = 1.02 * np.linalg.norm(facets - centres[:, None], axis=2).max(axis=1)  # with room for a near miss

    neighbours = KDTree(centres).query_ball_point(centres, 2 * radii)  # the larger of two finds the smaller
    first = np.repeat(np.arange(len(neighbours)), [len(indices) for indices in neighbours])
    second = np.fromiter(chain.from_iterable(neighbours), dtype=np.int64)

    is_close = np.linalg.norm(centres[first] - centres[second], axis=1) <= radii[first] + radii[second]
    is_kept = (radii[first] > radii[second]) | (first < second)  # at least one order, and no facet with itself
    pairs = np.array([first, second])[:, is_close & is_kept]
    return np.hstack([pairs, pairs[::-1]])
