"""The ALE time stepping of Lehrenfeld and Rave (2018), section 3, and its extension to BDF2, on the moving mesh.

A step solves three linear systems, as in "Time steps" of docs/method.md. Each has a module:

    1. `boundary_velocity`   the membrane's velocity w, from the extrapolated positions x̃ and concentration ũ
    2. `extension`           w in the whole cell, and then xⁿ = x̂ + τ w
    3. `concentration`       (M + τ C + τ α K) uⁿ = the ŷ of the loads M u, with the matrices at xⁿ

`model.time_grid` gives τ, and makes ŷ and ỹ of any y from its last two values. Euler's steps have ŷ = ỹ = yⁿ⁻¹.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from osmoscale.errors import SolveError
from osmoscale.fom import RANKS
from osmoscale.fom.boundary_velocity import BoundaryVelocity
from osmoscale.fom.concentration import Concentration
from osmoscale.fom.domain import Domain
from osmoscale.fom.extension import Extension
from osmoscale.model.breakdown import ContactWatch, tangle_at
from osmoscale.model.problem import Problem
from osmoscale.model.quadrature import Quadrature
from osmoscale.model.time_grid import BDF2, TimeGrid

# A step conserves mass but for round-off, which grows with τ α / h². A relative drift in this range is scaled away.
# A larger one would be a fault, and is left to be seen.
MIN_CORRECTED_DRIFT = 3e-13
MAX_CORRECTED_DRIFT = 1e-7


class State(NamedTuple):
    """What the later steps need of a time step."""

    displacement: np.ndarray  # Ψ - id, (nodes, d)
    u: np.ndarray  # (nodes,)
    load: np.ndarray  # M u, (nodes,), with the mass matrix of this step's mesh. Its sum is the mass


class Conditions(NamedTuple):
    """What the parameters say of a trajectory, beyond the constants in the forms."""

    u_ext: float
    u_init: float
    initial_displacement: np.ndarray  # (nodes, d)


class Solver:
    """The full-order model. Build one per process and reuse it: PETSc objects are slow to die.

    Several ranks share the assembly and the linear algebra in the cell. Each has all states, and must make all calls.

    Attributes:
        shapes: The problem's `boundary_shapes`, extended into the cell: (1 + shapes, nodes, d).
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        domain = Domain(problem.mesh, RANKS)
        self.extension = Extension(problem.mesh, domain, problem.extension)
        self.boundary_velocity = BoundaryVelocity(problem.mesh.boundary, sliding=problem.sliding)
        self.concentration = Concentration(domain)
        self._local_rule = Quadrature.on_cells(problem.mesh, domain.cells)  # on this rank's cells
        self._contacts = ContactWatch(problem.mesh)
        self.shapes = self.extend(problem.boundary_shapes())

    def __call__(self, parameters: np.ndarray, grid: TimeGrid | None = None) -> Iterator[dict[str, np.ndarray]]:
        """Yield the snapshots of the trajectory for the varying `parameters`, on the problem's time grid or another.

        Each has the "concentration" (nodes,) and the "displacement" (nodes, d). Each but the first also has the
        "boundary_velocity" (boundary nodes, d) that led to it. Raises `SolveError` if a step fails.
        """
        if grid is None:
            grid = self.problem.grid
        mesh = self.problem.mesh
        boundary = mesh.boundary_nodes
        membrane = self.boundary_velocity

        u_ext, u_init, displacement = self._prepare(parameters)
        last = self._initial_state(u_init, displacement)
        before = last
        mass = last.load.sum()
        yield {"concentration": last.u, "displacement": last.displacement}

        for step in range(1, grid.steps + 1):
            weights = grid.weights(step)
            tau = weights.tau
            # x̂ in the cell and x̃ on the membrane, both as displacements.
            start = weights.history(last.displacement, before.displacement)
            guess = weights.extrapolated(last.displacement[boundary], before.displacement[boundary])

            # 1. The membrane's velocity, from the forces at x̃ and ũ.
            guessed_positions = mesh.boundary.points + guess
            excess = weights.extrapolated(last.u[boundary], before.u[boundary]) - u_ext
            force = membrane.assemble(guessed_positions, excess, tau)
            if grid.scheme == BDF2:
                boundary_velocity = membrane.solve_with_lag(force, guessed_positions, start[boundary] - guess, mass)
            else:
                boundary_velocity = membrane.solve(force)

            # 2. Its extension w moves the mesh to xⁿ = x̂ + τ w.
            velocity = self.extension(boundary_velocity)
            displacement = start + tau * velocity
            positions = self._checked_positions(displacement, is_last=step == grid.steps)

            # 3. The concentration on the moved mesh.
            u = self.concentration(weights.history(last.load, before.load), positions, velocity, tau)

            before = last
            last = _without_drift(State(displacement, u, self.concentration.load(u)), mass)
            yield {"concentration": last.u, "displacement": displacement, "boundary_velocity": boundary_velocity}

    def extend(self, boundary_fields: np.ndarray) -> np.ndarray:
        """Return the extensions (n, nodes, d) of unrelated `boundary_fields` (n, boundary nodes, d)."""
        fields = np.empty((len(boundary_fields), *self.problem.mesh.points.shape))
        for field, boundary_field in zip(fields, boundary_fields):
            self.extension.solver.forget()
            field[:] = self.extension(boundary_field)
        return fields

    def initial_motion(self, parameters: np.ndarray) -> tuple[float, float]:
        """Return the membrane's root-mean-square speed at the start, and the relative rate at which the volume grows.

        That takes only the first system of an Euler step, of the grid's mean length.
        """
        mesh = self.problem.mesh
        grid = self.problem.grid
        membrane = self.boundary_velocity
        conditions = self._prepare(parameters)

        positions = mesh.boundary.points + conditions.initial_displacement[mesh.boundary_nodes]
        excess = np.full(len(positions), conditions.u_init - conditions.u_ext)
        force = membrane.assemble(positions, excess, grid.end / grid.steps)
        velocity = membrane.solve(force)

        volume, gradient = membrane.volume_and_gradient(positions)
        speed = np.sqrt((velocity**2).sum(axis=1).mean())
        growth_rate = np.vdot(gradient, velocity) / volume
        return float(speed), float(growth_rate)

    def _prepare(self, parameters: np.ndarray) -> Conditions:
        """Set the forms' constants, forget the last trajectory, and return the conditions of the next."""
        alpha, beta, gamma, u_ext, u_init, *deltas = self.problem.space.complete(np.array([parameters]))[0]
        self.concentration.alpha.value = alpha
        self.boundary_velocity.beta.value = beta
        self.boundary_velocity.gamma.value = gamma
        self.boundary_velocity.sigma.value = self.problem.sliding_diffusivity(beta, gamma, u_ext, u_init)

        self._contacts.forget()
        self.concentration.solver.forget()
        self.extension.solver.forget()
        return Conditions(u_ext, u_init, np.tensordot([1, *deltas], self.shapes, axes=1))

    def _initial_state(self, u_init: float, displacement: np.ndarray) -> State:
        """Move the mesh to the initial shape, and return the state with a uniform concentration on it."""
        u = np.full(len(displacement), u_init)
        self.concentration.domain.move(self._checked_positions(displacement))
        return State(displacement, u, self.concentration.load(u))

    def _checked_positions(self, displacement: np.ndarray, *, is_last: bool = False) -> np.ndarray:
        """Return the nodes' positions (nodes, d). Raises `SolveError` unless they still describe a cell."""
        mesh = self.problem.mesh
        positions = mesh.points + displacement
        if not np.isfinite(positions).all():
            raise SolveError("the mesh's positions are not finite")
        self._check_jacobians(positions)
        self._contacts.check(positions[mesh.boundary_nodes], is_last=is_last)
        return positions

    def _check_jacobians(self, positions: np.ndarray) -> None:
        """Raise `Breakdown` on all ranks, and name the worst cell, unless J is positive on every rank."""
        rule = self._local_rule
        jacobians = rule.jacobian(positions.take(rule.nodes, axis=0))
        smallest_by_rank = RANKS.allgather(jacobians.min(initial=np.inf))
        smallest = np.min(smallest_by_rank)
        if smallest > 0:
            return

        worst_local_cell = rule.nodes[rule.cells[jacobians.argmin()]] if len(jacobians) else None
        worst_cell = RANKS.allgather(worst_local_cell)[np.argmin(smallest_by_rank)]
        centre = self.problem.mesh.points[worst_cell].mean(axis=0)
        raise tangle_at(centre, self.problem.length, f"smallest Jacobian {smallest:.2g}")


def _without_drift(state: State, mass: float) -> State:
    """Return the `state` with u scaled back to the initial `mass`, if round-off has let that drift."""
    drifted_mass = state.load.sum()
    if MIN_CORRECTED_DRIFT * abs(mass) < abs(drifted_mass - mass) < MAX_CORRECTED_DRIFT * abs(mass):
        correction = mass / drifted_mass
        return State(state.displacement, state.u * correction, state.load * correction)
    return state
