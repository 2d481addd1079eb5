"""Linear solvers: PETSc on matrices that DOLFINx assembles."""

from collections import deque
from math import comb
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from osmoscale.errors import SolveError
from osmoscale.fom.domain import Share

TOLERANCE = 1e-13
HISTORY = 6  # solutions from which the next one is extrapolated
DIRECTIONS = 32  # onto which a solution is projected, at most
RECENT = 14  # solutions whose span is kept when there would be more
OVERLAP = 0.15  # of the ranks' parts of a plane mesh, as a share of a part's width


class LinearSolver:
    """A PETSc solver for the unknowns at a `share` of the nodes. It takes NumPy arrays, and raises when it fails."""

    def __init__(self, name: str, matrix: Any, share: Share, method: str, preconditioner: str) -> None:
        self.name, self.matrix, self._share = name, matrix, share
        self.ksp = PETSc.KSP().create(share.ranks)
        self.ksp.setOperators(matrix)
        self.ksp.setType(method)
        self.ksp.getPC().setType(preconditioner)
        # PETSc's thresholds for a zero pivot and a small residual are absolute, and a cell in metres is below them.
        self.ksp.getPC().setFactorPivot(zeropivot=0.0)
        self.ksp.setTolerances(rtol=TOLERANCE, atol=0.0, max_it=2000)
        self._iterative = method != "preonly"
        self.ksp.setInitialGuessNonzero(self._iterative)
        self._solution, self._right = matrix.createVecs()
        self._history: deque[np.ndarray] = deque(maxlen=HISTORY)

    def use_mumps(self) -> None:
        """For the factorisation, which it can spread over ranks."""
        self.ksp.getPC().setFactorSolverType("mumps")
        self.ksp.getPC().setFactorSetUpSolverType()
        # METIS; the ordering that MUMPS picks itself can differ from run to run.
        self.ksp.getPC().getFactorMatrix().setMumpsIcntl(7, 5)

    def forget(self) -> None:
        """Drop what earlier solves left, so that a trajectory does not depend on the one before."""
        self._history.clear()

    def solve(self, right: np.ndarray, into: np.ndarray | None = None) -> np.ndarray:
        """From the right side at this rank's nodes to the solution at all, by default in a new scalar field."""
        field = self._share.fill(np.empty(len(self._share.all)) if into is None else into, self._own_solution(right))
        if self.ksp.getConvergedReason() < 0 or not np.isfinite(field).all():
            raise SolveError(f"the solver for the {self.name} diverged")
        return field

    def _own_solution(self, right: np.ndarray) -> np.ndarray:
        return self._solve_from(self._extrapolated(), right)

    def _solve_from(self, start: np.ndarray | float, right: np.ndarray) -> np.ndarray:
        self._solution.array[:], self._right.array[:] = start, right
        self.ksp.solve(self._right, self._solution)
        solution = self._solution.array_r.copy()
        if self._iterative:
            self._history.append(solution)
        return solution

    def _extrapolated(self) -> np.ndarray | float:
        known = len(self._history)
        return sum((-1) ** k * comb(known, k + 1) * past for k, past in enumerate(reversed(self._history)))


class MultigridSolver(LinearSolver):
    """CG with algebraic multigrid, for a positive definite matrix that never changes.

    It starts from the best combination of earlier solutions, in the matrix's norm (Fischer, 1998).
    Unlike PETSc's own such guess, it does not start afresh when its directions are full.
    """

    def __init__(self, name: str, matrix: Any, share: Share) -> None:
        super().__init__(name, matrix, share, "cg", "gamg")
        self.ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)  # the other costs two more cycles a solve
        self._history = deque(maxlen=RECENT)
        self.forget()

    def forget(self) -> None:
        super().forget()
        self._directions = np.empty((0, self.matrix.local_size[0]))  # orthonormal in that norm

    def _own_solution(self, right: np.ndarray) -> np.ndarray:
        start = self._projected(right)
        solution = self._solve_from(start, right)
        if self.ksp.getIterationNumber() and self.ksp.getConvergedReason() > 0:
            self._learn(solution - start)
        return solution

    def _projected(self, right: np.ndarray) -> np.ndarray:
        return self._summed(self._directions @ right) @ self._directions

    def _learn(self, new: np.ndarray) -> None:
        if len(self._directions) == DIRECTIONS:
            coordinates = np.column_stack([self._directions @ self._times(past) for past in self._history])
            self._directions = np.linalg.qr(self._summed(coordinates))[0].T @ self._directions
        new -= self._projected(self._times(new))  # round-off is not small beside what is new
        if (energy := self._summed(new @ self._times(new))) > 0:
            self._directions = np.vstack([self._directions, new / np.sqrt(energy)])

    def _summed(self, share_of_products: Any) -> Any:
        return self._share.ranks.allreduce(share_of_products)

    def _times(self, vector: np.ndarray) -> np.ndarray:
        self._solution.array[:] = vector
        self.matrix.mult(self._solution, self._right)
        return self._right.array_r.copy()


class FormSolver(LinearSolver):
    """Solves with a bilinear form whose matrix changes a little from step to step.

    An iterative method keeps its factorisation until the extra iterations have cost about as much
    as a new one. That is counted in iterations, not seconds, so results can be reproduced.
    """

    def __init__(self, name: str, form: Any, share: Share, method: str, preconditioner: str, patience: int = 0) -> None:
        self._form, self._patience = form, patience
        self.assembled = fem.create_matrix(form)
        # PETSc takes the whole array that DOLFINx fills, which is much quicker than MatSetValues.
        lengths = np.diff(self.assembled.indptr)
        rows = self.assembled.index_map(0).local_to_global(np.repeat(np.arange(len(lengths), dtype=np.int32), lengths))
        columns = self.assembled.index_map(1).local_to_global(self.assembled.indices)
        matrix = PETSc.Mat().create(share.ranks)
        matrix.setSizes([(len(share.own), len(share.all))] * 2)
        matrix.setType("aij")
        matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))

        super().__init__(name, matrix, share, method, preconditioner)
        if share.ranks.size > 1:
            self._factor_on_each_rank(preconditioner)
        self.forget()

    def _factor_on_each_rank(self, factorisation: str) -> None:
        """Block Jacobi for an ILU. For an LU, additive Schwarz, which is quicker than MUMPS on a plane mesh."""
        options = PETSc.Options("osmoscale_")
        options["pc_type"] = "bjacobi"
        if factorisation == "lu":
            width = (len(self._share.all) / self._share.ranks.size) ** 0.5
            options["pc_type"] = "asm"
            options["pc_asm_overlap"] = round(OVERLAP * width)
        options["sub_pc_type"] = factorisation
        options["sub_pc_factor_zeropivot"] = 0.0
        self.ksp.setOptionsPrefix("osmoscale_")
        self.ksp.getPC().setFromOptions()

    def forget(self) -> None:
        super().forget()
        self._spent = self._patience

    def assemble(self) -> None:
        self.assembled.data[:] = 0
        fem.assemble_matrix(self.assembled, self._form)
        self.matrix.setValuesCOO(self.assembled.data, PETSc.InsertMode.INSERT_VALUES)
        renew = self._spent >= self._patience
        self.ksp.getPC().setReusePreconditioner(not renew)
        self._spent = 0 if renew else self._spent

    def _own_solution(self, right: np.ndarray) -> np.ndarray:
        solution = super()._own_solution(right)
        self._spent += self.ksp.getIterationNumber()
        return solution
