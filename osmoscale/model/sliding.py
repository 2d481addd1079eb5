"""Sliding: a velocity along the membrane that takes its nodes back towards their first spacing.

It is σ P ΔΨ / tr g: the tangential part of the reference membrane's Laplacian of the positions. It moves the nodes,
and leaves the membrane's shape as it is.
"""

import numpy as np
from scipy import sparse

from osmoscale.model.coefficients import MembraneDeformation
from osmoscale.model.mesh import Mesh
from osmoscale.model.quadrature import Quadrature, operator


def facet_laplacian(membrane: Mesh) -> sparse.csr_array:
    """(facets, nodes), for degree 1: from a nodal field to its Laplacian, averaged over each facet's vertices.

    On a circle that mean is normal to the facet, so that sliding adds no tension.
    """
    rule = Quadrature(membrane)
    mean = _facet_mean(membrane)
    areas = membrane.volumes()
    stiffness = rule.derivatives.T @ sparse.diags_array(np.repeat(areas, rule.rank)) @ rule.derivatives
    return sparse.csr_array(-mean @ sparse.diags_array(1 / (mean.T @ areas)) @ stiffness)


class SlidingLoad:
    def __init__(self, membrane: Mesh) -> None:
        self._rule = Quadrature(membrane)
        self._laplacian = facet_laplacian(membrane)
        self._to_nodes = _facet_mean(membrane).T @ sparse.diags_array(membrane.volumes())

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        """(nodes, d), for σ = 1 and the membrane's nodes at `positions`."""
        deformation = MembraneDeformation(self._rule.gradient(positions).swapaxes(1, 2))
        return self._to_nodes @ np.transpose(deformation.sliding_load((self._laplacian @ positions).T))


def _facet_mean(membrane: Mesh) -> sparse.csr_array:
    return operator(np.array(1 / membrane.corners), membrane.cells, len(membrane.points))
