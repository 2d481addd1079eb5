"""Finite element functions at quadrature points, and the inner products built from them."""

from collections.abc import Callable, Iterator
from functools import cached_property
from math import factorial, prod
from typing import Self

import basix
import numpy as np
from scipy import sparse

from osmoscale.model.coefficients import CellDeformation, determinant
from osmoscale.model.lagrange import lagrange
from osmoscale.model.mesh import Mesh

CELL_TYPES = {2: "interval", 3: "triangle", 4: "tetrahedron"}
BLOCK = 2**15  # sites whose element matrices are held at once


def quadrature_degree(mesh: Mesh) -> int:
    """The degree that integrates J u v exactly on the deformed mesh."""
    return (mesh.corners - 1) * (mesh.degree - 1) + 2 * mesh.degree


class Quadrature:
    """A mesh's rule, which takes nodal values to values and derivatives at its points.

    Derivatives are taken at *sites*: the points themselves, or one per cell where they are constant (degree 1). Sites
    are numbered cell by cell. On a surface, derivatives follow orthonormal tangents.

    With `sites`, the rule has only those, and takes fields on the `nodes` of their cells.

    Attributes:
        cells: The nodes of each site's cell, as indices into `nodes`: (sites, nodes per cell).
    """

    def __init__(self, mesh: Mesh, sites: np.ndarray | None = None) -> None:
        self.mesh = mesh
        self.rank = mesh.corners - 1
        cell_type = basix.CellType[CELL_TYPES[mesh.corners]]
        points, weights = map(np.asarray, basix.make_quadrature(cell_type, quadrature_degree(mesh)))
        self.points_per_site = len(weights) if mesh.degree == 1 else 1
        self._sites_per_cell = len(weights) // self.points_per_site
        self._points = points
        self._weights = (weights / weights.sum()).reshape(self._sites_per_cell, -1)
        self._chosen = sites
        self.sites = len(mesh.cells) * self._sites_per_cell if sites is None else len(sites)

    @classmethod
    def on_cells(cls, mesh: Mesh, cells: np.ndarray) -> Self:
        each = cls(mesh).sites // len(mesh.cells)
        return cls(mesh, (each * np.sort(cells)[:, None] + np.arange(each)).ravel())

    @property
    def nodes(self) -> np.ndarray:
        """Ascending."""
        return self._numbering[0]

    @property
    def cells(self) -> np.ndarray:
        return self._numbering[1]

    @cached_property
    def weights(self) -> np.ndarray:
        """(sites, points per site)."""
        if self.sites > 2 * BLOCK:
            return np.concatenate([block.weights for block in self._blocks()])
        determinants, _ = self._geometry
        return determinants[:, None] / factorial(self.rank) * self._weights[self._places[1]]

    @property
    def shapes(self) -> np.ndarray:
        """The shape functions' values: (sites, points per site, nodes per cell)."""
        values, _ = lagrange(self._points, self.mesh.degree)
        if self._sites_per_cell == 1:
            return np.broadcast_to(values, (self.sites, *values.shape))
        return values[self._places[1], None]

    @cached_property
    def slopes(self) -> np.ndarray:
        """Their derivatives: (sites, rank, nodes per cell)."""
        if self.sites > 2 * BLOCK:
            return np.concatenate([block.slopes for block in self._blocks()])
        _, slopes = lagrange(self._points[:: self.points_per_site], self.mesh.degree)
        _, inverses = self._geometry
        return inverses.swapaxes(1, 2) @ slopes[self._places[1]].swapaxes(1, 2)

    def gradient(self, field: np.ndarray) -> np.ndarray:
        """The derivatives of `field` (nodes, ...) as (rank, sites, ...)."""
        result = self.derivatives @ field.reshape(len(field), prod(field.shape[1:]))
        return result.reshape(self.sites, self.rank, *field.shape[1:]).swapaxes(0, 1)

    def evaluate(self, field: np.ndarray) -> np.ndarray:
        """The values of `field` (nodes, ...) as (points per site, sites, ...)."""
        at_nodes = field[self.cells.T]
        if self._sites_per_cell == 1 and self.sites:
            return np.tensordot(self.shapes[0], at_nodes, axes=1)
        return np.einsum("spa,as...->ps...", self.shapes, at_nodes)

    def jacobian(self, positions: np.ndarray) -> np.ndarray:
        """J as (sites, ...), for the nodes at `positions` (nodes, d, ...)."""
        return determinant(self.gradient(positions).swapaxes(1, 2))

    def moments(self, concentration: np.ndarray, displacement: np.ndarray) -> np.ndarray:
        """Mass, volume and variance of fields at some steps, (steps, nodes) and (steps, nodes, d): (3, steps)."""
        jacobian = self.jacobian(np.moveaxis(self.mesh.points + displacement, 0, -1))

        def integral(values: np.ndarray) -> np.ndarray:
            by_site = np.einsum("sp,pst->st", self.weights, values) * jacobian
            return np.ascontiguousarray(by_site.T).sum(axis=1)  # pairwise, for accuracy

        u = self.evaluate(np.ascontiguousarray(concentration.T))
        mass, volume = integral(u), self.weights.sum(axis=1) @ jacobian
        return np.array([mass, volume, integral((u - mass / volume) ** 2) / volume])

    def l2_product(self) -> sparse.csr_array:
        return self._assembled(_mass_matrices)

    def h1_product(self, length: float = 1.0) -> sparse.csr_array:
        """∫ u v + L² ∇u · ∇v, over Lᵈ. With the cell's `length` as L, it is the same in any units."""

        def matrices(rule: Quadrature) -> np.ndarray:
            stiffness = rule.weights.sum(axis=1)[:, None, None] * (rule.slopes.swapaxes(1, 2) @ rule.slopes)
            return (_mass_matrices(rule) + length**2 * stiffness) / length**self.rank

        return self._assembled(matrices)

    def _assembled(self, matrices: Callable[["Quadrature"], np.ndarray]) -> sparse.csr_array:
        """Over all nodes of the mesh, from element matrices (sites, nodes per cell, nodes per cell)."""
        entries = []
        for block in self._blocks():
            local = matrices(block)
            rows, columns = np.broadcast_arrays(block.cells[:, :, None], block.cells[:, None])
            summed = sparse.coo_array((local.ravel(), (rows.ravel(), columns.ravel()))).tocsr().tocoo()
            nodes = block.nodes.astype(np.int32)
            entries.append((summed.data, nodes[summed.row], nodes[summed.col]))
        values, rows, columns = map(np.concatenate, zip(*entries))
        return sparse.csr_array((values, (rows, columns)), shape=(len(self.mesh.points),) * 2)

    def _blocks(self) -> Iterator["Quadrature"]:
        sites = np.arange(self.sites) if self._chosen is None else self._chosen
        return (Quadrature(self.mesh, sites[start : start + BLOCK]) for start in range(0, self.sites, BLOCK))

    @property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """Each site's cell, and its place in that."""
        return np.divmod(np.arange(self.sites) if self._chosen is None else self._chosen, self._sites_per_cell)

    @cached_property
    def _numbering(self) -> tuple[np.ndarray, np.ndarray]:
        cells = self.mesh.cells[self._places[0]]
        if self._chosen is None:
            return np.arange(len(self.mesh.points)), cells.astype(np.int32)
        nodes, local = np.unique(cells, return_inverse=True)
        return nodes, local.reshape(cells.shape).astype(np.int32)

    @cached_property
    def _geometry(self) -> tuple[np.ndarray, np.ndarray]:
        """The determinant and the inverse of the map from the unit simplex to each site's cell."""
        cells, of_site = np.unique(self._places[0], return_inverse=True)
        edges = Mesh(self.mesh.points, self.mesh.cells[cells], self.mesh.is_surface).edge_vectors()
        if self.mesh.is_surface:
            # The Cholesky factor holds the edges in an orthonormal frame of the same orientation.
            edges = np.linalg.cholesky(edges.swapaxes(1, 2) @ edges).swapaxes(1, 2)
            return np.linalg.det(edges)[of_site], np.linalg.inv(edges)[of_site]
        cell = CellDeformation(np.ascontiguousarray(edges.T))  # several times quicker than LAPACK on so small a matrix
        return cell.jacobian[of_site], np.moveaxis(cell.adjugate / cell.jacobian, 2, 0)[of_site]

    @cached_property
    def derivatives(self) -> sparse.csr_array:
        """(sites × rank, nodes)."""
        return operator(self.slopes, self.cells[:, None], len(self.nodes))


def operator(entries: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
    """A sparse matrix with a row for each but the last axis of `entries` and `columns`, which broadcast."""
    entries, columns = np.broadcast_arrays(entries, columns)
    starts = np.arange(0, entries.size + 1, entries.shape[-1], dtype=np.int32 if entries.size < 2**31 else np.int64)
    return sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape=(len(starts) - 1, width))


def _mass_matrices(rule: Quadrature) -> np.ndarray:
    return (rule.weights[:, None] * rule.shapes.swapaxes(1, 2)) @ rule.shapes
