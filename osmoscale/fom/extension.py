"""The elastic extension of a boundary field into the reference mesh."""

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from osmoscale.fom.compilation import compile_forms
from osmoscale.fom.domain import Domain
from osmoscale.fom.linear import LinearSolver, MultigridSolver, petsc_matrix
from osmoscale.model.mesh import Mesh

DIRECT_LIMIT_3D = 100_000  # unknowns; the factor takes about 1 GB here, and grows faster than the mesh


class Extension:
    """Solves ∫ h_T⁻¹ (∇w + ∇wᵀ) : ∇v = 0 for given boundary values. `domain` must not have moved yet."""

    def __init__(self, mesh: Mesh, domain: Domain) -> None:
        d = mesh.dimension
        diameter = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
        diameter.x.array[diameter.function_space.dofmap.list[:, 0]] = mesh.diameters()[domain.cell_order]
        w, v = ufl.TrialFunction(domain.vectors), ufl.TestFunction(domain.vectors)
        strain = ufl.grad(w) + ufl.grad(w).T
        (form,) = compile_forms(ufl.inner(strain, ufl.grad(v)) / diameter * ufl.dx(degree=2 * mesh.degree - 2))
        assembled = fem.assemble_matrix(form)
        matrix = sparse.csr_array(assembled.to_scipy())

        self._shape, self._boundary = mesh.points.shape, mesh.boundary_nodes
        self._interior = domain.nodes[~np.isin(domain.nodes, self._boundary)]
        inner, outer = ((d * domain.dofs[n, None] + np.arange(d)).ravel() for n in (self._interior, self._boundary))
        self._coupling = -matrix[inner][:, outer]
        block = matrix[inner][:, inner].sorted_indices()
        operator = petsc_matrix(block)
        operator.setBlockSize(d)
        operator.setOption(PETSc.Mat.Option.SPD, True)
        if d == 2:
            self.solver = LinearSolver("extension", operator, "preonly", "cholesky")
            self.solver.ksp.getPC().setFactorOrdering("nd")
        elif len(inner) <= DIRECT_LIMIT_3D and PETSc.Sys.hasExternalPackage("mumps"):
            self.solver = LinearSolver("extension", operator, "preonly", "cholesky")
            self.solver.ksp.getPC().setFactorSolverType("mumps")
            self.solver.ksp.getPC().setFactorSetUpSolverType()
            # METIS; the ordering that MUMPS picks itself can differ from run to run.
            self.solver.ksp.getPC().getFactorMatrix().setMumpsIcntl(7, 5)
        else:
            self.solver = MultigridSolver("extension", operator)

    def __call__(self, boundary_values: np.ndarray) -> np.ndarray:
        """From (boundary nodes, d) to (nodes, d)."""
        field = np.empty(self._shape)
        field[self._boundary] = boundary_values
        if len(self._interior):
            right = self._coupling @ boundary_values.ravel()
            field[self._interior] = self.solver.solve(right).reshape(-1, self._shape[1])
        return field
