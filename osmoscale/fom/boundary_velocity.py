"""Step 1 of the ALE scheme: the velocity of the membrane."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

from osmoscale.fom.compilation import compile_forms
from osmoscale.fom.domain import Domain
from osmoscale.fom.linear import FormSolver
from osmoscale.model.mesh import Mesh
from osmoscale.model.sliding import SlidingLoad


class BoundaryVelocity:
    """Solves for the velocity w of the membrane, implicitly in the curvature:

        (M_Γ + τ S) w = γ ∫_Γ (ũ - u_ext) n·s - β A_Γ x̃ - S (x̂ - x̃),    S = β A_Γ + γ (mass / V²) N Nᵀ.

    M_Γ and A_Γ are the membrane's mass and stiffness matrices, V is the cell's volume and N its gradient, all at the
    extrapolated positions x̃. Euler's steps have x̂ = x̃ and lack the term in N: they take `assemble` and then `solve`.
    BDF2's take `assemble` and then `solve_with_lag`.

    Sliding is a further explicit load. To keep that stable, its σ is added to the β in S.

    All arrays are on the membrane's nodes. The membrane is small beside the cell, so each rank solves for all of it.
    """

    def __init__(self, membrane: Mesh, *, sliding: bool = False) -> None:
        domain = Domain(membrane, MPI.COMM_SELF)
        self.domain = domain
        self.beta = domain.constant()
        self.gamma = domain.constant()
        self.tau = domain.constant()
        self.sigma = domain.constant()
        self._sliding_load = SlidingLoad(membrane) if sliding else None
        self._excess = fem.Function(domain.scalars)  # ũ - u_ext
        self._lag = fem.Function(domain.vectors)  # x̂ - x̃

        # The matrix is the same for each component of w, so it is scalar. The loads are tested with vectors s.
        w = ufl.TrialFunction(domain.scalars)
        v = ufl.TestFunction(domain.scalars)
        s = ufl.TestFunction(domain.vectors)
        n = _unit_normal(domain)
        damping = self.beta + self.sigma

        # On the membrane, grad and div are tangential, and div s = ∇id : ∇s. So ∫ div s is A_Γ x̃.
        matrix = (w * v + damping * self.tau * ufl.dot(ufl.grad(w), ufl.grad(v))) * domain.dx
        load = (self.gamma * self._excess * ufl.dot(n, s) - self.beta * ufl.div(s)) * domain.dx
        lag_load = damping * ufl.inner(ufl.grad(self._lag), ufl.grad(s)) * domain.dx
        volume_gradient = ufl.dot(n, s) * domain.dx

        compiled = compile_forms(matrix, load, lag_load, volume_gradient)
        matrix_form, self._load_form, self._lag_form, self._volume_gradient_form = compiled
        self.solver = FormSolver("boundary velocity", matrix_form, domain.partition, "preonly", "lu")

    def assemble(self, positions: np.ndarray, excess: np.ndarray, tau: float) -> np.ndarray:
        """Set up the matrix M_Γ + τ β A_Γ, and return the load (nodes, d) of osmosis, curvature and sliding.

        `positions` (nodes, d) is x̃, where the membrane is left, and `excess` (nodes,) is ũ - u_ext.
        """
        self.tau.value = tau
        self.domain.move(positions)
        self.domain.assign(self._excess, excess)
        self.solver.assemble()

        load = self.domain.assemble_vector(self._load_form)
        if self._sliding_load is not None:
            load += float(self.sigma.value) * self._sliding_load(positions)
        return load

    def solve(self, load: np.ndarray) -> np.ndarray:
        """Return the solution (nodes, d) for a `load` (nodes, d), with the assembled matrix for each component."""
        components = load[self.domain.partition.owned_nodes].T
        return np.column_stack([self.solver.solve(component) for component in components])

    def solve_with_lag(self, load: np.ndarray, positions: np.ndarray, lag: np.ndarray, mass: float) -> np.ndarray:
        """Return BDF2's w (nodes, d), for which curvature and mean concentration are taken where the step ends.

        That is at `positions` + `lag` + τ w, with the assembled `positions` x̃ and `lag` = x̂ - x̃. The mean, `mass` over
        the volume, is the stiff part of the osmotic term. It adds the term in N Nᵀ, which has rank one, so the
        formula of Sherman and Morrison gives the solution.
        """
        self.domain.assign(self._lag, lag)
        volume, gradient = self.volume_and_gradient(positions)
        stiffness = float(self.gamma.value) * mass / volume**2
        tau = float(self.tau.value)

        # Without the term in N, w would be `explicit`. A unit of pressure adds `response` to it.
        explicit = self.solve(load - self.domain.assemble_vector(self._lag_form))
        response = self.solve(gradient)

        # The volume grows by N · (lag + τ w), which lowers the osmotic pressure by `stiffness` times as much.
        swelling = np.vdot(gradient, lag + tau * explicit) / (1 + tau * stiffness * np.vdot(gradient, response))
        return explicit - stiffness * swelling * response

    def volume_and_gradient(self, positions: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the volume V and its derivative N (nodes, d) by the `positions`, which must be the assembled ones."""
        gradient = self.domain.assemble_vector(self._volume_gradient_form)
        volume = np.vdot(gradient, positions - positions.mean(axis=0)) / self.domain.dimension  # ∫_Γ x·n = d V
        return volume, gradient


def _unit_normal(membrane: Domain) -> Any:
    """Return the outward unit normal of a curve or surface, as a UFL expression that follows its motion."""
    tangents = ufl.Jacobian(membrane.mesh)
    if membrane.dimension == 2:
        normal = ufl.as_vector([tangents[1, 0], -tangents[0, 0]])
    else:
        normal = ufl.cross(tangents[:, 0], tangents[:, 1])
    return normal / ufl.sqrt(ufl.dot(normal, normal))
