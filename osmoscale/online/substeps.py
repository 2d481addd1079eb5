"""The three parts of a reduced time step, named as in the full-order solver, for a batch of parameters.

A step costs a few dozen NumPy calls on small arrays, so the layout aims at few calls and at
operators that stay in the cache: one evaluation for all boundary points and one for all interior
points, and symmetric matrices stored once. `psi` is (1 + K_Ψ, batch), and `u` is (batch, K_u, 1).
"""

from math import prod
from typing import NamedTuple

import numpy as np

from osmoscale.model.coefficients import SYMMETRIC, Surface, Volume
from osmoscale.online.operators import Form, Operators, packed, unpacking

try:
    # The kernel of np.linalg.solve: half the cost at these sizes, and NaN for one singular system of a batch.
    from numpy.linalg._umath_linalg import solve as _solve
except ImportError:
    from numpy.linalg import solve as _solve  # type: ignore[assignment, misc]

HUGE_PAGE = 2**21


class BoundaryVelocity:
    """The velocity of the membrane: (c1 + Δt β c2) w = γ c7 - β c6."""

    def __init__(self, operators: Operators, time_step: float) -> None:
        c1, c2, c6, c7 = (operators.forms[name] for name in ("c1", "c2", "c6", "c7"))
        d, self._dt = operators.monomials.shape[1], time_step
        self._points = _Points([c1, c2, c6, c7], [1, len(SYMMETRIC[d - 1]), d * (d - 1), d], narrow=1)
        self._matrix = np.vstack([_nodal(c1, symmetric=True), _nodal(c2, symmetric=True)])
        self._load = np.vstack([_nodal(c6), _nodal(c7)])
        self._unpack = unpacking(c1.tensor.shape[1])

    def weights(self, beta: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        """The factor of each point's coefficient: (points, batch)."""
        _, p2, p6, p7 = self._points.parts
        weights = np.ones((self._points.count, len(beta)))
        weights[p2], weights[p6], weights[p7] = beta * self._dt, -beta, gamma
        return weights

    def __call__(self, psi: np.ndarray, excess: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(K_w, batch), for `excess` = u - u_ext at the points of c7."""
        p2, theta = self._points.parts[1], self.coefficients(psi, excess)
        theta *= weights
        matrix = theta[: p2.stop].T.dot(self._matrix).take(self._unpack, axis=1)
        load = theta[p2.stop :].T.dot(self._load)
        return _solve(matrix, load[:, :, None])[:, :, 0].T

    def coefficients(self, psi: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """c1, c2, c6 and c7 at their points: (points, batch)."""
        at, p7 = Surface(self._points.tangents(psi)), self._points.parts[3]
        return self._points.pick(at.mass() + at.stiffness() + at.curvature() + at.pressure(excess, p7))


class Extension:
    """The velocity of the mesh in the displacement modes, from that of the membrane."""

    def __init__(self, operators: Operators) -> None:
        self._matrix = np.ascontiguousarray(operators.extension)

    def __call__(self, boundary_velocity: np.ndarray) -> np.ndarray:
        return self._matrix.dot(boundary_velocity)


class Solute(NamedTuple):
    """The concentration at one step, with what the next step and the outputs need. M is the mass matrix."""

    u: np.ndarray
    load: np.ndarray  # M u
    first_column: np.ndarray  # of M
    exact_row: np.ndarray
    jacobian: np.ndarray  # at the interpolation points


class Concentration:
    """The conservative update of the concentration: (c3 + Δt c4 + Δt α c5) u = the last step's c3 u."""

    def __init__(self, operators: Operators, time_step: float) -> None:
        c3, c4, c5, c7 = (operators.forms[name] for name in ("c3", "c4", "c5", "c7"))
        d, self._dt = operators.monomials.shape[1], time_step
        self._points = _Points([c3, c5, c4], [1, len(SYMMETRIC[d]), d], narrow=2)
        self._mass, self._stiffness, self._transport = _side_by_side(
            _nodal(c3, symmetric=True), time_step * _nodal(c5, symmetric=True), time_step * _nodal(c4)
        )
        self._on_boundary = np.ascontiguousarray(c7.values[0], dtype=float)
        self._velocity_shape = c4.values.shape[:2]
        self._velocity_at = c4.values.reshape(prod(self._velocity_shape), c4.values.shape[2]).astype(float)
        self._factors = list(np.ascontiguousarray(operators.monomials.T))
        self._mass_row = np.ascontiguousarray(operators.constant * operators.mass_row)
        self._floor = c5.values[0] if len(c5.values) else None
        self._transported = c4.tensor.shape[2]
        self._unpack = unpacking(c3.tensor.shape[1])

    def on_boundary(self, u: np.ndarray) -> np.ndarray:
        """The values at the points of c7: (points, batch)."""
        return self._on_boundary.dot(u[:, :, 0].T)

    def start(self, u: np.ndarray, psi: np.ndarray, conservative: bool) -> Solute:
        theta, jacobian = self.coefficients(psi, np.zeros_like(psi[1:]))
        mass, exact_row = self._mass_matrix(theta, psi, conservative)
        return Solute(u, mass @ u, mass[:, :, 0], exact_row, jacobian)

    def __call__(
        self, load: np.ndarray, psi: np.ndarray, velocity: np.ndarray, alpha: np.ndarray, conservative: bool
    ) -> Solute:
        _, p5, p4 = self._points.parts
        theta, jacobian = self.coefficients(psi, velocity)
        mass, exact_row = self._mass_matrix(theta, psi, conservative)
        matrix = (theta[p5] * alpha).T.dot(self._stiffness).take(self._unpack, axis=1)
        transported = matrix[:, :, : self._transported]
        transported += theta[p4].T.dot(self._transport).reshape(transported.shape)
        matrix += mass
        u = _solve(matrix, load)
        return Solute(u, mass @ u, mass[:, :, 0], exact_row, jacobian)

    def coefficients(self, psi: np.ndarray, velocity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """c3, c5 and c4 at their points, and J there: both (points, batch)."""
        _, p5, p4 = self._points.parts
        at = Volume(self._points.tangents(psi))
        velocity_at = self._velocity_at.dot(velocity).reshape(*self._velocity_shape, psi.shape[1])
        return self._points.pick(at.mass() + at.stiffness(p5, self._floor) + at.transport(velocity_at, p4)), at.jacobian

    def _mass_matrix(self, theta: np.ndarray, psi: np.ndarray, conservative: bool) -> tuple[np.ndarray, np.ndarray]:
        mass = theta[self._points.parts[0]].T.dot(self._mass).take(self._unpack, axis=1)
        monomials = psi.take(self._factors[0], axis=0)
        for factor in self._factors[1:]:
            monomials *= psi.take(factor, axis=0)
        exact_row = monomials.T.dot(self._mass_row)
        if conservative:
            mass[:, 0] = exact_row
        return mass, exact_row


class _Points:
    """The interpolation points of several coefficients, which share one deformation.

    `widths` are the coefficients' numbers of components. The last `narrow` of them are evaluated at
    their own points alone; for the others, slicing would cost more than it saves.
    """

    def __init__(self, forms: list[Form], widths: list[int], narrow: int) -> None:
        tangents = np.concatenate([form.tangents for form in forms], axis=2, dtype=float)
        self._shape = tangents.shape[:3]
        self._tangents = tangents.reshape(-1, tangents.shape[3])
        self.count, ends = self._shape[2], np.cumsum([len(form.matrix) for form in forms]).tolist()
        self.parts = [slice(end - len(form.matrix), end) for form, end in zip(forms, ends)]
        picks, offset = [], 0
        for index, (form, width, part) in enumerate(zip(forms, widths, self.parts)):
            first, length = (0, len(form.matrix)) if index >= len(forms) - narrow else (part.start, self.count)
            picks.append(offset + form.components * length + first + np.arange(len(form.matrix)))
            offset += width * length
        self._picks = np.concatenate(picks)

    def tangents(self, psi: np.ndarray) -> np.ndarray:
        return self._tangents.dot(psi).reshape(*self._shape, psi.shape[1])

    def pick(self, components: list[np.ndarray]) -> np.ndarray:
        """Each point's own component, from all components of all coefficients: (points, batch)."""
        return np.concatenate(components).take(self._picks, axis=0)


def _nodal(form: Form, symmetric: bool = False) -> np.ndarray:
    """The form as (M, entries), to be weighted by the coefficient's values at the points."""
    tensor = packed(form.tensor) if symmetric else form.tensor
    return np.linalg.solve(form.matrix.T, tensor.reshape(len(tensor), prod(tensor.shape[1:])).astype(float))


def _side_by_side(*arrays: np.ndarray) -> list[np.ndarray]:
    """Copies in one block, large enough for NumPy to ask for huge pages: those fill the cache without conflicts."""
    ends = np.cumsum([0, *(array.size for array in arrays)])
    block = np.empty(ends[-1] + 4 * HUGE_PAGE // 8)
    block = block[-block.ctypes.data % HUGE_PAGE // 8 :]
    copies = [block[start:end].reshape(array.shape) for array, start, end in zip(arrays, ends, ends[1:])]
    for copy, array in zip(copies, arrays):
        copy[:] = array
    return copies
