"""Time stepping in reduced coordinates, for a batch of parameters. Nothing here sees the mesh.

A step costs a few dozen NumPy calls on small arrays, so the layout aims at few calls and at
operators that stay in the cache: one evaluation for all boundary points and one for all interior
points, and symmetric matrices stored once.
"""

from math import prod
from typing import Any, NamedTuple

import numpy as np

from osmoscale.model.coefficients import SYMMETRIC, Surface, Volume
from osmoscale.online.operators import Form, Operators

try:
    # The kernel of np.linalg.solve: half the cost at these sizes, and NaN for one singular system of a batch.
    from numpy.linalg._umath_linalg import solve as _solve
except ImportError:
    from numpy.linalg import solve as _solve  # type: ignore[assignment, misc]

HUGE_PAGE = 2**21
BLOW_UP = 1e6  # growth of the concentration's H¹ norm that counts as divergence


class Trajectories(NamedTuple):
    """All with axes (batch, steps + 1, ...). `failed` is true from the step at which a solve diverged."""

    concentration: np.ndarray
    displacement: np.ndarray
    mass: np.ndarray
    volume: np.ndarray
    variance: np.ndarray
    failed: np.ndarray

    @classmethod
    def empty(cls, batch: int, states: int, operators: Operators) -> "Trajectories":
        u = np.empty((batch, states, len(operators.concentration_modes)))
        displacement = np.empty((batch, states, len(operators.displacement_modes)))
        mass, volume, variance = np.empty((3, batch, states))
        return cls(u, displacement, mass, volume, variance, np.empty((batch, states), dtype=bool))

    @property
    def mean(self) -> np.ndarray:
        return self.mass / self.volume

    @property
    def diverged(self) -> np.ndarray:
        return self.failed[..., -1]

    def rows(self, index: Any) -> "Trajectories":
        return Trajectories._make(array[index] for array in self)


class _Points:
    """The interpolation points of several coefficients, which share one deformation.

    `widths` are the coefficients' numbers of components. The last `narrow` of them are evaluated at
    their own points alone; for the others, slicing would cost more than it saves.
    """

    def __init__(self, forms: list[Form], widths: list[int], narrow: int) -> None:
        tangents = np.concatenate([form.tangents for form in forms], axis=2)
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
    tensor = form.tensor[:, *np.triu_indices(form.tensor.shape[1])] if symmetric else form.tensor
    return np.linalg.solve(form.matrix.T, tensor.reshape(len(tensor), prod(tensor.shape[1:])))


def _unpacking(size: int) -> np.ndarray:
    """For each entry of a symmetric matrix, its place in the packed upper triangle."""
    index = np.zeros((size, size), dtype=np.intp)
    index[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(index, index.T)


def _side_by_side(*arrays: np.ndarray) -> list[np.ndarray]:
    """Copies in one block, large enough for NumPy to ask for huge pages: those fill the cache without conflicts."""
    ends = np.cumsum([0, *(array.size for array in arrays)])
    block = np.empty(ends[-1] + 4 * HUGE_PAGE // 8)
    block = block[-block.ctypes.data % HUGE_PAGE // 8 :]
    copies = [block[start:end].reshape(array.shape) for array, start, end in zip(arrays, ends, ends[1:])]
    for copy, array in zip(copies, arrays):
        copy[:] = array
    return copies


class Stepper:
    def __init__(self, operators: Operators, time_step: float, steps: int) -> None:
        self._dt, self._steps, self._constant = time_step, steps, operators.constant
        c1, c2, c3, c4, c5, c6, c7 = (operators.forms[f"c{i}"] for i in range(1, 8))
        d = operators.monomials.shape[1]
        self._surface = _Points([c1, c2, c6, c7], [1, len(SYMMETRIC[d - 1]), d * (d - 1), d], narrow=1)
        self._volume = _Points([c3, c5, c4], [1, len(SYMMETRIC[d]), d], narrow=2)
        self._boundary_matrix, self._boundary_load, self._mass, self._stiffness, self._transport = _side_by_side(
            np.vstack([_nodal(c1, True), _nodal(c2, True)]),
            np.vstack([_nodal(c6), _nodal(c7)]),
            _nodal(c3, True),
            _nodal(c5, True),
            time_step * _nodal(c4),
        )
        self._concentration_at = np.ascontiguousarray(c7.values[0])
        self._velocity_at = c4.values.reshape(d * len(c4.matrix), c4.values.shape[2])
        self._extension = np.ascontiguousarray(operators.extension)
        self._initial = operators.initial_displacement
        self._factors = list(np.ascontiguousarray(operators.monomials.T))
        self._mass_row = np.ascontiguousarray(self._constant * operators.mass_row)
        self._unpack_w, self._unpack_u = _unpacking(c1.tensor.shape[1]), _unpacking(c3.tensor.shape[1])

    def __call__(self, parameters: np.ndarray, conservative: bool) -> Trajectories:
        """`parameters` is (batch, all): alpha, beta, gamma, u_ext, u_init, and the shapes' weights."""
        alpha, beta, gamma, u_ext, u_init = parameters.T[:5]
        batch, dt, surface, volume = len(parameters), self._dt, self._surface, self._volume
        (_, p2, p6, p7), (p3, p5, p4) = surface.parts, volume.parts
        surface_weights = np.ones((surface.count, batch))
        surface_weights[p2], surface_weights[p6], surface_weights[p7] = beta * dt, -beta, gamma
        d, size = len(self._factors), self._mass_row.shape[1]
        velocity_at, diffusion = np.zeros((d, p4.stop - p4.start, batch)), alpha * dt

        psi = np.ones((1 + self._initial.shape[1], batch))
        psi[1:] = self._initial[0, :, None] + self._initial[1:].T @ parameters.T[5:]
        u = np.zeros((batch, size, 1))
        u[:, 0, 0] = u_init / self._constant
        states = self._steps + 1
        us, loads, exact_rows, first_columns = np.empty((4, states, batch, size))
        psis, jacobians = np.empty((states, *psi.shape)), np.empty((states, batch))
        load = u

        with np.errstate(all="ignore"):
            for step in range(states):
                if step:
                    at = Surface(surface.tangents(psi))
                    excess = self._concentration_at.dot(u[:, :, 0].T) - u_ext
                    theta = surface.pick(at.mass() + at.stiffness() + at.curvature() + at.pressure(excess, p7))
                    theta *= surface_weights
                    matrix = theta[: p2.stop].T.dot(self._boundary_matrix).take(self._unpack_w, axis=1)
                    w = _solve(matrix, theta[p2.stop :].T.dot(self._boundary_load)[:, :, None])
                    velocity = self._extension.dot(w[:, :, 0].T)
                    psi[1:] += dt * velocity
                    velocity_at = self._velocity_at.dot(velocity).reshape(velocity_at.shape)

                inside = Volume(volume.tangents(psi))
                theta = volume.pick(inside.mass() + inside.stiffness(p5) + inside.transport(velocity_at, p4))
                mass = theta[p3].T.dot(self._mass).take(self._unpack_u, axis=1)
                monomials = psi.take(self._factors[0], axis=0)
                for factor in self._factors[1:]:
                    monomials *= psi.take(factor, axis=0)
                exact_row = monomials.T.dot(self._mass_row, out=exact_rows[step])
                if conservative:
                    mass[:, 0] = exact_row
                if step:
                    matrix = (theta[p5] * diffusion).T.dot(self._stiffness).take(self._unpack_u, axis=1)
                    matrix += theta[p4].T.dot(self._transport).reshape(matrix.shape)
                    matrix += mass
                    u = _solve(matrix, load)
                load = mass @ u
                us[step], psis[step] = u[:, :, 0], psi
                loads[step], first_columns[step] = load[:, :, 0], mass[:, :, 0]
                np.minimum.reduce(inside.jacobian, initial=np.inf, out=jacobians[step])
            outputs = self._outputs(us, loads, exact_rows, first_columns)
            norms = np.linalg.norm(us, axis=2)
            sound = (jacobians > 0) & (outputs[1] > 0) & (norms <= BLOW_UP * norms[0]) & np.isfinite(outputs[2])
        failed = ~np.logical_and.accumulate(sound)
        coordinates = us.swapaxes(0, 1), psis[:, 1:].transpose(2, 0, 1)
        return Trajectories._make([*coordinates, *(output.T for output in outputs), failed.T])

    def _outputs(
        self, u: np.ndarray, loads: np.ndarray, exact_rows: np.ndarray, first_columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Mass and volume from the exact row; the variance from the reduced mass matrix M, as in the paper."""
        mass = (exact_rows * u).sum(axis=2) / self._constant
        volume = exact_rows[:, :, 0] / self._constant**2
        shift = mass / volume / self._constant  # the mean's first coordinate, and its only one
        weighted = loads - shift[:, :, None] * first_columns  # M (u - mean)
        return mass, volume, ((u * weighted).sum(axis=2) - shift * weighted[:, :, 0]) / volume
