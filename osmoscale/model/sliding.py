"""Sliding: a velocity along the membrane that takes its nodes back towards their first spacing.

It is σ P ΔΨ / tr g: the tangential part of the reference membrane's Laplacian of the positions. It moves the nodes,
and leaves the membrane's shape as it is.
"""

import numpy as np
from scipy import sparse

from osmoscale.model.coefficients import MembraneDeformation
from osmoscale.model.mesh import Mesh
from osmoscale.model.quadrature import Quadrature, sparse_rows


def facet_laplacian(membrane: Mesh) -> sparse.csr_array:
    """Return the matrix (facets, nodes) from a nodal field to its Laplacian, averaged over each facet's vertices.

    The membrane must have degree 1. On a circle the mean is normal to the facet, so that sliding adds no tension.
    """
    rule = Quadrature(membrane)
    mean = _facet_mean(membrane)
    areas = membrane.volumes()
    stiffness = rule.derivatives.T @ sparse.diags_array(np.repeat(areas, rule.rank)) @ rule.derivatives
    lumped_mass = mean.T @ areas
    return sparse.csr_array(-mean @ sparse.diags_array(1 / lumped_mass) @ stiffness)


class SlidingLoad:
    """The solver's load of sliding, on a membrane of degree 1. Its coefficient is constant on each facet."""

    def __init__(self, membrane: Mesh) -> None:
        self._rule = Quadrature(membrane)
        self._laplacian = facet_laplacian(membrane)
        self._to_nodes = _facet_mean(membrane).T @ sparse.diags_array(membrane.volumes())

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        """Return the load (nodes, d) for σ = 1, with the membrane's nodes at `positions` (nodes, d)."""
        tangents = self._rule.gradient(positions).swapaxes(1, 2)  # (d - 1, d, facets)
        laplacian = (self._laplacian @ positions).T  # (d, facets)
        coefficient = MembraneDeformation(tangents).sliding_load(laplacian)
        return self._to_nodes @ np.transpose(coefficient)


def _facet_mean(membrane: Mesh) -> sparse.csr_array:
    """Return the matrix (facets, nodes) from a nodal field to its mean over each facet's vertices."""
    return sparse_rows(np.array(1 / membrane.corners), membrane.cells, len(membrane.points))
