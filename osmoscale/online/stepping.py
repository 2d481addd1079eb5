"""Time stepping in reduced coordinates, for a batch of parameters. Nothing here sees the mesh."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from osmoscale.online.operators import Operators
from osmoscale.online.substeps import BoundaryVelocity, Concentration, Extension, Solute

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


class Stepper:
    def __init__(self, operators: Operators, time_step: float, steps: int) -> None:
        self._dt, self._steps, self._constant = time_step, steps, operators.constant
        self._initial, self._size = operators.initial_displacement, len(operators.concentration_modes)
        self._boundary_velocity = BoundaryVelocity(operators, time_step)
        self._extension = Extension(operators)
        self._concentration = Concentration(operators, time_step)

    def __call__(self, parameters: np.ndarray, conservative: bool) -> Trajectories:
        """`parameters` is (batch, all): alpha, beta, gamma, u_ext, u_init, and the shapes' weights."""
        states, batch = self._steps + 1, len(parameters)
        us, loads, exact_rows, first_columns = np.empty((4, states, batch, self._size))
        displacements = np.empty((states, self._initial.shape[1], batch))
        jacobians = np.empty((states, batch))
        with np.errstate(all="ignore"):
            for step, (psi, solute) in enumerate(self._states(parameters, conservative)):
                displacements[step] = psi[1:]
                us[step], loads[step] = solute.u[:, :, 0], solute.load[:, :, 0]
                exact_rows[step], first_columns[step] = solute.exact_row, solute.first_column
                np.minimum.reduce(solute.jacobian, initial=np.inf, out=jacobians[step])

            mass, volume, variance = self._outputs(us, loads, exact_rows, first_columns)
            norms = np.linalg.norm(us, axis=2)
            sound = (jacobians > 0) & (volume > 0) & (norms <= BLOW_UP * norms[0]) & np.isfinite(variance)
        failed = ~np.logical_and.accumulate(sound)
        return Trajectories(us.swapaxes(0, 1), displacements.transpose(2, 0, 1), mass.T, volume.T, variance.T, failed.T)

    def _states(self, parameters: np.ndarray, conservative: bool) -> Iterator[tuple[np.ndarray, Solute]]:
        alpha, beta, gamma, u_ext, u_init = parameters.T[:5]
        weights = self._boundary_velocity.weights(beta, gamma)
        psi = np.ones((1 + self._initial.shape[1], len(parameters)))
        psi[1:] = self._initial[0, :, None] + self._initial[1:].T @ parameters.T[5:]
        u = np.zeros((len(parameters), self._size, 1))
        u[:, 0, 0] = u_init / self._constant

        solute = self._concentration.start(u, psi, conservative)
        yield psi, solute
        for _ in range(self._steps):
            excess = self._concentration.on_boundary(solute.u) - u_ext
            velocity = self._extension(self._boundary_velocity(psi, excess, weights))
            psi[1:] += self._dt * velocity
            solute = self._concentration(solute.load, psi, velocity, alpha, conservative)
            yield psi, solute

    def _outputs(
        self, u: np.ndarray, loads: np.ndarray, exact_rows: np.ndarray, first_columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Mass and volume from the exact row; the variance from the reduced mass matrix M, as in the paper."""
        mass = (exact_rows * u).sum(axis=2) / self._constant
        volume = exact_rows[:, :, 0] / self._constant**2
        shift = mass / volume / self._constant  # the mean's first coordinate, and its only one
        weighted = loads - shift[:, :, None] * first_columns  # M (u - mean)
        return mass, volume, ((u * weighted).sum(axis=2) - shift * weighted[:, :, 0]) / volume
