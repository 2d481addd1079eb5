"""Linear solvers: PETSc on matrices that DOLFINx assembles."""

from collections import deque
from math import comb
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from osmoscale.errors import SolveError
from osmoscale.fom.domain import NodePartition

TOLERANCE = 1e-13  # the relative residual at which an iterative method stops
MAX_ITERATIONS = 2000
HISTORY = 6  # solutions from which the next one is extrapolated
MAX_DIRECTIONS = 32  # the most directions from which the multigrid solver combines its start
KEPT_SOLUTIONS = 14  # solutions whose span it keeps when there would be more directions
OVERLAP = 0.15  # between the ranks' parts of a plane mesh, as a fraction of a part's width


class LinearSolver:
    """A PETSc solver for the unknowns on one rank of a `partition`. It takes NumPy arrays, and raises when it fails.

    `method` and `preconditioner` are PETSc's names; "preonly" makes it a direct solver. An iterative one starts from
    an extrapolation of its last solutions. `name` says in messages what it solves for.
    """

    def __init__(self, name: str, matrix: Any, partition: NodePartition, method: str, preconditioner: str) -> None:
        self.name = name
        self.matrix = matrix
        self._partition = partition
        self._is_iterative = method != "preonly"

        self.ksp = PETSc.KSP().create(partition.ranks)
        self.ksp.setOperators(matrix)
        self.ksp.setType(method)
        self.ksp.getPC().setType(preconditioner)
        # PETSc's thresholds for a zero pivot and a small residual are absolute, and a cell in metres is below them.
        self.ksp.getPC().setFactorPivot(zeropivot=0.0)
        self.ksp.setTolerances(rtol=TOLERANCE, atol=0.0, max_it=MAX_ITERATIONS)
        self.ksp.setInitialGuessNonzero(self._is_iterative)

        self._x, self._b = matrix.createVecs()  # PETSc's vectors for A x = b
        self._history: deque[np.ndarray] = deque(maxlen=HISTORY)

    def use_mumps(self) -> None:
        """Let MUMPS do the factorisation, which it can spread over the ranks."""
        self.ksp.getPC().setFactorSolverType("mumps")
        self.ksp.getPC().setFactorSetUpSolverType()
        # ICNTL(7) = 5 orders by METIS. The ordering that MUMPS picks itself can differ from run to run.
        self.ksp.getPC().getFactorMatrix().setMumpsIcntl(7, 5)

    def forget(self) -> None:
        """Drop what earlier solves left, so that a trajectory does not depend on the one before."""
        self._history.clear()

    def solve(self, right_side: np.ndarray, into: np.ndarray | None = None) -> np.ndarray:
        """Return the solution at the nodes of all ranks, for the `right_side` at this rank's.

        It is written `into` a field (nodes, ...), by default a new scalar one. Raises `SolveError` if it diverges.
        """
        field = np.empty(len(self._partition.all_nodes)) if into is None else into
        self._partition.gather_into(field, self._owned_solution(right_side))
        if self.ksp.getConvergedReason() < 0 or not np.isfinite(field).all():
            raise SolveError(f"the solver for the {self.name} diverged")
        return field

    def _owned_solution(self, right_side: np.ndarray) -> np.ndarray:
        """Return the solution at this rank's nodes."""
        return self._solve_from(self._extrapolated(), right_side)

    def _solve_from(self, start: np.ndarray | float, right_side: np.ndarray) -> np.ndarray:
        """Run PETSc from the guess `start`, and return the solution at this rank's nodes."""
        self._x.array[:] = start
        self._b.array[:] = right_side
        self.ksp.solve(self._b, self._x)
        solution = self._x.array_r.copy()
        if self._is_iterative:
            self._history.append(solution)
        return solution

    def _extrapolated(self) -> np.ndarray | float:
        """Return the next value of the polynomial through the last solutions, or 0 if there are none."""
        n = len(self._history)
        return sum((-1) ** k * comb(n, k + 1) * past for k, past in enumerate(reversed(self._history)))


class MultigridSolver(LinearSolver):
    """CG with algebraic multigrid, for a positive definite matrix A that never changes.

    It starts from the best combination of earlier solutions, in the norm of A (Fischer, 1998).
    Unlike PETSc's own such guess, it does not start afresh when its directions are full.
    """

    def __init__(self, name: str, matrix: Any, partition: NodePartition) -> None:
        super().__init__(name, matrix, partition, "cg", "gamg")
        self.ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)  # the other costs two more cycles a solve
        self._history = deque(maxlen=KEPT_SOLUTIONS)
        self._directions = np.empty((0, matrix.local_size[0]))  # (directions, owned unknowns), orthonormal in A

    def forget(self) -> None:
        """Drop the earlier solutions, and the directions that they span."""
        super().forget()
        self._directions = np.empty((0, self.matrix.local_size[0]))

    def _owned_solution(self, right_side: np.ndarray) -> np.ndarray:
        """Solve from the best start, and keep what CG had to add to it as a further direction."""
        start = self._best_combination(right_side)
        solution = self._solve_from(start, right_side)
        if self.ksp.getIterationNumber() and self.ksp.getConvergedReason() > 0:
            self._add_direction(solution - start)
        return solution

    def _best_combination(self, right_side: np.ndarray) -> np.ndarray:
        """Return the Galerkin solution in the span of the directions."""
        return self._sum_over_ranks(self._directions @ right_side) @ self._directions

    def _add_direction(self, direction: np.ndarray) -> None:
        """Orthonormalise a `direction` against the others, and append it. It is changed in place."""
        if len(self._directions) == MAX_DIRECTIONS:
            self._keep_recent_span()

        direction -= self._best_combination(self._matrix_times(direction))  # round-off is not small beside what is new
        energy = self._sum_over_ranks(direction @ self._matrix_times(direction))
        if energy > 0:
            self._directions = np.vstack([self._directions, direction / np.sqrt(energy)])

    def _keep_recent_span(self) -> None:
        """Replace the directions by fewer, which span the recent solutions' projections on them."""
        coordinates = np.column_stack([self._directions @ self._matrix_times(past) for past in self._history])
        orthonormal, _ = np.linalg.qr(self._sum_over_ranks(coordinates))
        self._directions = orthonormal.T @ self._directions

    def _sum_over_ranks(self, partial_products: Any) -> Any:
        """Return whole inner products, from those over this rank's unknowns."""
        return self._partition.ranks.allreduce(partial_products)

    def _matrix_times(self, vector: np.ndarray) -> np.ndarray:
        """Return A times `vector`. Both hold this rank's unknowns."""
        self._x.array[:] = vector
        self.matrix.mult(self._x, self._b)
        return self._b.array_r.copy()


class FormSolver(LinearSolver):
    """Solves with a bilinear form whose matrix changes a little from step to step.

    An iterative method keeps its factorisation until it has done `renew_after` iterations with it, which cost about
    as much as a new one. That is counted in iterations, not seconds, so results can be reproduced.

    Attributes:
        assembled: DOLFINx's matrix, of which `matrix` is PETSc's copy.
    """

    def __init__(
        self, name: str, form: Any, partition: NodePartition, method: str, preconditioner: str, renew_after: int = 0
    ) -> None:
        self._form = form
        self._renew_after = renew_after
        self._iterations = renew_after  # since the last factorisation; so one is due at first
        self.assembled = fem.create_matrix(form)

        super().__init__(name, _matrix_like(self.assembled, partition), partition, method, preconditioner)
        if partition.ranks.size > 1:
            self._factor_on_each_rank(preconditioner)

    def _factor_on_each_rank(self, factorisation: str) -> None:
        """Use block Jacobi for an ILU. For an LU use additive Schwarz, which is quicker than MUMPS on a plane mesh."""
        options = PETSc.Options("osmoscale_")
        options["pc_type"] = "bjacobi"
        if factorisation == "lu":
            part_width = (len(self._partition.all_nodes) / self._partition.ranks.size) ** 0.5  # in nodes
            options["pc_type"] = "asm"
            options["pc_asm_overlap"] = round(OVERLAP * part_width)
        options["sub_pc_type"] = factorisation
        options["sub_pc_factor_zeropivot"] = 0.0
        self.ksp.setOptionsPrefix("osmoscale_")
        self.ksp.getPC().setFromOptions()

    def forget(self) -> None:
        """Drop the earlier solutions, and have the next matrix factored."""
        super().forget()
        self._iterations = self._renew_after

    def assemble(self) -> None:
        """Assemble the matrix on the mesh as it stands. The next solve factors it, if that is due."""
        self.assembled.data[:] = 0
        fem.assemble_matrix(self.assembled, self._form)
        self.matrix.setValuesCOO(self.assembled.data, PETSc.InsertMode.INSERT_VALUES)

        is_due = self._iterations >= self._renew_after
        self.ksp.getPC().setReusePreconditioner(not is_due)
        if is_due:
            self._iterations = 0

    def _owned_solution(self, right_side: np.ndarray) -> np.ndarray:
        """Solve, and count the iterations towards the next factorisation."""
        solution = super()._owned_solution(right_side)
        self._iterations += self.ksp.getIterationNumber()
        return solution


def _matrix_like(assembled: Any, partition: NodePartition) -> Any:
    """Return a PETSc matrix whose entries, in coordinate format, are those of DOLFINx's `assembled.data`.

    So PETSc can take the whole array that DOLFINx fills, which is much quicker than MatSetValues.
    """
    row_lengths = np.diff(assembled.indptr)
    rows = assembled.index_map(0).local_to_global(np.repeat(np.arange(len(row_lengths), dtype=np.int32), row_lengths))
    columns = assembled.index_map(1).local_to_global(assembled.indices)

    matrix = PETSc.Mat().create(partition.ranks)
    matrix.setSizes([(len(partition.owned_nodes), len(partition.all_nodes))] * 2)
    matrix.setType("aij")
    matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
    return matrix
