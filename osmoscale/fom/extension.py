"""The elastic or harmonic extension of a boundary field into the reference mesh."""

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from osmoscale.fom.compilation import compile_forms
from osmoscale.fom.domain import Domain, Share
from osmoscale.fom.linear import LinearSolver, MultigridSolver
from osmoscale.model.mesh import Mesh
from osmoscale.model.problem import HARMONIC

DIRECT_LIMIT_3D = 100_000  # unknowns; the factor takes about 1 GB here, and grows faster than the mesh


class Extension:
    """Solves ∫ h_T⁻¹ (∇w + ∇wᵀ) : ∇v = 0 for given boundary values; the harmonic `kind` has no ∇wᵀ.

    `domain` must not have moved yet.
    """

    def __init__(self, mesh: Mesh, domain: Domain, kind: str) -> None:
        d, share = mesh.dimension, domain.share
        is_inner = ~np.isin(share.own, mesh.boundary_nodes)
        self._shape, self._boundary = mesh.points.shape, mesh.boundary_nodes
        self._interior = Share(share.ranks, share.own[is_inner])

        rows = _own_rows(mesh, domain, kind)[np.repeat(is_inner, d)]
        inner, outer = ((d * nodes[:, None] + np.arange(d)).ravel() for nodes in (self._interior.all, self._boundary))
        self._coupling = -rows[:, outer]
        block = rows[:, inner]
        del rows
        block.sort_indices()
        arrays = block.indptr.astype(PETSc.IntType), block.indices.astype(PETSc.IntType, copy=False), block.data
        operator = PETSc.Mat().createAIJ([block.shape] * 2, bsize=d, csr=arrays, comm=share.ranks)
        del block, arrays
        operator.setOption(PETSc.Mat.Option.SPD, True)

        has_mumps = PETSc.Sys.hasExternalPackage("mumps")
        if d == 2 and share.ranks.size == 1:
            self.solver = LinearSolver("extension", operator, self._interior, "preonly", "cholesky")
            self.solver.ksp.getPC().setFactorOrdering("nd")
        elif has_mumps and len(inner) and (d == 2 or len(inner) <= DIRECT_LIMIT_3D):
            self.solver = LinearSolver("extension", operator, self._interior, "preonly", "cholesky")
            self.solver.use_mumps()
        else:
            self.solver = MultigridSolver("extension", operator, self._interior)

    def __call__(self, boundary_values: np.ndarray) -> np.ndarray:
        """From (boundary nodes, d) to (nodes, d)."""
        field = np.zeros(self._shape)
        field[self._boundary] = boundary_values
        if len(self._interior.all):
            self.solver.solve(self._coupling @ boundary_values.ravel(), into=field)
        return field


def _own_rows(mesh: Mesh, domain: Domain, kind: str) -> sparse.csr_array:
    """The matrix at this rank's nodes. Its columns are in the order of the input's nodes."""
    diameter = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    diameter.x.array[diameter.function_space.dofmap.list[:, 0]] = mesh.diameters(domain.cells)
    w, v = ufl.TrialFunction(domain.vectors), ufl.TestFunction(domain.vectors)
    strain = ufl.grad(w) if kind == HARMONIC else ufl.grad(w) + ufl.grad(w).T
    (form,) = compile_forms(ufl.inner(strain, ufl.grad(v)) / diameter * ufl.dx(degree=2 * mesh.degree - 2))
    matrix = fem.assemble_matrix(form)
    matrix.scatter_reverse()

    d, starts = mesh.dimension, matrix.indptr[: len(domain.share.own) + 1]
    columns = domain.share.all[matrix.index_map(1).local_to_global(matrix.indices[: starts[-1]])]
    blocks = matrix.data.reshape(-1, d, d)[: starts[-1]], columns.astype(np.int32), starts.astype(np.int32)
    return sparse.bsr_array(blocks, shape=(d * len(domain.share.own), mesh.points.size)).tocsr()
