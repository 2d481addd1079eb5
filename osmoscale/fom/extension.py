"""Step 2 of the ALE scheme: the elastic or harmonic extension of a boundary field into the reference mesh."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from osmoscale.fom.compilation import compile_forms
from osmoscale.fom.domain import Domain, NodePartition
from osmoscale.fom.linear import LinearSolver, MultigridSolver
from osmoscale.model.mesh import Mesh
from osmoscale.model.problem import HARMONIC

DIRECT_LIMIT_3D = 100_000  # unknowns; the factor takes about 1 GB here, and grows faster than the mesh


class Extension:
    """Solves ∫ h⁻¹ (∇w + ∇wᵀ) : ∇v = 0 for given boundary values. The harmonic `kind` has no ∇wᵀ.

    h is a cell's longest edge. The matrix is that of the reference mesh, so `domain` must not have moved yet. With
    its blocks for the inner nodes (i) and the boundary's (b), the system is A_ii w_i = -A_ib w_b.
    """

    def __init__(self, mesh: Mesh, domain: Domain, kind: str) -> None:
        d = mesh.dimension
        partition = domain.partition
        is_inner = ~np.isin(partition.owned_nodes, mesh.boundary_nodes)
        self._shape = mesh.points.shape
        self._boundary_nodes = mesh.boundary_nodes
        self._interior = NodePartition(partition.ranks, partition.owned_nodes[is_inner])

        # These matrices are large, so each goes as soon as the next is made of it.
        inner_rows = _owned_rows(mesh, domain, kind)[np.repeat(is_inner, d)]
        self._coupling = -inner_rows[:, _unknowns(self._boundary_nodes, d)]
        inner_block = inner_rows[:, _unknowns(self._interior.all_nodes, d)]
        del inner_rows
        matrix = _positive_definite_matrix(inner_block, d, partition.ranks)
        del inner_block

        self.solver = _best_solver(matrix, self._interior, d)

    def __call__(self, boundary_values: np.ndarray) -> np.ndarray:
        """Return the field (nodes, d) that extends `boundary_values` (boundary nodes, d)."""
        field = np.zeros(self._shape)
        field[self._boundary_nodes] = boundary_values
        if len(self._interior.all_nodes):
            self.solver.solve(self._coupling @ boundary_values.ravel(), into=field)
        return field


def _unknowns(nodes: np.ndarray, d: int) -> np.ndarray:
    """Return the indices of all d components at the `nodes`, in a flattened vector field."""
    return (d * nodes[:, None] + np.arange(d)).ravel()


def _owned_rows(mesh: Mesh, domain: Domain, kind: str) -> sparse.csr_array:
    """Return the rows of the extension's matrix at this rank's nodes. Its columns are in the input's order."""
    h = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    h.x.array[h.function_space.dofmap.list[:, 0]] = mesh.diameters(domain.cells)
    w = ufl.TrialFunction(domain.vectors)
    v = ufl.TestFunction(domain.vectors)
    strain = ufl.grad(w) if kind == HARMONIC else ufl.grad(w) + ufl.grad(w).T
    (form,) = compile_forms(ufl.inner(strain, ufl.grad(v)) / h * ufl.dx(degree=2 * mesh.degree - 2))
    matrix = fem.assemble_matrix(form)
    matrix.scatter_reverse()

    # DOLFINx stores a d × d block for each pair of nodes, and the owned rows before those of the ghosts.
    d = mesh.dimension
    owned_count = len(domain.partition.owned_nodes)
    row_starts = matrix.indptr[: owned_count + 1]
    block_count = row_starts[-1]
    blocks = matrix.data.reshape(-1, d, d)[:block_count]
    columns = domain.partition.all_nodes[matrix.index_map(1).local_to_global(matrix.indices[:block_count])]
    return sparse.bsr_array(
        (blocks, columns.astype(np.int32), row_starts.astype(np.int32)), shape=(d * owned_count, mesh.points.size)
    ).tocsr()


def _positive_definite_matrix(rows: sparse.csr_array, block_size: int, ranks: Any) -> Any:
    """Return the PETSc matrix of which this rank has the `rows`, marked as symmetric and positive definite."""
    rows.sort_indices()
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType, copy=False), rows.data)
    sizes = [rows.shape] * 2  # (owned, all), of the rows and of the columns
    matrix = PETSc.Mat().createAIJ(sizes, bsize=block_size, csr=csr, comm=ranks)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return matrix


def _best_solver(matrix: Any, interior: NodePartition, d: int) -> LinearSolver:
    """Return a solver that factors the matrix once where that is affordable, and otherwise uses multigrid."""
    if d == 2 and interior.ranks.size == 1:
        solver = LinearSolver("extension", matrix, interior, "preonly", "cholesky")
        solver.ksp.getPC().setFactorOrdering("nd")  # nested dissection
        return solver

    unknowns = d * len(interior.all_nodes)
    if PETSc.Sys.hasExternalPackage("mumps") and unknowns and (d == 2 or unknowns <= DIRECT_LIMIT_3D):
        solver = LinearSolver("extension", matrix, interior, "preonly", "cholesky")
        solver.use_mumps()
        return solver

    return MultigridSolver("extension", matrix, interior)
