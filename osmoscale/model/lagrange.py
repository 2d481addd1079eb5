"""Shape functions of degree 1 and 2, and the area of a membrane that they describe. NumPy is all that they need."""

import numpy as np

from osmoscale.model.coefficients import cross, dot
from osmoscale.model.mesh import EDGES, Mesh

GAUSS_POINTS = 4  # along each direction of a curved facet


def lagrange(points: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the shape functions' values (points, nodes) and slopes (points, nodes, rank).

    The `points` (points, rank) lie in the unit simplex, and the nodes are ordered as a `Mesh` orders a cell's.
    """
    rank = points.shape[1]
    linear = np.column_stack([1 - points.sum(axis=1), points])  # the barycentric coordinates λ
    slopes = np.broadcast_to(np.vstack([-np.ones(rank), np.eye(rank)]), (*linear.shape, rank))
    if degree == 1:
        return linear, slopes

    # A vertex has λ (2λ - 1), and the midpoint of the edge (i, j) has 4 λ_i λ_j.
    i, j = np.transpose(EDGES[rank + 1])
    vertex_values = linear * (2 * linear - 1)
    edge_values = 4 * linear[:, i] * linear[:, j]

    factor = linear[:, :, None]
    vertex_slopes = (4 * factor - 1) * slopes
    edge_slopes = 4 * (factor[:, i] * slopes[:, j] + factor[:, j] * slopes[:, i])
    return np.hstack([vertex_values, edge_values]), np.hstack([vertex_slopes, edge_slopes])


def area(surface: Mesh, positions: np.ndarray) -> np.ndarray:
    """Return the area (...) of a membrane with its nodes at `positions` (..., nodes, d); in 2D, its length."""
    points, weights = _facet_rule(surface)
    _, slopes_by_point = lagrange(points, surface.degree)

    nodes = np.moveaxis(positions, -1, 0)[..., surface.cells]  # (d, ..., facets, nodes per facet)
    total = np.zeros(positions.shape[:-2], dtype=np.result_type(positions, float))
    for slopes, weight in zip(slopes_by_point, weights):
        tangents = (nodes @ slope for slope in slopes.T)
        normal = cross(*tangents)
        total += weight * np.sqrt(dot(normal, normal)).sum(axis=-1)
    return total


def _facet_rule(surface: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Return the points (points, d - 1) and the weights of a Gauss rule on the unit interval or triangle."""
    roots, weights = np.polynomial.legendre.leggauss(1 if surface.degree == 1 else GAUSS_POINTS)
    points = (roots[:, None] + 1) / 2
    weights = weights / 2
    if surface.dimension != 3:
        return points, weights

    # The square's rule, collapsed onto the triangle.
    x, y = (grid.ravel() for grid in np.meshgrid(points, points, indexing="ij"))
    return np.column_stack([x, (1 - x) * y]), np.outer(weights, weights).ravel() * (1 - x)
