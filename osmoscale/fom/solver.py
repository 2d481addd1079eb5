"""The time stepping of Lehrenfeld and Rave (2018), section 3, and its extension to BDF2, on the moving mesh."""

from collections.abc import Iterator

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

from osmoscale.errors import SolveError
from osmoscale.fom import RANKS
from osmoscale.fom.compilation import compile_forms
from osmoscale.fom.domain import Domain
from osmoscale.fom.extension import Extension
from osmoscale.fom.linear import FormSolver
from osmoscale.model.breakdown import ContactWatch, tangle_at
from osmoscale.model.mesh import Mesh
from osmoscale.model.problem import Problem
from osmoscale.model.quadrature import Quadrature
from osmoscale.model.sliding import SlidingLoad
from osmoscale.model.time_grid import BDF2, TimeGrid

# A step conserves mass but for round-off, which grows with τ α / h². A relative drift in this range is scaled away.
# A larger one would be a fault, and is left to be seen.
ROUND_OFF = 3e-13, 1e-7


class BoundaryVelocity:
    """The velocity w of the membrane, implicit in the curvature. All arrays are on the boundary's nodes.

    The membrane is small beside the cell, so each rank solves for all of it.

    Sliding is an explicit load. To keep that stable, its σ is added to β wherever β acts on the step's own change.
    """

    def __init__(self, surface: Mesh, *, sliding: bool = False) -> None:
        self.domain = domain = Domain(surface, MPI.COMM_SELF)
        self.beta, self.gamma, self.tau = domain.constant(), domain.constant(), domain.constant()
        self.sigma = domain.constant()
        self._sliding_load = SlidingLoad(surface) if sliding else None
        self.excess = fem.Function(domain.scalars)
        self.lag = fem.Function(domain.vectors)
        w, v = ufl.TrialFunction(domain.scalars), ufl.TestFunction(domain.scalars)
        s = ufl.TestFunction(domain.vectors)
        t = ufl.Jacobian(domain.mesh)
        normal = ufl.as_vector([t[1, 0], -t[0, 0]]) if surface.dimension == 2 else ufl.cross(t[:, 0], t[:, 1])
        normal /= ufl.sqrt(ufl.dot(normal, normal))
        damping = self.beta + self.sigma
        # On a surface, grad and div are tangential, and div s = ∇id : ∇s.
        matrix, self._load, self._lag_load, self._volume_gradient = compile_forms(
            (w * v + damping * self.tau * ufl.dot(ufl.grad(w), ufl.grad(v))) * domain.dx,
            (self.gamma * self.excess * ufl.dot(normal, s) - self.beta * ufl.div(s)) * domain.dx,
            damping * ufl.inner(ufl.grad(self.lag), ufl.grad(s)) * domain.dx,
            ufl.dot(normal, s) * domain.dx,
        )
        self.solver = FormSolver("boundary velocity", matrix, domain.share, "preonly", "lu")

    def assemble(self, positions: np.ndarray, excess: np.ndarray, tau: float) -> np.ndarray:
        """Set up the matrix and return the load (nodes, d), at these `positions` and for `excess` = u - u_ext."""
        self.tau.value = tau
        self.domain.move(positions)
        self.domain.assign(self.excess, excess)
        self.solver.assemble()
        load = self.domain.assembled(self._load)
        if self._sliding_load:
            load += float(self.sigma.value) * self._sliding_load(positions)
        return load

    def solve(self, load: np.ndarray) -> np.ndarray:
        """One scalar matrix serves all components."""
        return np.column_stack([self.solver.solve(column) for column in load[self.domain.share.own].T])

    def solve_with_lag(self, load: np.ndarray, positions: np.ndarray, lag: np.ndarray, mass: float) -> np.ndarray:
        """For BDF2, whose membrane ends at `positions` + `lag` + τ w. Curvature and mean concentration are taken there.

        The mean, `mass` over the volume, is the stiff part of the osmotic term. It adds a matrix of rank one, so the
        formula of Sherman and Morrison gives the solution.
        """
        self.domain.assign(self.lag, lag)
        volume, gradient = self.volume_and_gradient(positions)
        stiffness = float(self.gamma.value) * mass / volume**2
        tau = float(self.tau.value)

        explicit = self.solve(load - self.domain.assembled(self._lag_load))
        response = self.solve(gradient)
        swelling = np.vdot(gradient, lag + tau * explicit) / (1 + tau * stiffness * np.vdot(gradient, response))
        return explicit - stiffness * swelling * response

    def volume_and_gradient(self, positions: np.ndarray) -> tuple[float, np.ndarray]:
        """The cell's volume, and its derivative (nodes, d) by the `positions`, which must be the assembled ones."""
        gradient = self.domain.assembled(self._volume_gradient)
        return np.vdot(gradient, positions - positions.mean(axis=0)) / self.domain.dimension, gradient


class Concentration:
    """The conservative update of the concentration."""

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self.alpha, self.tau = domain.constant(), domain.constant()
        self.velocity, self.known = fem.Function(domain.vectors), fem.Function(domain.scalars)
        u, v = ufl.TrialFunction(domain.scalars), ufl.TestFunction(domain.scalars)
        flux = u * self.velocity + self.alpha * ufl.grad(u)
        self.form, self._load = compile_forms(
            (u * v + self.tau * ufl.dot(flux, ufl.grad(v))) * domain.dx, self.known * v * domain.dx
        )
        # An LU is cheap in two dimensions; in three its cost grows with the square of the nodes.
        preconditioner, patience = ("lu", 40) if domain.dimension == 2 else ("ilu", 100)
        self.solver = FormSolver("concentration", self.form, domain.share, "gmres", preconditioner, patience)

    def load(self, u: np.ndarray) -> np.ndarray:
        """M u, with the mass matrix M of the mesh as it stands. Its sum is the mass."""
        self.domain.assign(self.known, u)
        return self.domain.assembled(self._load)

    def __call__(self, load: np.ndarray, positions: np.ndarray, velocity: np.ndarray, tau: float) -> np.ndarray:
        """The concentration at `positions`, where the mesh is left."""
        self.tau.value = tau
        self.domain.move(positions)
        self.domain.assign(self.velocity, velocity)
        self.solver.assemble()
        return self.solver.solve(load[self.domain.share.own])


class Solver:
    """The full-order model. Build one per process and reuse it: PETSc objects are slow to die.

    Several ranks share the assembly and the linear algebra in the cell. Each has all states, and must make all calls.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        domain = Domain(problem.mesh, RANKS)
        self.extension = Extension(problem.mesh, domain, problem.extension)
        self.boundary_velocity = BoundaryVelocity(problem.mesh.boundary, sliding=problem.sliding)
        self.concentration = Concentration(domain)
        self._own_cells = Quadrature.on_cells(problem.mesh, domain.cells)
        self._contacts = ContactWatch(problem.mesh)
        self.shapes = self.extend(problem.boundary_shapes())

    def extend(self, boundary_fields: np.ndarray) -> np.ndarray:
        """Extend unrelated fields: from (n, boundary nodes, d) to (n, nodes, d)."""
        fields = np.empty((len(boundary_fields), *self.problem.mesh.points.shape))
        for field, boundary_field in zip(fields, boundary_fields):
            self.extension.solver.forget()
            field[:] = self.extension(boundary_field)
        return fields

    def initial_motion(self, parameters: np.ndarray) -> tuple[float, float]:
        """The membrane's root-mean-square speed at the start, and the relative rate at which the volume grows."""
        problem, membrane = self.problem, self.boundary_velocity
        u_ext, u_init, displacement = self._prepare(parameters)
        positions = problem.mesh.boundary.points + displacement[problem.mesh.boundary_nodes]
        excess = np.full(len(positions), u_init - u_ext)
        velocity = membrane.solve(membrane.assemble(positions, excess, problem.grid.end / problem.grid.steps))
        volume, gradient = membrane.volume_and_gradient(positions)
        return float(np.sqrt((velocity**2).sum(axis=1).mean())), float(np.vdot(gradient, velocity) / volume)

    def __call__(self, parameters: np.ndarray, grid: TimeGrid | None = None) -> Iterator[dict[str, np.ndarray]]:
        """The states of one trajectory, on the problem's time grid or another.

        Each but the first comes with the velocity that led to it.
        """
        problem, grid = self.problem, grid or self.problem.grid
        boundary, membrane = problem.mesh.boundary_nodes, self.boundary_velocity
        u_ext, u_init, displacement = self._prepare(parameters)
        u = u_before = np.full(len(problem.mesh.points), u_init)
        displacement_before = displacement
        self.concentration.domain.move(self._positions(displacement))
        load = load_before = self.concentration.load(u)
        mass = load.sum()
        yield {"concentration": u, "displacement": displacement}

        for step in range(1, grid.steps + 1):
            weights = grid.weights(step)
            start = weights.history(displacement, displacement_before)
            guess = weights.extrapolated(displacement[boundary], displacement_before[boundary])
            excess = weights.extrapolated(u[boundary], u_before[boundary]) - u_ext

            positions = problem.mesh.boundary.points + guess
            force = membrane.assemble(positions, excess, weights.tau)
            if grid.scheme == BDF2:
                boundary_velocity = membrane.solve_with_lag(force, positions, start[boundary] - guess, mass)
            else:
                boundary_velocity = membrane.solve(force)

            velocity = self.extension(boundary_velocity)
            displacement_before, displacement = displacement, start + weights.tau * velocity

            history = weights.history(load, load_before)
            moved = self._positions(displacement, is_last=step == grid.steps)
            u_before, u = u, self.concentration(history, moved, velocity, weights.tau)
            load_before, load = load, self.concentration.load(u)
            if ROUND_OFF[0] * abs(mass) < abs(load.sum() - mass) < ROUND_OFF[1] * abs(mass):
                u = u * (mass / load.sum())
                load = load * (mass / load.sum())
            yield {"concentration": u, "displacement": displacement, "boundary_velocity": boundary_velocity}

    def _prepare(self, parameters: np.ndarray) -> tuple[float, float, np.ndarray]:
        """Set the forms' constants, and forget the last solve. Returns u_ext, u_init and the initial displacement."""
        alpha, beta, gamma, u_ext, u_init, *deltas = self.problem.space.complete(np.array([parameters]))[0]
        self.concentration.alpha.value = alpha
        self.boundary_velocity.beta.value = beta
        self.boundary_velocity.gamma.value = gamma
        self.boundary_velocity.sigma.value = self.problem.sliding_diffusivity(beta, gamma, u_ext, u_init)
        self._contacts.forget()
        self.concentration.solver.forget()
        self.extension.solver.forget()
        return u_ext, u_init, np.tensordot([1, *deltas], self.shapes, axes=1)

    def _positions(self, displacement: np.ndarray, *, is_last: bool = False) -> np.ndarray:
        """Raises `SolveError` unless they are those of a cell."""
        mesh, rule = self.problem.mesh, self._own_cells
        positions = mesh.points + displacement
        if not np.isfinite(positions).all():
            raise SolveError("the mesh's positions are not finite")
        jacobians = rule.jacobian(positions.take(rule.nodes, axis=0))
        by_rank = RANKS.allgather(jacobians.min(initial=np.inf))
        if not (smallest := np.min(by_rank)) > 0:
            worst = rule.nodes[rule.cells[jacobians.argmin()]] if len(jacobians) else None
            nodes = RANKS.allgather(worst)[np.argmin(by_rank)]
            raise tangle_at(mesh.points[nodes].mean(axis=0), self.problem.length, f"smallest Jacobian {smallest:.2g}")
        self._contacts.check(positions[mesh.boundary_nodes], is_last=is_last)
        return positions
