"""The parts of a reduced time step, named as in the full-order solver, for a batch of parameters.

No array is changed in place, and the operators are tuples of arrays. So NumPy runs this code as it is, and JAX compiles
and differentiates it. The batch is the last axis of a vector: `transformation` is (1 + K_Ψ, batch).
"""

from typing import NamedTuple, Self

import numpy as np

from osmoscale.host.namespaces import Array, namespace
from osmoscale.model.coefficients import CellDeformation, MembraneDeformation
from osmoscale.model.forms import Form
from osmoscale.model.time_grid import BDF2
from osmoscale.online.hyperreduction import Assembler, InterpolationPoints
from osmoscale.online.operators import Operators, unpacking


class Parameters(NamedTuple):
    """What stays the same through a solve, each (batch,)."""

    alpha: Array
    beta: Array
    gamma: Array
    u_ext: Array
    sigma: Array  # of sliding
    mass: Array


class BoundaryVelocity(NamedTuple):
    """The membrane's velocity: (mass + τ (β + σ) stiffness) w = γ osmotic load - β curvature load + σ sliding load."""

    points: InterpolationPoints
    mass: Assembler
    stiffness: Assembler
    loads: Assembler
    unpacking: Array  # (K_w, K_w)
    concentration_modes: Array  # (M, K_u), at the osmotic load's points
    laplacian_modes: Array | None  # (d, M, 1 + K_Ψ), at the sliding load's
    extension: Array  # (1 + K_Ψ, K_w)
    restriction: Array  # (K_w, K_Ψ)
    volume_form: Array | None  # for BDF2

    @classmethod
    def of(cls, operators: Operators, scheme: str) -> Self:
        sliding = operators.forms.get(Form.SLIDING_LOAD)
        with_factors = [Form.OSMOTIC_LOAD, Form.SLIDING_LOAD] if sliding else [Form.OSMOTIC_LOAD]
        others = [Form.CURVATURE_LOAD, Form.MEMBRANE_MASS, Form.MEMBRANE_STIFFNESS]
        points = InterpolationPoints.of(operators, with_factors, others)
        return cls(
            points,
            Assembler.of(operators, points, Form.MEMBRANE_MASS),
            Assembler.of(operators, points, Form.MEMBRANE_STIFFNESS),
            Assembler.of(operators, points, *with_factors, Form.CURVATURE_LOAD),
            unpacking(operators.extension.shape[1]),
            operators.forms[Form.OSMOTIC_LOAD].factor_modes[0].astype(float),
            sliding.factor_modes if sliding else None,
            np.pad(operators.extension, [(1, 0), (0, 0)]),
            np.ascontiguousarray(operators.restriction),
            operators.volume_form if scheme == BDF2 else None,
        )

    def factors(self, given: Parameters) -> Array:
        """Of the forms in the equation, at their points: (points, batch)."""
        by_form = {
            Form.MEMBRANE_MASS: namespace(given.beta).ones_like(given.beta),
            Form.MEMBRANE_STIFFNESS: given.beta + given.sigma,
            Form.OSMOTIC_LOAD: given.gamma,
            Form.CURVATURE_LOAD: -given.beta,
            Form.SLIDING_LOAD: given.sigma,
        }
        return self.points.spread(by_form)

    def coefficients(self, transformation: Array, u: Array, u_ext: Array) -> Array:
        """At the points of all its forms: (points, batch)."""
        at = MembraneDeformation(self.points.tangents(transformation))
        excess = self.concentration_modes.dot(u) - u_ext
        loads = at.osmotic_load(excess, self.points.parts[Form.OSMOTIC_LOAD])
        if self.laplacian_modes is not None:
            loads = loads + at.sliding_load(self.laplacian_modes @ transformation, self.points.parts[Form.SLIDING_LOAD])
        return self.points.picked(loads + at.curvature_load() + at.membrane_mass() + at.membrane_stiffness())

    def __call__(self, weighted: Array, guess: Array, start: Array, tau: Array, given: Parameters) -> Array:
        """(K_w, batch), for a step from `start`. `weighted` is the `factors` times the `coefficients` at the `guess`.

        `tau` is a number, or (batch,).
        """
        stiffness = self.stiffness(tau * weighted)
        matrix = _unpacked(self.mass(weighted) + stiffness, self.unpacking)
        load = self.loads(weighted).T
        if self.volume_form is not None:
            # The membrane ends at guess + lag + τ w. Curvature and mean concentration are taken there.
            volume, gradient = _volume_and_gradient(self.volume_form, guess)
            gradient = self.extension.T.dot(gradient)
            response = given.gamma * given.mass / volume**2 * gradient
            lag = self.restriction.dot(start[1:] - guess[1:])
            matrix = matrix + (tau * response).T[:, :, None] * gradient.T[:, None, :]
            load = load - _times(_unpacked(stiffness, self.unpacking), lag / tau) - response * (gradient * lag).sum(0)
        return _solve(matrix, load)

    def extended(self, velocity: Array) -> Array:
        """The velocity of the mesh, as the rate of `transformation`."""
        return self.extension.dot(velocity)


class Solute(NamedTuple):
    """The concentration at one step, with what the next step and the outputs need. M is the mass matrix."""

    u: Array  # (K_u, batch), as are the next three
    load: Array  # M u
    first_column: Array  # of M
    exact_row: Array
    least_jacobian: Array  # (batch,), over the interpolation points


class Concentration(NamedTuple):
    """The conservative update of the concentration: (mass + τ transport + τ α diffusion) u = the earlier loads."""

    points: InterpolationPoints
    mass: Assembler
    diffusion: Assembler
    transport: Assembler
    unpacking: Array  # (K_u, K_u)
    transported: int  # the modes that transport acts on
    velocity_modes: Array  # (d × M, K_Ψ), at transport's points
    floor: Array | None  # (M, 1), for the J at diffusion's
    monomials: list[Array]  # d times (terms,): indices into `transformation`
    mass_row: Array  # (terms, K_u)

    @classmethod
    def of(cls, operators: Operators) -> Self:
        points = InterpolationPoints.of(operators, [Form.DIFFUSION, Form.TRANSPORT], [Form.MASS])
        floor = operators.forms[Form.DIFFUSION].floor
        return cls(
            points,
            Assembler.of(operators, points, Form.MASS),
            Assembler.of(operators, points, Form.DIFFUSION),
            Assembler.of(operators, points, Form.TRANSPORT),
            unpacking(operators.mass_row.shape[1]),
            operators.forms[Form.TRANSPORT].tensor.shape[2],
            np.concatenate(operators.forms[Form.TRANSPORT].factor_modes, dtype=float),
            floor[:, None].astype(float) if np.isfinite(floor).any() else None,
            list(np.ascontiguousarray(operators.monomials.T)),
            np.ascontiguousarray(operators.constant * operators.mass_row),
        )

    def coefficients(self, transformation: Array, velocity: Array) -> tuple[Array, Array]:
        """At the points of all three forms, (points, batch); and the least J there, (batch,)."""
        at = CellDeformation(self.points.tangents(transformation))
        diffusion = at.diffusion(self.diffusion.points, self.floor)
        velocities = self.velocity_modes.dot(velocity[1:]).reshape(len(self.monomials), -1, transformation.shape[1])
        transport = at.transport(velocities, self.transport.points)
        least_jacobian = namespace(transformation).minimum.reduce(at.jacobian, initial=np.inf)
        return self.points.picked(diffusion + transport + at.mass()), least_jacobian

    def start(self, u: Array, transformation: Array, conservative: bool, earlier: Array | None = None) -> Solute:
        """A concentration that is given. It takes on the mass of an `earlier` load."""
        coefficients, least_jacobian = self.coefficients(transformation, 0 * transformation)
        mass, exact_row = self._mass_matrix(coefficients, transformation, conservative)
        return Solute(u, _load(mass, u, earlier), mass[:, :, 0].T.copy(), exact_row, least_jacobian)

    def __call__(
        self, load: Array, transformation: Array, velocity: Array, tau: Array, alpha: Array, conservative: bool
    ) -> Solute:
        coefficients, least_jacobian = self.coefficients(transformation, velocity)
        mass, exact_row = self._mass_matrix(coefficients, transformation, conservative)
        diffusion = _unpacked(self.diffusion(alpha * coefficients), self.unpacking)
        transport = self.transport(coefficients).reshape(len(mass), len(load), self.transported)
        u = _solve(mass + tau * _add_to_first_columns(diffusion, transport), load)
        return Solute(u, _load(mass, u, load), mass[:, :, 0].T.copy(), exact_row, least_jacobian)

    def _mass_matrix(self, coefficients: Array, transformation: Array, conservative: bool) -> tuple[Array, Array]:
        """(batch, K_u, K_u), and its first row as the exact polynomial gives it: (K_u, batch)."""
        mass = _unpacked(self.mass(coefficients), self.unpacking)
        monomials = transformation.take(self.monomials[0], axis=0, mode="clip")
        for factor in self.monomials[1:]:
            monomials = monomials * transformation.take(factor, axis=0, mode="clip")
        exact_row = monomials.T.dot(self.mass_row)
        if conservative:
            mass = namespace(mass).concatenate([exact_row[:, None], mass[:, 1:]], axis=1)
        return mass, exact_row.T


def _unpacked(triangles: Array, places: Array) -> Array:
    """Symmetric matrices (batch, K, K), from their upper triangles."""
    return triangles.take(places, axis=1, mode="clip")


def _volume_and_gradient(volume_form: Array, transformation: Array) -> tuple[Array, Array]:
    """(batch,), and its derivative by `transformation`."""
    partial = volume_form.reshape(-1, len(transformation)).dot(transformation)
    if volume_form.ndim == 3:
        partial = (partial.reshape(len(transformation), *transformation.shape) * transformation).sum(axis=1)
    return (partial * transformation).sum(axis=0), volume_form.ndim * partial


def _load(mass: Array, u: Array, earlier: Array | None) -> Array:
    """M u. Its first entry is the mass, and handing that on unchanged keeps round-off from adding up."""
    load = _times(mass, u)
    return load if earlier is None else namespace(load).concatenate([earlier[:1], load[1:]])


def _add_to_first_columns(matrices: Array, columns: Array) -> Array:
    """A shrunk ROM transports only its first modes."""
    count = columns.shape[2]
    if count == matrices.shape[2]:
        return matrices + columns
    return namespace(matrices).concatenate([matrices[:, :, :count] + columns, matrices[:, :, count:]], axis=2)


def _times(matrices: Array, vectors: Array) -> Array:
    """(batch, K, K) times (K, batch)."""
    return (matrices @ vectors.T[:, :, None])[:, :, 0].T


def _solve(matrices: Array, loads: Array) -> Array:
    """(batch, K, K) into (K, batch). A singular system gives no finite number, and leaves the others alone."""
    try:
        return namespace(matrices).linalg.solve(matrices, loads.T[:, :, None])[:, :, 0].T
    except np.linalg.LinAlgError:  # JAX raises none
        if len(matrices) == 1:
            return np.full_like(loads, np.nan)
        return np.hstack([_solve(matrix[None], load[:, None]) for matrix, load in zip(matrices, loads.T)])
