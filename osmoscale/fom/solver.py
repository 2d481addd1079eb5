"""The time stepping of Lehrenfeld and Rave (2018), section 3, with the forms on the moving mesh."""

from collections.abc import Iterator

import numpy as np
import ufl
from dolfinx import fem

from osmoscale.errors import SolveError
from osmoscale.fom.compilation import compile_forms
from osmoscale.fom.domain import Domain
from osmoscale.fom.extension import Extension
from osmoscale.fom.linear import FormSolver
from osmoscale.model.mesh import Mesh
from osmoscale.model.problem import Problem
from osmoscale.model.quadrature import Quadrature


class BoundaryVelocity:
    """The velocity of the membrane, semi-implicit in the curvature."""

    def __init__(self, surface: Mesh, time_step: float) -> None:
        self.domain = domain = Domain(surface)
        self.beta, self.gamma, dt = domain.constant(), domain.constant(), domain.constant()
        dt.value = time_step
        self.excess = fem.Function(domain.scalars)
        w, v = ufl.TrialFunction(domain.scalars), ufl.TestFunction(domain.scalars)
        s = ufl.TestFunction(domain.vectors)
        t = ufl.Jacobian(domain.mesh)
        normal = ufl.as_vector([t[1, 0], -t[0, 0]]) if surface.dimension == 2 else ufl.cross(t[:, 0], t[:, 1])
        normal /= ufl.sqrt(ufl.dot(normal, normal))
        # On a surface, grad and div are tangential, and div s = ∇id : ∇s.
        matrix, self.load = compile_forms(
            (w * v + self.beta * dt * ufl.dot(ufl.grad(w), ufl.grad(v))) * domain.dx,
            (self.gamma * self.excess * ufl.dot(normal, s) - self.beta * ufl.div(s)) * domain.dx,
        )
        self.solver = FormSolver("boundary velocity", matrix, "preonly", "lu")

    def __call__(self, positions: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """(boundary nodes, d), for the boundary at `positions` and `excess` = u - u_ext."""
        self.domain.move(positions)
        self.domain.assign(self.excess, excess)
        self.solver.assemble()
        load = fem.assemble_vector(self.load).array.reshape(positions.shape)
        return np.column_stack([self.solver.solve(column) for column in load.T])[self.domain.dofs]


class Concentration:
    """The conservative update of the concentration from one mesh position to the next."""

    def __init__(self, domain: Domain, time_step: float) -> None:
        self.domain = domain
        self.alpha, dt = domain.constant(), domain.constant()
        dt.value = time_step
        self.velocity, self.previous = fem.Function(domain.vectors), fem.Function(domain.scalars)
        u, v = ufl.TrialFunction(domain.scalars), ufl.TestFunction(domain.scalars)
        flux = u * self.velocity + self.alpha * ufl.grad(u)
        self.form, self.load = compile_forms(
            (u * v + dt * ufl.dot(flux, ufl.grad(v))) * domain.dx, self.previous * v * domain.dx
        )
        # An LU is cheap in two dimensions; in three its cost grows with the square of the nodes.
        preconditioner, patience = ("lu", 40) if domain.dimension == 2 else ("ilu", 100)
        self.solver = FormSolver("concentration", self.form, "gmres", preconditioner, patience)

    def __call__(self, previous: np.ndarray, positions: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        """The concentration at `positions`, from `previous` on the mesh as it stands."""
        self.domain.assign(self.previous, previous)
        load = fem.assemble_vector(self.load).array
        self.domain.move(positions)
        self.domain.assign(self.velocity, velocity)
        self.solver.assemble()
        return self.solver.solve(load)[self.domain.dofs]


class Solver:
    """The full-order model. Build one per process and reuse it: PETSc objects are slow to die."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        domain = Domain(problem.mesh)
        self.extension = Extension(problem.mesh, domain)
        self.boundary_velocity = BoundaryVelocity(problem.mesh.boundary, problem.time_step)
        self.concentration = Concentration(domain, problem.time_step)
        self.quadrature = Quadrature(problem.mesh)
        self.shapes = self.extend(problem.boundary_shapes())

    def extend(self, boundary_fields: np.ndarray) -> np.ndarray:
        """Extend unrelated fields: from (n, boundary nodes, d) to (n, nodes, d)."""
        fields = np.empty((len(boundary_fields), *self.problem.mesh.points.shape))
        for field, boundary_field in zip(fields, boundary_fields):
            self.extension.solver.forget()
            field[:] = self.extension(boundary_field)
        return fields

    def __call__(self, parameters: np.ndarray) -> Iterator[dict[str, np.ndarray]]:
        """The states of one trajectory. Each but the first comes with the velocity that led to it."""
        problem, boundary = self.problem, self.problem.mesh.boundary_nodes
        alpha, beta, gamma, u_ext, u_init, *deltas = problem.space.complete(np.array([parameters]))[0]
        self.concentration.alpha.value = alpha
        self.boundary_velocity.beta.value, self.boundary_velocity.gamma.value = beta, gamma
        self.concentration.solver.forget()
        self.extension.solver.forget()

        u = np.full(len(problem.mesh.points), u_init)
        displacement = np.tensordot([1, *deltas], self.shapes, axes=1)
        positions = self._positions(displacement)
        self.concentration.domain.move(positions)
        yield {"concentration": u, "displacement": displacement}
        for _ in range(problem.steps):
            boundary_velocity = self.boundary_velocity(positions[boundary], u[boundary] - u_ext)
            velocity = self.extension(boundary_velocity)
            displacement = displacement + problem.time_step * velocity
            positions = self._positions(displacement)
            u = self.concentration(u, positions, velocity)
            yield {"concentration": u, "displacement": displacement, "boundary_velocity": boundary_velocity}

    def _positions(self, displacement: np.ndarray) -> np.ndarray:
        positions = self.problem.mesh.points + displacement
        if not (smallest := self.quadrature.jacobian(positions).min()) > 0:
            raise SolveError(f"the mesh tangled (smallest Jacobian {smallest:.2g})")
        return positions
