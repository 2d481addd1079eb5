"""Time stepping in reduced coordinates, for a batch of parameters. Nothing here sees the mesh."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from osmoscale.model.problem import Problem
from osmoscale.model.time_grid import Weights
from osmoscale.online.operators import Operators, Window
from osmoscale.online.substeps import BoundaryVelocity, Concentration, Parameters, Solute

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


class State(NamedTuple):
    """At one step."""

    psi: np.ndarray  # (1 + K_Ψ, batch)
    solute: Solute


class Span:
    """Some `steps`, in which the concentration has the coordinates of one `basis` (K, K_u)."""

    def __init__(self, operators: Operators, scheme: str, steps: range, window: Window | None = None) -> None:
        self.steps = steps
        self.basis = window.concentration_basis if window else np.eye(len(operators.concentration_modes))
        operators = operators.within(window) if window else operators
        self.boundary_velocity = BoundaryVelocity(operators, scheme)
        self.concentration = Concentration(operators)

    def step(self, last: State, before: State, weights: Weights, parameters: Parameters, conservative: bool) -> State:
        """The state that follows `before` and `last`."""
        membrane, tau = self.boundary_velocity, weights.tau
        guess = weights.extrapolated(last.psi, before.psi)
        theta = membrane.coefficients(guess, weights.extrapolated(last.solute.u, before.solute.u), parameters.u_ext)
        start = weights.history(last.psi, before.psi)
        velocity = membrane.extended(membrane(theta, guess, start, tau, parameters))
        psi = start + tau * velocity

        history = weights.history(last.solute.load, before.solute.load)
        return State(psi, self.concentration(history, psi, velocity, tau, parameters.alpha, conservative))

    def taken_over(self, state: State, earlier: "Span", conservative: bool) -> State:
        """A state of the `earlier` span, projected on the basis of this one."""
        u = self.basis @ (earlier.basis.T @ state.solute.u)
        return State(state.psi, self.concentration.start(u, state.psi, conservative, state.solute.load))


class Stepper:
    def __init__(self, operators: Operators, problem: Problem) -> None:
        grid = problem.grid
        self._sliding_diffusivity = problem.sliding_diffusivity
        self._weights = [grid.weights(step) for step in range(grid.steps + 1)]
        self._constant = operators.constant
        self._initial = operators.initial_displacement
        ends = [window.start for window in operators.windows[1:]] + [grid.steps + 1]
        self.spans = [
            Span(operators, grid.scheme, range(window.start, end), window)
            for window, end in zip(operators.windows, ends)
        ]
        self.spans = self.spans or [Span(operators, grid.scheme, range(grid.steps + 1))]

    def __call__(self, parameters: np.ndarray, conservative: bool) -> Trajectories:
        """`parameters` is (batch, all): alpha, beta, gamma, u_ext, u_init, and the shapes' weights."""
        with np.errstate(all="ignore"):
            parts = [self._results(span, states) for span, states in self._states(parameters, conservative)]
            u, displacement, mass, volume, variance, jacobian = (np.concatenate(each, axis=1) for each in zip(*parts))
            norms = np.linalg.norm(u, axis=2)
            sound = (jacobian > 0) & (volume > 0) & (norms <= BLOW_UP * norms[:, :1]) & np.isfinite(variance)
        return Trajectories(u, displacement, mass, volume, variance, ~np.logical_and.accumulate(sound, axis=1))

    def _states(self, parameters: np.ndarray, conservative: bool) -> Iterator[tuple[Span, list[State]]]:
        """Each span with the states at its steps."""
        alpha, beta, gamma, u_ext, u_init = np.ascontiguousarray(parameters.T[:5])
        last = before = self._initial_state(u_init, parameters.T[5:], conservative)
        sigma = self._sliding_diffusivity(beta, gamma, u_ext, u_init)
        given = Parameters(alpha, beta, gamma, u_ext, sigma, last.solute.load[0] / self._constant)
        earlier = self.spans[0]
        for span in self.spans:
            if span is not earlier:
                last, before = (span.taken_over(state, earlier, conservative) for state in (last, before))
            states = []
            for step in span.steps:
                if step:
                    before, last = last, span.step(last, before, self._weights[step], given, conservative)
                states.append(last)
            yield span, states
            earlier = span

    def _initial_state(self, u_init: np.ndarray, deltas: np.ndarray, conservative: bool) -> State:
        span, batch = self.spans[0], len(u_init)
        psi = np.vstack([np.ones(batch), self._initial[0, :, None] + self._initial[1:].T @ deltas])
        u = np.eye(len(span.basis), 1) * u_init / self._constant
        return State(psi, span.concentration.start(u, psi, conservative))

    def _results(self, span: Span, states: list[State]) -> tuple[np.ndarray, ...]:
        """u, the displacement, mass, volume, variance and the least J, each (batch, steps, ...).

        Mass and volume are from the exact row; the variance is from the reduced mass matrix M, as in the paper.
        """
        u, load, first_column, exact_row, jacobian = map(np.array, zip(*(state.solute for state in states)))
        mass = (exact_row * u).sum(axis=1) / self._constant
        volume = exact_row[:, 0] / self._constant**2
        shift = mass / volume / self._constant  # the mean's first coordinate, and its only one
        weighted = load - shift[:, None] * first_column  # M (u - mean)
        variance = ((u * weighted).sum(axis=1) - shift * weighted[:, 0]) / volume

        concentration = (u.swapaxes(1, 2) @ span.basis).swapaxes(0, 1)
        displacement = np.array([state.psi[1:] for state in states]).transpose(2, 0, 1)
        return concentration, displacement, mass.T, volume.T, variance.T, jacobian.T
