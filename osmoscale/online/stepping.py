"""Time stepping in reduced coordinates, for a batch of parameters. Nothing here sees the mesh."""

from collections.abc import Iterable, Iterator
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

    @classmethod
    def joined(cls, parts: Iterable["Trajectories"]) -> "Trajectories":
        return cls._make(map(np.concatenate, zip(*parts)))

    @property
    def diverged(self) -> np.ndarray:
        return self.failed[..., -1]

    def rows(self, index: Any) -> "Trajectories":
        return Trajectories._make(array[index] for array in self)

    def concentration_at(self, steps: Any) -> np.ndarray:
        return self.concentration[..., steps, :]

    def displacement_at(self, steps: Any) -> np.ndarray:
        return self.displacement[..., steps, :]


class Span:
    """The sub-steps for some `steps`, in which the concentration has the coordinates of one `basis` (K, K_u)."""

    def __init__(self, operators: Operators, time_step: float, steps: range, basis: np.ndarray) -> None:
        self.steps, self.basis = steps, basis
        self.boundary_velocity = BoundaryVelocity(operators, time_step)
        self.extension = Extension(operators)
        self.concentration = Concentration(operators, time_step)


class Stepper:
    def __init__(self, operators: Operators, time_step: float, steps: int) -> None:
        self._dt, self._steps, self._constant = time_step, steps, operators.constant
        self._initial = operators.initial_displacement
        ends = [window.start for window in operators.windows[1:]] + [steps + 1]
        self.spans = [
            Span(operators.within(window), time_step, range(window.start, end), window.concentration_basis)
            for window, end in zip(operators.windows, ends)
        ] or [Span(operators, time_step, range(steps + 1), np.eye(len(operators.concentration_modes)))]

    def __call__(self, parameters: np.ndarray, conservative: bool) -> Trajectories:
        """`parameters` is (batch, all): alpha, beta, gamma, u_ext, u_init, and the shapes' weights."""
        states, batch = self._steps + 1, len(parameters)
        solutes = np.zeros((4, states, batch, max(len(span.basis) for span in self.spans)))
        displacements = np.empty((states, self._initial.shape[1], batch))
        jacobians = np.empty((states, batch))
        with np.errstate(all="ignore"):
            for step, (psi, solute) in enumerate(self._states(parameters, conservative)):
                displacements[step] = psi[1:]
                recorded = solutes[:, step, :, : solute.u.shape[1]]
                recorded[0], recorded[1] = solute.u[:, :, 0], solute.load[:, :, 0]
                recorded[2], recorded[3] = solute.exact_row, solute.first_column
                np.minimum.reduce(solute.jacobian, initial=np.inf, out=jacobians[step])

            mass, volume, variance = self._outputs(*solutes)
            us = np.concatenate([solutes[0, span.steps, :, : len(span.basis)] @ span.basis for span in self.spans])
            norms = np.linalg.norm(us, axis=2)
            sound = (jacobians > 0) & (volume > 0) & (norms <= BLOW_UP * norms[0]) & np.isfinite(variance)
        failed = ~np.logical_and.accumulate(sound)
        return Trajectories(us.swapaxes(0, 1), displacements.transpose(2, 0, 1), mass.T, volume.T, variance.T, failed.T)

    def _states(self, parameters: np.ndarray, conservative: bool) -> Iterator[tuple[np.ndarray, Solute]]:
        alpha, beta, gamma, u_ext, u_init = parameters.T[:5]
        psi = np.ones((1 + self._initial.shape[1], len(parameters)))
        psi[1:] = self._initial[0, :, None] + self._initial[1:].T @ parameters.T[5:]
        span, *later = self.spans
        weights = span.boundary_velocity.weights(beta, gamma)
        u = np.zeros((len(parameters), len(span.basis), 1))
        u[:, 0, 0] = u_init / self._constant

        solute = span.concentration.start(u, psi, conservative)
        yield psi, solute
        for step in range(1, self._steps + 1):
            if step not in span.steps:
                solute = _handed_over(solute, psi, span, later[0], conservative)
                span = later.pop(0)
                weights = span.boundary_velocity.weights(beta, gamma)
            excess = span.concentration.on_boundary(solute.u) - u_ext
            velocity = span.extension(span.boundary_velocity(psi, excess, weights))
            psi[1:] += self._dt * velocity
            solute = span.concentration(solute.load, psi, velocity, alpha, conservative)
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


def _handed_over(solute: Solute, psi: np.ndarray, old: Span, new: Span, conservative: bool) -> Solute:
    """The concentration projected on the next basis. The first entry of the load is the mass, and stays."""
    projected = new.concentration.start(new.basis @ (old.basis.T @ solute.u), psi, conservative)
    projected.load[:, 0] = solute.load[:, 0]
    return projected
