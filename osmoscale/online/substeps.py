"""The parts of a reduced time step, named as in the full-order solver, for a batch of parameters.

A step costs a few dozen NumPy calls on small arrays, so all points on the membrane are evaluated together, and so are
all in the cell. Symmetric matrices are stored once. The batch is the last axis: `psi` is (1 + K_Ψ, batch).
"""

from math import prod
from typing import NamedTuple

import numpy as np

from osmoscale.model.coefficients import Surface, Volume
from osmoscale.model.forms import Form
from osmoscale.model.time_grid import BDF2
from osmoscale.online.operators import Operators, ReducedForm, packed, unpacking


class Parameters(NamedTuple):
    """What stays the same through a solve, each (batch,)."""

    alpha: np.ndarray
    beta: np.ndarray
    gamma: np.ndarray
    u_ext: np.ndarray
    sigma: np.ndarray  # of sliding
    mass: np.ndarray


class BoundaryVelocity:
    """The membrane's velocity: (mass + τ (β + σ) stiffness) w = γ osmotic load - β curvature load + σ sliding load."""

    def __init__(self, operators: Operators, scheme: str) -> None:
        self._operators, self._scheme = operators, scheme
        with_factors: list[Form] = [form for form in (Form.OSMOTIC_LOAD, Form.SLIDING_LOAD) if form in operators.forms]
        self.points = Points(
            operators, [Form.MEMBRANE_MASS, Form.MEMBRANE_STIFFNESS, Form.CURVATURE_LOAD], with_factors
        )
        self._mass, self._stiffness, self._curvature, self._osmotic = self.points.assemblers[:4]
        self._sliding = self.points.assemblers[4] if Form.SLIDING_LOAD in operators.forms else None
        self._concentration_modes = operators.forms[Form.OSMOTIC_LOAD].factor_modes[0].astype(float)
        self._extension = np.pad(operators.extension, [(1, 0), (0, 0)])
        self._restriction = np.ascontiguousarray(operators.restriction)

    def coefficients(self, psi: np.ndarray, u: np.ndarray, u_ext: np.ndarray) -> np.ndarray:
        """At the points of all its forms: (points, batch)."""
        at = Surface(self.points.tangents(psi))
        excess = self._concentration_modes.dot(u) - u_ext
        loads = at.curvature_load() + at.osmotic_load(excess, self._osmotic.points)
        if self._sliding:
            laplacian = self._operators.forms[Form.SLIDING_LOAD].factor_modes @ psi
            loads += at.sliding_load(laplacian, self._sliding.points)
        return self.points.pick(at.membrane_mass() + at.membrane_stiffness() + loads)

    def __call__(
        self, theta: np.ndarray, guess: np.ndarray, start: np.ndarray, tau: float | np.ndarray, given: Parameters
    ) -> np.ndarray:
        """(K_w, batch), from the coefficients at the extrapolated `guess`, for a step from `start`."""
        stiffness = self._stiffness(theta, (given.beta + given.sigma) * tau)
        load = (self._osmotic(theta, given.gamma) - self._curvature(theta, given.beta)).T
        if self._sliding:
            load = load + self._sliding(theta, given.sigma).T
        if self._scheme == BDF2:
            # The membrane ends at guess + lag + τ w. Curvature and mean concentration are taken there.
            volume, gradient = self._volume_and_gradient(guess)
            response = tau * given.gamma * given.mass / volume**2 * gradient
            stiffness = stiffness + response.T[:, :, None] * gradient.T[:, None, :]
            lag = self._restriction.dot(start[1:] - guess[1:])
            load = load - _times(stiffness, lag / tau)
        return _solve(self._mass(theta) + stiffness, load)

    def extended(self, velocity: np.ndarray) -> np.ndarray:
        """The velocity of the mesh, as the rate of `psi`."""
        return self._extension.dot(velocity)

    def _volume_and_gradient(self, psi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(batch,), and (K_w, batch) by the membrane's movement."""
        form = self._operators.volume_form
        partial = form.reshape(-1, len(psi)).dot(psi)
        if form.ndim == 3:
            partial = (partial.reshape(len(psi), *psi.shape) * psi).sum(axis=1)
        return (partial * psi).sum(axis=0), form.ndim * self._extension.T.dot(partial)


class Solute(NamedTuple):
    """The concentration at one step, with what the next step and the outputs need. M is the mass matrix."""

    u: np.ndarray  # (K_u, batch), as are the next three
    load: np.ndarray  # M u
    first_column: np.ndarray  # of M
    exact_row: np.ndarray
    least_jacobian: np.ndarray  # (batch,), over the interpolation points


class Concentration:
    """The conservative update of the concentration: (mass + τ transport + τ α diffusion) u = the earlier loads."""

    def __init__(self, operators: Operators) -> None:
        self.points = Points(operators, [Form.MASS], [Form.DIFFUSION, Form.TRANSPORT])
        self._mass, self._diffusion, self._transport = self.points.assemblers
        self._velocity_modes = operators.forms[Form.TRANSPORT].factor_modes.astype(float)
        self._floor = operators.forms[Form.DIFFUSION].floor[:, None]
        self._factors = list(np.ascontiguousarray(operators.monomials.T))
        self._mass_row = np.ascontiguousarray(operators.constant * operators.mass_row)

    def coefficients(self, psi: np.ndarray, velocity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At the points of all three forms, (points, batch); and the least J there, (batch,)."""
        at = Volume(self.points.tangents(psi))
        diffusion = at.diffusion(self._diffusion.points, self._floor)
        transport = at.transport(self._velocity_modes @ velocity[1:], self._transport.points)
        return self.points.pick(at.mass() + diffusion + transport), np.minimum.reduce(at.jacobian, initial=np.inf)

    def start(self, u: np.ndarray, psi: np.ndarray, conservative: bool, earlier: np.ndarray | None = None) -> Solute:
        """A concentration that is given. It takes on the mass of an `earlier` load."""
        theta, jacobian = self.coefficients(psi, np.zeros_like(psi))
        mass, exact_row = self._mass_matrix(theta, psi, conservative)
        return Solute(u, _load(mass, u, earlier), mass[:, :, 0].T.copy(), exact_row, jacobian)

    def __call__(
        self, load: np.ndarray, psi: np.ndarray, velocity: np.ndarray, tau: float, alpha: np.ndarray, conservative: bool
    ) -> Solute:
        theta, jacobian = self.coefficients(psi, velocity)
        mass, exact_row = self._mass_matrix(theta, psi, conservative)
        matrix = self._diffusion(theta, tau * alpha)
        transport = self._transport(theta, tau)
        transported = matrix[:, :, : transport.shape[2]]  # a shrunk ROM transports only its first modes
        transported += transport
        matrix += mass
        u = _solve(matrix, load)
        return Solute(u, _load(mass, u, load), mass[:, :, 0].T.copy(), exact_row, jacobian)

    def _mass_matrix(self, theta: np.ndarray, psi: np.ndarray, conservative: bool) -> tuple[np.ndarray, np.ndarray]:
        mass = self._mass(theta)
        monomials = psi.take(self._factors[0], axis=0)
        for factor in self._factors[1:]:
            monomials = monomials * psi.take(factor, axis=0)
        exact_row = monomials.T.dot(self._mass_row)
        if conservative:
            mass[:, 0] = exact_row
        return mass, exact_row.T


def _load(mass: np.ndarray, u: np.ndarray, earlier: np.ndarray | None) -> np.ndarray:
    """M u. Its first entry is the mass, and handing that on unchanged keeps round-off from adding up."""
    load = _times(mass, u)
    if earlier is not None:
        load[0] = earlier[0]
    return load


class _Assembler:
    """One form's reduced matrix or load, from its coefficient at its `points` among those of several forms."""

    def __init__(self, form: Form, reduced: ReducedForm, points: slice) -> None:
        self.form, self.points = form, points
        self._shape = reduced.tensor.shape[1:]
        self._unpacking = unpacking(reduced.tensor.shape[1]) if form.is_symmetric else None
        tensor = packed(reduced.tensor) if form.is_symmetric else reduced.tensor
        entries = tensor.reshape(len(tensor), prod(tensor.shape[1:])).astype(float)
        # To be weighted by the coefficient's values at the points, not by those in the triangular basis.
        self._entries = np.linalg.solve(reduced.matrix.T, entries)

    def __call__(self, theta: np.ndarray, factor: np.ndarray | float | None = None) -> np.ndarray:
        """A new array (batch, test) or (batch, test, trial), times the `factor` of each solve."""
        values = theta[self.points] if factor is None else factor * theta[self.points]
        entries = values.T.dot(self._entries)
        if self._unpacking is None:
            return entries.reshape(len(entries), *self._shape)
        return entries.take(self._unpacking, axis=1)


class Points:
    """The interpolation points of several forms, whose coefficients share one deformation.

    The coefficients of the `narrow` forms are evaluated at their own points alone. For the `wide` ones, slicing would
    cost more than it saves.
    """

    def __init__(self, operators: Operators, wide: list[Form], narrow: list[Form]) -> None:
        tangents = np.concatenate([operators.forms[form].tangents for form in wide + narrow], axis=2, dtype=float)
        self._shape = tangents.shape[:3]
        self._tangents = tangents.reshape(-1, tangents.shape[3])
        _, dimension, count = self._shape

        self.assemblers: list[_Assembler] = []
        picks, start, offset = [], 0, 0
        for form in wide + narrow:
            reduced = operators.forms[form]
            size = len(reduced.matrix)
            self.assemblers.append(_Assembler(form, reduced, slice(start, start + size)))
            first, length = (start, count) if form in wide else (0, size)
            picks.append(offset + reduced.components * length + first + np.arange(size))
            start += size
            offset += form.components(dimension) * length
        self._picks = np.concatenate(picks)

    def tangents(self, psi: np.ndarray) -> np.ndarray:
        return self._tangents.dot(psi).reshape(*self._shape, psi.shape[1])

    def pick(self, components: list[np.ndarray]) -> np.ndarray:
        """Each point's own component, from all components of all coefficients: (points, batch)."""
        return np.concatenate(components).take(self._picks, axis=0)

    def by_form(self, theta: np.ndarray) -> dict[Form, np.ndarray]:
        return {assembler.form: theta[assembler.points] for assembler in self.assemblers}


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """(batch, K, K) times (K, batch)."""
    return (matrices @ vectors.T[:, :, None])[:, :, 0].T


def _solve(matrices: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """(batch, K, K) into (K, batch). A singular system gives NaN, and leaves the others alone."""
    try:
        return np.linalg.solve(matrices, loads.T[:, :, None])[:, :, 0].T
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full_like(loads, np.nan)
        return np.hstack([_solve(matrix[None], load[:, None]) for matrix, load in zip(matrices, loads.T)])
