"""Time stepping in reduced coordinates, for a batch of parameters. Nothing here sees the mesh."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import numpy as np

from osmoscale.host.namespaces import Array, namespace
from osmoscale.model.problem import Problem
from osmoscale.model.time_grid import TimeGrid, Weights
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


class History(NamedTuple):
    """What the steps give, before anyone has looked for divergence. The axes are (batch, steps, ...)."""

    concentration: Array
    displacement: Array
    mass: Array
    volume: Array
    variance: Array
    least_jacobian: Array

    def judged(self) -> Trajectories:
        """Of NumPy's arrays."""
        with np.errstate(all="ignore"):
            norms = np.linalg.norm(self.concentration, axis=2)
            is_untangled = (self.least_jacobian > 0) & (self.volume > 0)
            is_bounded = (norms <= BLOW_UP * norms[:, :1]) & np.isfinite(self.variance)
        failed = ~np.logical_and.accumulate(is_untangled & is_bounded, axis=1)
        return Trajectories(self.concentration, self.displacement, self.mass, self.volume, self.variance, failed)


class State(NamedTuple):
    """At one step; or at several, which are then the first axis of every array."""

    transformation: Array  # (1 + K_Ψ, batch)
    solute: Solute


LastTwo = tuple[State, State]  # the last state, and the one before it
Step = Callable[[LastTwo, Weights], tuple[LastTwo, State]]
Scan = Callable[[Step, LastTwo, Weights], tuple[LastTwo, State]]


def loop(step: Step, last_two: LastTwo, weights: Weights) -> tuple[LastTwo, State]:
    """What `jax.lax.scan` does: a `step` for each entry of the `weights`. Also returns all of their states."""
    states = []
    for numbers in zip(*(each.tolist() for each in weights)):
        last_two, state = step(last_two, Weights(*numbers))
        states.append(state)
    return last_two, _stacked(states)


def _stacked(states: list[State]) -> State:
    xp = namespace(states[0].transformation)
    solutes = [state.solute for state in states]
    return State(xp.array([state.transformation for state in states]), Solute._make(map(xp.array, zip(*solutes))))


class Span(NamedTuple):
    """Some steps, in which the concentration has the coordinates of one basis."""

    weights: Weights  # with an entry for each step
    basis: Array  # (K, K_u)
    boundary_velocity: BoundaryVelocity
    concentration: Concentration

    @classmethod
    def of(cls, operators: Operators, grid: TimeGrid, steps: range, window: Window | None = None) -> Self:
        basis = window.concentration_basis if window else np.eye(len(operators.concentration_modes))
        operators = operators.within(window) if window else operators
        weights = grid.weights(np.array(steps, dtype=int))
        return cls(weights, basis, BoundaryVelocity.of(operators, grid.scheme), Concentration.of(operators))

    def run(self, last_two: LastTwo, given: Parameters, conservative: bool, scan: Scan) -> tuple[LastTwo, State]:
        """The last two states after its steps, and all of its states."""
        membrane = self.boundary_velocity
        factors = membrane.factors(given)

        def step(last_two: LastTwo, weights: Weights) -> tuple[LastTwo, State]:
            last, before = last_two
            start = weights.history(last.transformation, before.transformation)
            guess = weights.extrapolated(last.transformation, before.transformation)
            u = weights.extrapolated(last.solute.u, before.solute.u)
            weighted = factors * membrane.coefficients(guess, u, given.u_ext)

            velocity = membrane.extended(membrane(weighted, guess, start, weights.tau, given))
            transformation = start + weights.tau * velocity

            history = weights.history(last.solute.load, before.solute.load)
            state = State(
                transformation,
                self.concentration(history, transformation, velocity, weights.tau, given.alpha, conservative),
            )
            return (state, last), state

        return scan(step, last_two, self.weights)

    def taken_over(self, state: State, earlier: "Span", conservative: bool) -> State:
        """A state of the `earlier` span, projected on the basis of this one."""
        u = self.basis @ (earlier.basis.T @ state.solute.u)
        return State(
            state.transformation, self.concentration.start(u, state.transformation, conservative, state.solute.load)
        )


class Stepper(NamedTuple):
    """All that a solve reads, as arrays."""

    spans: list[Span]
    initial_displacement: Array  # (1 + shapes, K_Ψ)
    constant: float  # the value of the first concentration mode

    @classmethod
    def of(cls, operators: Operators, grid: TimeGrid) -> Self:
        ends = [window.start for window in operators.windows[1:]] + [grid.steps + 1]
        spans = [
            Span.of(operators, grid, range(max(window.start, 1), end), window)
            for window, end in zip(operators.windows, ends)
        ]
        spans = spans or [Span.of(operators, grid, range(1, grid.steps + 1))]
        return cls(spans, operators.initial_displacement, operators.constant)

    def __call__(self, parameters: Array, problem: Problem, conservative: bool, scan: Scan = loop) -> History:
        """`parameters` is (all, batch): alpha, beta, gamma, u_ext, u_init, and the shapes' weights."""
        alpha, beta, gamma, u_ext, u_init = parameters[:5]
        initial = self._initial_state(u_init, parameters[5:], conservative)
        sigma = problem.sliding_diffusivity(beta, gamma, u_ext, u_init)
        given = Parameters(alpha, beta, gamma, u_ext, sigma, initial.solute.load[0] / self.constant)

        earlier = self.spans[0]
        parts = [self._history(earlier, _stacked([initial]))]
        last = before = initial
        for span in self.spans:
            if span is not earlier:
                last = span.taken_over(last, earlier, conservative)
                before = span.taken_over(before, earlier, conservative)
            (last, before), states = span.run((last, before), given, conservative, scan)
            parts.append(self._history(span, states))
            earlier = span
        return History._make(namespace(parameters).concatenate(each, axis=1) for each in zip(*parts))

    def _initial_state(self, u_init: Array, deltas: Array, conservative: bool) -> State:
        xp = namespace(u_init)
        span = self.spans[0]
        displacement = self.initial_displacement[0, :, None] + self.initial_displacement[1:].T @ deltas
        transformation = xp.concatenate([xp.ones((1, len(u_init))), displacement])
        u = xp.eye(len(span.basis), 1) * u_init / self.constant
        return State(transformation, span.concentration.start(u, transformation, conservative))

    def _history(self, span: Span, states: State) -> History:
        """Mass and volume are from the exact row; the variance is from the reduced mass matrix M, as in the paper."""
        u, load, first_column, exact_row, least_jacobian = states.solute
        mass = (exact_row * u).sum(axis=1) / self.constant
        volume = exact_row[:, 0] / self.constant**2
        shift = mass / volume / self.constant  # the mean's first coordinate, and its only one
        weighted = load - shift[:, None] * first_column  # M (u - mean)
        variance = ((u * weighted).sum(axis=1) - shift * weighted[:, 0]) / volume

        concentration = (u.swapaxes(1, 2) @ span.basis).swapaxes(0, 1)
        displacement = states.transformation[:, 1:].transpose(2, 0, 1)
        return History(concentration, displacement, mass.T, volume.T, variance.T, least_jacobian.T)
