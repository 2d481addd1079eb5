"""Finite element functions at quadrature points, and the inner products built from them."""

from collections.abc import Callable, Iterator
from functools import cached_property
from math import factorial, prod
from typing import NamedTuple, Self

import basix
import numpy as np
from scipy import sparse

from osmoscale.model.coefficients import CellDeformation, determinant
from osmoscale.model.lagrange import lagrange
from osmoscale.model.mesh import Mesh

CELL_TYPES = {2: "interval", 3: "triangle", 4: "tetrahedron"}  # Basix's names, by the number of vertices
BLOCK = 2**15  # sites whose element matrices are held at once


def quadrature_degree(mesh: Mesh) -> int:
    """Return the degree of the rule that integrates J u v exactly on the deformed mesh."""
    return (mesh.corners - 1) * (mesh.degree - 1) + 2 * mesh.degree


class _Numbering(NamedTuple):
    """A rule's `nodes` and `cells`, which are found together."""

    nodes: np.ndarray
    cells: np.ndarray


class _AffineMaps(NamedTuple):
    """The maps from the unit simplex to each site's cell of the reference mesh."""

    determinants: np.ndarray  # (sites,)
    inverses: np.ndarray  # (sites, rank, rank)


class Quadrature:
    """A mesh's quadrature rule, which takes nodal values to values and derivatives at its points.

    Derivatives are taken at *sites*: the points themselves, or one per cell where they are constant (degree 1). Sites
    are numbered cell by cell. On a membrane, derivatives follow orthonormal tangents.

    With `sites`, the rule has only those, and takes fields on the `nodes` of their cells.

    Attributes:
        rank: The dimension of a cell, and so the number of derivatives.
        sites: The number of the rule's sites.
        points_per_site: All points of a cell for degree 1, and otherwise one.
    """

    def __init__(self, mesh: Mesh, sites: np.ndarray | None = None) -> None:
        self.mesh = mesh
        self.rank = mesh.corners - 1
        cell_type = basix.CellType[CELL_TYPES[mesh.corners]]
        points, weights = map(np.asarray, basix.make_quadrature(cell_type, quadrature_degree(mesh)))

        self.points_per_site = len(weights) if mesh.degree == 1 else 1
        self._sites_per_cell = len(weights) // self.points_per_site
        self._unit_points = points  # in the unit simplex
        self._unit_weights = (weights / weights.sum()).reshape(self._sites_per_cell, -1)  # which add up to one

        self._chosen_sites = sites
        self.sites = len(mesh.cells) * self._sites_per_cell if sites is None else len(sites)

    @classmethod
    def on_cells(cls, mesh: Mesh, cells: np.ndarray) -> Self:
        """Return the rule with all sites of some `cells`, in ascending order."""
        sites_per_cell = cls(mesh).sites // len(mesh.cells)
        sites = sites_per_cell * np.sort(cells)[:, None] + np.arange(sites_per_cell)
        return cls(mesh, sites.ravel())

    @property
    def nodes(self) -> np.ndarray:
        """The mesh's nodes on which the rule takes fields, ascending."""
        return self._numbering.nodes

    @property
    def cells(self) -> np.ndarray:
        """The nodes of each site's cell, as indices into `nodes`: (sites, nodes per cell)."""
        return self._numbering.cells

    @cached_property
    def weights(self) -> np.ndarray:
        """The points' weights on the reference mesh, (sites, points per site)."""
        if self.sites > 2 * BLOCK:
            return np.concatenate([block.weights for block in self._blocks()])
        cell_volumes = self._affine_maps.determinants[:, None] / factorial(self.rank)
        return cell_volumes * self._unit_weights[self._index_in_cell]

    @property
    def shapes(self) -> np.ndarray:
        """The shape functions' values, (sites, points per site, nodes per cell)."""
        values, _ = lagrange(self._unit_points, self.mesh.degree)
        if self._sites_per_cell == 1:
            return np.broadcast_to(values, (self.sites, *values.shape))
        return values[self._index_in_cell, None]

    @cached_property
    def slopes(self) -> np.ndarray:
        """The shape functions' derivatives on the reference mesh, (sites, rank, nodes per cell)."""
        if self.sites > 2 * BLOCK:
            return np.concatenate([block.slopes for block in self._blocks()])
        _, unit_slopes = lagrange(self._unit_points[:: self.points_per_site], self.mesh.degree)
        return self._affine_maps.inverses.swapaxes(1, 2) @ unit_slopes[self._index_in_cell].swapaxes(1, 2)

    @cached_property
    def derivatives(self) -> sparse.csr_array:
        """The matrix (sites × rank, nodes) from a nodal field to its derivatives."""
        return sparse_rows(self.slopes, self.cells[:, None], len(self.nodes))

    def gradient(self, field: np.ndarray) -> np.ndarray:
        """Return the derivatives of `field` (nodes, ...), as (rank, sites, ...)."""
        result = self.derivatives @ field.reshape(len(field), prod(field.shape[1:]))
        return result.reshape(self.sites, self.rank, *field.shape[1:]).swapaxes(0, 1)

    def evaluate(self, field: np.ndarray) -> np.ndarray:
        """Return the values of `field` (nodes, ...), as (points per site, sites, ...)."""
        at_nodes = field[self.cells.T]
        if self._sites_per_cell == 1 and self.sites:  # all sites have the same shape functions
            return np.tensordot(self.shapes[0], at_nodes, axes=1)
        return np.einsum("spa,as...->ps...", self.shapes, at_nodes)

    def jacobian(self, positions: np.ndarray) -> np.ndarray:
        """Return J as (sites, ...), for the nodes at `positions` (nodes, d, ...)."""
        return determinant(self.gradient(positions).swapaxes(1, 2))

    def moments(self, concentration: np.ndarray, displacement: np.ndarray) -> np.ndarray:
        """Return the mass, the volume and the concentration's variance at some steps, (3, steps).

        The fields are (steps, nodes) and (steps, nodes, d).
        """
        jacobian = self.jacobian(np.moveaxis(self.mesh.points + displacement, 0, -1))

        def integral(values: np.ndarray) -> np.ndarray:
            by_site = np.einsum("sp,pst->st", self.weights, values) * jacobian
            return np.ascontiguousarray(by_site.T).sum(axis=1)  # pairwise, for accuracy

        u = self.evaluate(np.ascontiguousarray(concentration.T))
        mass = integral(u)
        volume = self.weights.sum(axis=1) @ jacobian
        variance = integral((u - mass / volume) ** 2) / volume
        return np.array([mass, volume, variance])

    def l2_product(self) -> sparse.csr_array:
        """Return the matrix of ∫ u v on the reference mesh, (nodes, nodes)."""
        return self._assembled(_mass_matrices)

    def h1_product(self, length: float = 1.0) -> sparse.csr_array:
        """Return the matrix of ∫ u v + L² ∇u · ∇v over Lᵈ, (nodes, nodes).

        With the cell's `length` as L, it is the same in any units.
        """

        def element_matrices(rule: Quadrature) -> np.ndarray:
            stiffness = rule.weights.sum(axis=1)[:, None, None] * (rule.slopes.swapaxes(1, 2) @ rule.slopes)
            return (_mass_matrices(rule) + length**2 * stiffness) / length**self.rank

        return self._assembled(element_matrices)

    def _assembled(self, element_matrices: Callable[["Quadrature"], np.ndarray]) -> sparse.csr_array:
        """Return the sum of the sites' matrices, over all nodes of the mesh.

        `element_matrices` gives them for a block of the rule, as (sites, nodes per cell, nodes per cell).
        """
        values = []
        rows = []
        columns = []
        for block in self._blocks():
            summed = _summed(element_matrices(block), block.cells)
            nodes = block.nodes.astype(np.int32)
            values.append(summed.data)
            rows.append(nodes[summed.row])
            columns.append(nodes[summed.col])

        size = len(self.mesh.points)
        indices = (np.concatenate(rows), np.concatenate(columns))
        return sparse.csr_array((np.concatenate(values), indices), shape=(size, size))

    def _blocks(self) -> Iterator["Quadrature"]:
        """Yield rules of at most `BLOCK` sites, which together have this one's."""
        sites = self._site_numbers
        for start in range(0, self.sites, BLOCK):
            yield Quadrature(self.mesh, sites[start : start + BLOCK])

    @property
    def _site_numbers(self) -> np.ndarray:
        """Each site's number among all of the mesh, (sites,)."""
        return np.arange(self.sites) if self._chosen_sites is None else self._chosen_sites

    @property
    def _cell_of_site(self) -> np.ndarray:
        """The mesh's cell that each site lies in, (sites,)."""
        return self._site_numbers // self._sites_per_cell

    @property
    def _index_in_cell(self) -> np.ndarray:
        """Which of its cell's sites each site is, (sites,)."""
        return self._site_numbers % self._sites_per_cell

    @cached_property
    def _numbering(self) -> _Numbering:
        """The nodes that the sites need, and their cells in terms of those."""
        cells = self.mesh.cells[self._cell_of_site]
        if self._chosen_sites is None:
            return _Numbering(np.arange(len(self.mesh.points)), cells.astype(np.int32))
        nodes, local = np.unique(cells, return_inverse=True)
        return _Numbering(nodes, local.reshape(cells.shape).astype(np.int32))

    @cached_property
    def _affine_maps(self) -> _AffineMaps:
        """The map to each site's cell. It is computed once for each distinct cell."""
        cells, of_site = np.unique(self._cell_of_site, return_inverse=True)
        edges = Mesh(self.mesh.points, self.mesh.cells[cells], self.mesh.is_membrane).edge_vectors()
        if self.mesh.is_membrane:
            # The Cholesky factor holds the edges in an orthonormal frame of the same orientation.
            edges = np.linalg.cholesky(edges.swapaxes(1, 2) @ edges).swapaxes(1, 2)
            return _AffineMaps(np.linalg.det(edges)[of_site], np.linalg.inv(edges)[of_site])

        maps = CellDeformation(np.ascontiguousarray(edges.T))  # several times quicker than LAPACK on so small a matrix
        inverses = np.moveaxis(maps.adjugate / maps.jacobian, 2, 0)
        return _AffineMaps(maps.jacobian[of_site], inverses[of_site])


def sparse_rows(entries: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
    """Return a sparse matrix of that `width`, whose rows all have the same number of entries.

    `entries` and their `columns` broadcast to (..., entries per row). The leading axes are flattened into the rows.
    """
    entries, columns = np.broadcast_arrays(entries, columns)
    index_type = np.int32 if entries.size < 2**31 else np.int64
    row_starts = np.arange(0, entries.size + 1, entries.shape[-1], dtype=index_type)
    return sparse.csr_array((entries.ravel(), columns.ravel(), row_starts), shape=(len(row_starts) - 1, width))


def _mass_matrices(rule: Quadrature) -> np.ndarray:
    """Return each site's part of ∫ u v, (sites, nodes per cell, nodes per cell)."""
    return (rule.weights[:, None] * rule.shapes.swapaxes(1, 2)) @ rule.shapes


def _summed(element_matrices: np.ndarray, cells: np.ndarray) -> sparse.coo_array:
    """Return the sum of matrices on the nodes of their `cells`, with one entry for each pair of nodes."""
    rows, columns = np.broadcast_arrays(cells[:, :, None], cells[:, None])
    return sparse.coo_array((element_matrices.ravel(), (rows.ravel(), columns.ravel()))).tocsr().tocoo()
