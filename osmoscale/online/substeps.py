"""The sub-steps of a reduced time step, named as in the full-order solver, for a batch of parameters.

Each is the Galerkin projection of the solver's system on the modes of its unknown. It evaluates the coefficients of
its forms at their interpolation points, assembles a small dense system from them, and solves that.

Fields are held by their coordinates, with the batch as the last axis: `u` is (K_u, batch), and `transformation` is
(1 + K_Ψ, batch). `operators` explains these sizes.

No array is changed in place, and the operators are tuples of arrays. So NumPy runs this code as it is, and JAX compiles
and differentiates it. With NumPy, a step's time is set by the number of its calls: add none lightly.
"""

from typing import NamedTuple, Self

import numpy as np

from osmoscale.host.namespaces import Array, namespace
from osmoscale.model.coefficients import CellDeformation, MembraneDeformation
from osmoscale.model.forms import Form
from osmoscale.model.time_grid import BDF2
from osmoscale.online.batched import add_to_first_columns, matvec, solve, symmetric_matrices
from osmoscale.online.hyperreduction import Assembler, InterpolationPoints
from osmoscale.online.operators import Operators, unpacking


class Parameters(NamedTuple):
    """The numbers that stay the same through a solve, each (batch,)."""

    alpha: Array
    beta: Array
    gamma: Array
    u_ext: Array
    sigma: Array  # the diffusivity of sliding; 0 without it
    solute_mass: Array


class BoundaryVelocity(NamedTuple):
    """The system for the membrane's velocity w, implicit in the curvature. For an Euler step it is

    (mass + τ (β + σ) stiffness) w = γ osmotic load - β curvature load + σ sliding load.

    With the volume V, its gradient N and c = γ solute_mass / V², BDF2 adds τ c N Nᵀ to the matrix, and subtracts
    ((β + σ) stiffness + c N Nᵀ) (start - guess) from the right side.
    """

    points: InterpolationPoints
    mass: Assembler
    stiffness: Assembler
    loads: Assembler  # the whole right side
    unpacking: Array  # (K_w, K_w): from upper triangles to symmetric matrices
    concentration_modes: Array  # (M, K_u), at the osmotic load's points
    laplacian_modes: Array | None  # (d, M, 1 + K_Ψ), at the sliding load's points; None without sliding
    extension: Array  # (1 + K_Ψ, K_w). Its first row is zero, since the identity's coordinate stays 1
    restriction: Array  # (K_w, K_Ψ)
    volume_form: Array | None  # None for Euler's steps, which lack the terms that need it

    @classmethod
    def of(cls, operators: Operators, scheme: str) -> Self:
        """Lay out the membrane's `operators` for steps of that `scheme`."""
        sliding = operators.forms.get(Form.SLIDING_LOAD)
        # These need u or ΔΨ beside the tangents, and have those only at their own points.
        field_loads = [Form.OSMOTIC_LOAD, Form.SLIDING_LOAD] if sliding else [Form.OSMOTIC_LOAD]
        points = InterpolationPoints.of(
            operators,
            at_own_points=field_loads,
            everywhere=[Form.CURVATURE_LOAD, Form.MEMBRANE_MASS, Form.MEMBRANE_STIFFNESS],
        )
        return cls(
            points=points,
            mass=Assembler.of(operators, points, Form.MEMBRANE_MASS),
            stiffness=Assembler.of(operators, points, Form.MEMBRANE_STIFFNESS),
            loads=Assembler.of(operators, points, *field_loads, Form.CURVATURE_LOAD),
            unpacking=unpacking(operators.extension.shape[1]),
            concentration_modes=operators.forms[Form.OSMOTIC_LOAD].factor_modes[0].astype(float),
            laplacian_modes=sliding.factor_modes if sliding else None,
            extension=np.pad(operators.extension, [(1, 0), (0, 0)]),
            restriction=np.ascontiguousarray(operators.restriction),
            volume_form=operators.volume_form if scheme == BDF2 else None,
        )

    def factors(self, parameters: Parameters) -> Array:
        """Return the factor that each form has in the system, apart from τ, at each of its points: (points, batch)."""
        by_form = {
            Form.MEMBRANE_MASS: namespace(parameters.beta).ones_like(parameters.beta),
            Form.MEMBRANE_STIFFNESS: parameters.beta + parameters.sigma,
            Form.OSMOTIC_LOAD: parameters.gamma,
            Form.CURVATURE_LOAD: -parameters.beta,
            Form.SLIDING_LOAD: parameters.sigma,
        }
        return self.points.spread(by_form)

    def coefficients(self, transformation: Array, u: Array, u_ext: Array) -> Array:
        """Return the coefficients of the membrane's forms at their interpolation points, (points, batch)."""
        deformation = MembraneDeformation(self.points.tangents(transformation))
        excess = self.concentration_modes.dot(u) - u_ext

        # Each coefficient is a list of components, so `+` joins them: in the order of the points.
        components = deformation.osmotic_load(excess, self.points.parts[Form.OSMOTIC_LOAD])
        if self.laplacian_modes is not None:
            laplacian = self.laplacian_modes @ transformation
            components = components + deformation.sliding_load(laplacian, self.points.parts[Form.SLIDING_LOAD])
        return self.points.picked(
            components + deformation.curvature_load() + deformation.membrane_mass() + deformation.membrane_stiffness()
        )

    def __call__(self, weighted: Array, guess: Array, start: Array, tau: Array, parameters: Parameters) -> Array:
        """Assemble and solve the system, and return w, (K_w, batch).

        The step moves the transformation on from `start`, and `guess` is its extrapolation to the step's end.
        `weighted` is the `factors` times the `coefficients` at that guess. `tau` is a number, or (batch,).
        """
        stiffness = self.stiffness(tau * weighted)
        matrix = symmetric_matrices(self.mass(weighted) + stiffness, self.unpacking)
        load = self.loads(weighted).T

        if self.volume_form is not None:
            # With BDF2 the membrane ends at guess + lag + τ w. Curvature and mean concentration are taken there.
            # The mean is solute_mass / V, hence the terms in c N Nᵀ.
            volume, gradient_by_transformation = _volume_and_gradient(self.volume_form, guess)
            gradient = self.extension.T.dot(gradient_by_transformation)
            scaled_gradient = parameters.gamma * parameters.solute_mass / volume**2 * gradient
            lag = self.restriction.dot(start[1:] - guess[1:])

            matrix = matrix + (tau * scaled_gradient).T[:, :, None] * gradient.T[:, None, :]
            load = load - matvec(symmetric_matrices(stiffness, self.unpacking), lag / tau)  # `stiffness` includes τ
            load = load - scaled_gradient * (gradient * lag).sum(0)

        return solve(matrix, load)

    def extended(self, boundary_velocity: Array) -> Array:
        """Return the velocity of the whole mesh, as the rate of `transformation`: (1 + K_Ψ, batch).

        The extension is linear and never changes, so it was solved offline for each mode.
        """
        return self.extension.dot(boundary_velocity)


class Solute(NamedTuple):
    """The concentration at one step, with what the next step and the outputs need of the mass matrix M."""

    u: Array  # (K_u, batch), as are the next three
    load: Array  # M u
    first_column: Array  # of M
    exact_row: Array  # the first row of M without interpolation, whether or not the step has used it
    least_jacobian: Array  # (batch,), over the interpolation points


class Concentration(NamedTuple):
    """The conservative update of the concentration u. Its system is

    (mass + τ transport + τ α diffusion) u = the history of the earlier steps' loads.

    The first mode is the constant, so the first equation is the balance of mass. With `conservative`, that row of the
    mass matrix is not interpolated: it is the exact polynomial in the transformation.
    """

    points: InterpolationPoints
    mass: Assembler
    diffusion: Assembler
    transport: Assembler
    unpacking: Array  # (K_u, K_u): from upper triangles to symmetric matrices
    transported: int  # the number of modes that transport acts on: all, or in a shrunk ROM the first ones
    velocity_modes: Array  # (d × M, K_Ψ), at transport's points
    floor: Array | None  # (M, 1): the least J that diffusion divides by, at its points
    monomials: list[Array]  # d times (terms,): the factors of the exact row's terms, as indices into `transformation`
    mass_row: Array  # (terms, K_u): the exact row is the sum of these times the monomials

    @classmethod
    def of(cls, operators: Operators) -> Self:
        """Lay out the cell's `operators` for time steps."""
        points = InterpolationPoints.of(
            operators, at_own_points=[Form.DIFFUSION, Form.TRANSPORT], everywhere=[Form.MASS]
        )
        transport = operators.forms[Form.TRANSPORT]
        floor = operators.forms[Form.DIFFUSION].floor
        return cls(
            points=points,
            mass=Assembler.of(operators, points, Form.MASS),
            diffusion=Assembler.of(operators, points, Form.DIFFUSION),
            transport=Assembler.of(operators, points, Form.TRANSPORT),
            unpacking=unpacking(operators.mass_row.shape[1]),
            transported=transport.tensor.shape[2],
            velocity_modes=np.concatenate(transport.factor_modes, dtype=float),
            floor=floor[:, None].astype(float) if np.isfinite(floor).any() else None,
            monomials=list(np.ascontiguousarray(operators.monomials.T)),
            mass_row=np.ascontiguousarray(operators.constant * operators.mass_row),
        )

    def coefficients(self, transformation: Array, velocity: Array) -> tuple[Array, Array]:
        """Return the coefficients of the cell's forms at their points, (points, batch), and the least J, (batch,)."""
        deformation = CellDeformation(self.points.tangents(transformation))
        diffusion = deformation.diffusion(self.diffusion.points, self.floor)

        dimension = len(self.monomials)
        velocity_at_points = self.velocity_modes.dot(velocity[1:]).reshape(dimension, -1, transformation.shape[1])
        transport = deformation.transport(velocity_at_points, self.transport.points)

        least_jacobian = namespace(transformation).minimum.reduce(deformation.jacobian, initial=np.inf)
        # Each coefficient is a list of components, so `+` joins them: in the order of the points.
        return self.points.picked(diffusion + transport + deformation.mass()), least_jacobian

    def __call__(
        self, load: Array, transformation: Array, velocity: Array, tau: Array, alpha: Array, conservative: bool
    ) -> Solute:
        """Assemble and solve the system for that `load`, on the mesh that `velocity` has moved to `transformation`."""
        coefficients, least_jacobian = self.coefficients(transformation, velocity)

        mass, exact_row = self._mass_matrix(coefficients, transformation, conservative)
        diffusion = symmetric_matrices(self.diffusion(alpha * coefficients), self.unpacking)
        transport = self.transport(coefficients).reshape(len(mass), len(load), self.transported)
        u = solve(mass + tau * add_to_first_columns(diffusion, transport), load)

        next_load = _load(mass, u, load)
        first_column = mass[:, :, 0].T.copy()  # a view would keep every step's matrices alive
        return Solute(u, next_load, first_column, exact_row, least_jacobian)

    def prescribed(
        self, u: Array, transformation: Array, conservative: bool, earlier_load: Array | None = None
    ) -> Solute:
        """Return the `Solute` for a `u` that is given, not solved for. It takes on the mass of an `earlier_load`."""
        no_velocity = 0 * transformation
        coefficients, least_jacobian = self.coefficients(transformation, no_velocity)
        mass, exact_row = self._mass_matrix(coefficients, transformation, conservative)

        load = _load(mass, u, earlier_load)
        first_column = mass[:, :, 0].T.copy()
        return Solute(u, load, first_column, exact_row, least_jacobian)

    def _mass_matrix(self, coefficients: Array, transformation: Array, conservative: bool) -> tuple[Array, Array]:
        """Return the mass matrices, (batch, K_u, K_u), and their exact first rows, (K_u, batch)."""
        mass = symmetric_matrices(self.mass(coefficients), self.unpacking)

        monomials = transformation.take(self.monomials[0], axis=0, mode="clip")
        for factor in self.monomials[1:]:
            monomials = monomials * transformation.take(factor, axis=0, mode="clip")
        exact_row = monomials.T.dot(self.mass_row)

        if conservative:
            mass = namespace(mass).concatenate([exact_row[:, None], mass[:, 1:]], axis=1)
        return mass, exact_row.T


def _volume_and_gradient(volume_form: Array, transformation: Array) -> tuple[Array, Array]:
    """Return the cell's volume, (batch,), and its derivative by `transformation`, (1 + K_Ψ, batch).

    The form is symmetric and of degree d, so the derivative is d times the form with one of its axes left open.
    """
    partial = volume_form.reshape(-1, len(transformation)).dot(transformation)
    if volume_form.ndim == 3:
        partial = (partial.reshape(len(transformation), *transformation.shape) * transformation).sum(axis=1)

    volume = (partial * transformation).sum(axis=0)
    return volume, volume_form.ndim * partial


def _load(mass: Array, u: Array, earlier_load: Array | None) -> Array:
    """Return M u for the mass matrices M, (K_u, batch), but with the first entry of an `earlier_load`.

    That entry stands for the solute's mass, and handing it on unchanged keeps round-off from adding up.
    """
    load = matvec(mass, u)
    if earlier_load is None:
        return load
    return namespace(load).concatenate([earlier_load[:1], load[1:]])
