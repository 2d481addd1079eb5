"""Finite element functions at quadrature points, and the inner products built from them."""

from functools import cached_property
from math import factorial

import basix
import numpy as np
from scipy import sparse

from osmoscale.model.coefficients import determinant
from osmoscale.model.lagrange import lagrange
from osmoscale.model.mesh import Mesh

CELL_TYPES = {2: "interval", 3: "triangle", 4: "tetrahedron"}


def quadrature_degree(mesh: Mesh) -> int:
    """The degree that integrates J u v exactly on the deformed mesh."""
    return (mesh.corners - 1) * (mesh.degree - 1) + 2 * mesh.degree


class Quadrature:
    """Sparse maps from nodal values to values and derivatives at the points of a mesh's rule.

    Points are numbered cell by cell. Derivatives are taken at `sites`: the points themselves, or
    one per cell where they are constant (degree 1). On a surface they follow orthonormal tangents.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.rank = mesh.corners - 1
        cell_type = basix.CellType[CELL_TYPES[mesh.corners]]
        self._points, weights = map(np.asarray, basix.make_quadrature(cell_type, quadrature_degree(mesh)))
        self.points_per_site = len(weights) if mesh.degree == 1 else 1
        self.sites = len(mesh.cells) * len(weights) // self.points_per_site
        self._edges = mesh.edge_vectors()
        if mesh.is_surface:
            # The Cholesky factor holds the edges in an orthonormal frame of the same orientation.
            self._edges = np.linalg.cholesky(self._edges.swapaxes(1, 2) @ self._edges).swapaxes(1, 2)
        volumes = np.linalg.det(self._edges) / factorial(self.rank)
        self.weights = np.outer(volumes, weights / weights.sum()).reshape(self.sites, -1)

    @cached_property
    def values(self) -> sparse.csr_array:
        """(sites * points per site, nodes)."""
        shapes, _ = lagrange(self._points, self.mesh.degree)
        return self._operator(np.broadcast_to(shapes, (len(self.mesh.cells), *shapes.shape)))

    @cached_property
    def derivatives(self) -> sparse.csr_array:
        """(sites * rank, nodes)."""
        _, slopes = lagrange(self._points[:: self.points_per_site], self.mesh.degree)
        return self._operator(np.einsum("qnr,crj->cqjn", slopes, np.linalg.inv(self._edges)))

    def _operator(self, entries: np.ndarray) -> sparse.csr_array:
        cells = self.mesh.cells.astype(np.int32)
        entries = entries.reshape(len(cells), -1, cells.shape[1])
        columns = np.broadcast_to(cells[:, None], entries.shape).flatten()
        starts = np.arange(0, entries.size + 1, cells.shape[1])
        shape = (len(starts) - 1, len(self.mesh.points))
        return sparse.csr_array((entries.flatten(), columns, starts), shape=shape)

    def gradient(self, field: np.ndarray, sites: slice | np.ndarray | None = None) -> np.ndarray:
        """The derivatives of `field` (nodes, ...) as (rank, sites, ...)."""
        return _apply(self.derivatives, self.rank, field, sites)

    def evaluate(self, field: np.ndarray, sites: slice | np.ndarray | None = None) -> np.ndarray:
        """The values of `field` (nodes, ...) as (points per site, sites, ...)."""
        return _apply(self.values, self.points_per_site, field, sites)

    def jacobian(self, positions: np.ndarray) -> np.ndarray:
        """J as (sites, ...), for the nodes at `positions` (nodes, d, ...)."""
        return determinant(self.gradient(positions).swapaxes(1, 2))

    def moments(self, concentration: np.ndarray, displacement: np.ndarray) -> np.ndarray:
        """Mass, volume and variance of fields at some steps, (steps, nodes) and (steps, nodes, d): (3, steps)."""
        jacobian = self.jacobian(np.moveaxis(self.mesh.points + displacement, 0, -1))

        def integral(values: np.ndarray) -> np.ndarray:
            by_site = np.einsum("sp,pst->st", self.weights, values) * jacobian
            return np.ascontiguousarray(by_site.T).sum(axis=1)  # pairwise, for accuracy

        u = self.evaluate(concentration.T)
        mass, volume = integral(u), self.weights.sum(axis=1) @ jacobian
        return np.array([mass, volume, integral((u - mass / volume) ** 2) / volume])

    def l2_product(self) -> sparse.csr_array:
        return sparse.csr_array(self.values.T @ sparse.diags_array(self.weights.ravel()) @ self.values)

    def h1_product(self, length: float = 1.0) -> sparse.csr_array:
        """∫ u v + L² ∇u · ∇v, over Lᵈ. With the cell's `length` as L, it is the same in any units."""
        weights = sparse.diags_array(length**2 * np.repeat(self.weights.sum(axis=1), self.rank))
        return sparse.csr_array(self.l2_product() + self.derivatives.T @ weights @ self.derivatives) / length**self.rank


def _apply(operator: sparse.csr_array, each: int, field: np.ndarray, sites: slice | np.ndarray | None) -> np.ndarray:
    if isinstance(sites, slice):
        operator = operator[sites.start * each : sites.stop * each]
    elif sites is not None:
        operator = operator[(sites[:, None] * each + np.arange(each)).ravel()]
    result = operator @ field.reshape(len(field), -1)
    return result.reshape(len(result) // each, each, *field.shape[1:]).swapaxes(0, 1)
