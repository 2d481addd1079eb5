"""The solver's time stepping in reduced coordinates, for a batch of parameters. Nothing here sees the mesh.

`Span.run` has the time step, which is that of `fom.solver` with the `substeps` projected and hyper-reduced. A
`Stepper` runs it from the initial state to the end, and computes the outputs. As in `substeps`, no array is changed in
place, so that JAX can trace a whole solve.
"""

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
    """The `Results` of solves, held whole. Every array has the axes (batch, steps + 1, ...)."""

    concentration: np.ndarray  # in the model's coordinates, as is the next
    displacement: np.ndarray
    mass: np.ndarray
    volume: np.ndarray
    variance: np.ndarray
    failed: np.ndarray  # true from the step at which a solve diverged. It must stay the last field

    @classmethod
    def empty(cls, batch: int, states: int, operators: Operators) -> "Trajectories":
        """Allocate the arrays for `batch` solves of `states` states each, without filling them."""
        concentration = np.empty((batch, states, len(operators.concentration_modes)))
        displacement = np.empty((batch, states, len(operators.displacement_modes)))
        mass, volume, variance = np.empty((3, batch, states))
        failed = np.empty((batch, states), dtype=bool)
        return cls(concentration, displacement, mass, volume, variance, failed)

    @classmethod
    def joined(cls, parts: Iterable["Trajectories"]) -> "Trajectories":
        """Return the solves of all `parts` as one batch."""
        by_field = zip(*parts)
        return cls._make(np.concatenate(arrays) for arrays in by_field)

    @property
    def diverged(self) -> np.ndarray:
        """Whether each solve has failed at some step, (batch,)."""
        return self.failed[..., -1]

    def rows(self, index: Any) -> "Trajectories":
        """Return the solves that `index` picks. An integer drops the axis of the batch."""
        return Trajectories._make(array[index] for array in self)

    def concentration_at(self, steps: Any) -> np.ndarray:
        """Return the coordinates of u at those steps, (batch, steps, K_u)."""
        return self.concentration[..., steps, :]

    def displacement_at(self, steps: Any) -> np.ndarray:
        """Return the coordinates of Ψ - id at those steps, (batch, steps, K_Ψ)."""
        return self.displacement[..., steps, :]


class RawTrajectories(NamedTuple):
    """What the steps give, before anyone has looked for divergence. The axes are (batch, steps, ...)."""

    concentration: Array
    displacement: Array
    mass: Array
    volume: Array
    variance: Array
    least_jacobian: Array

    def with_failures_marked(self) -> Trajectories:
        """Mark each solve as failed from the step at which it tangles or blows up. The arrays must be NumPy's."""
        with np.errstate(all="ignore"):
            norms = np.linalg.norm(self.concentration, axis=2)
            is_untangled = (self.least_jacobian > 0) & (self.volume > 0)
            is_bounded = (norms <= BLOW_UP * norms[:, :1]) & np.isfinite(self.variance)

        failed = ~np.logical_and.accumulate(is_untangled & is_bounded, axis=1)
        return Trajectories(self.concentration, self.displacement, self.mass, self.volume, self.variance, failed)


class State(NamedTuple):
    """The reduced state at one step; or at several, which are then the first axis of every array."""

    transformation: Array  # (1 + K_Ψ, batch)
    solute: Solute


LastTwo = tuple[State, State]  # the last state, and the one before it
Step = Callable[[LastTwo, Weights], tuple[LastTwo, State]]
Scan = Callable[[Step, LastTwo, Weights], tuple[LastTwo, State]]  # `python_scan`, or `jax.lax.scan`


def python_scan(step: Step, last_two: LastTwo, weights: Weights) -> tuple[LastTwo, State]:
    """Take a `step` for each entry of the `weights`, as `jax.lax.scan` does.

    Returns the last two states, and the states of all steps, stacked.
    """
    columns = [column.tolist() for column in weights]
    states = []
    for row in zip(*columns):
        last_two, state = step(last_two, Weights(*row))
        states.append(state)
    return last_two, _stacked(states)


def _stacked(states: list[State]) -> State:
    """Return the `states` as one, whose arrays have the steps as their first axis."""
    xp = namespace(states[0].transformation)
    transformation = xp.array([state.transformation for state in states])

    solutes = [state.solute for state in states]
    by_field = zip(*solutes)
    return State(transformation, Solute._make(xp.array(arrays) for arrays in by_field))


class Span(NamedTuple):
    """Consecutive steps that share their bases and forms: those of one time window, or all if there are no windows."""

    weights: Weights  # with an entry for each step
    basis: Array  # (K, K_u): the concentration's modes in this span, as combinations of the ROM's
    boundary_velocity: BoundaryVelocity
    concentration: Concentration

    @classmethod
    def of(cls, operators: Operators, grid: TimeGrid, steps: range, window: Window | None = None) -> Self:
        """Prepare those `steps` of the `grid`, in the bases of a `window` or else in the ROM's own."""
        if window:
            basis = window.concentration_basis
            operators = operators.within(window)
        else:
            basis = np.eye(len(operators.concentration_modes))

        weights = grid.weights(np.array(steps, dtype=int))
        return cls(weights, basis, BoundaryVelocity.of(operators, grid.scheme), Concentration.of(operators))

    def run(self, last_two: LastTwo, parameters: Parameters, conservative: bool, scan: Scan) -> tuple[LastTwo, State]:
        """Take the span's steps. Returns the last two states after them, and all of their states, stacked."""
        membrane = self.boundary_velocity
        factors = membrane.factors(parameters)

        def step(last_two: LastTwo, weights: Weights) -> tuple[LastTwo, State]:
            """Take one step of BDF2, or of Euler, for which `history` and `extrapolated` give the last state."""
            last, before = last_two
            start = weights.history(last.transformation, before.transformation)
            guess = weights.extrapolated(last.transformation, before.transformation)
            u_guess = weights.extrapolated(last.solute.u, before.solute.u)

            # 1. The boundary velocity, from the forms on the extrapolated membrane.
            weighted = factors * membrane.coefficients(guess, u_guess, parameters.u_ext)
            boundary_velocity = membrane(weighted, guess, start, weights.tau, parameters)

            # 2. Its extension into the cell, which moves the mesh.
            velocity = membrane.extended(boundary_velocity)
            transformation = start + weights.tau * velocity

            # 3. The concentration, from the forms on the moved mesh.
            history = weights.history(last.solute.load, before.solute.load)
            solute = self.concentration(history, transformation, velocity, weights.tau, parameters.alpha, conservative)

            state = State(transformation, solute)
            return (state, last), state

        return scan(step, last_two, self.weights)

    def projected(self, state: State, earlier: "Span", conservative: bool) -> State:
        """Return a `state` of the `earlier` span, projected on the basis of this one. Its load keeps the mass."""
        u = self.basis @ (earlier.basis.T @ state.solute.u)
        solute = self.concentration.prescribed(u, state.transformation, conservative, state.solute.load)
        return State(state.transformation, solute)


class Stepper(NamedTuple):
    """A ROM's solver: all arrays that a solve reads, in nested tuples that JAX can take as arguments."""

    spans: list[Span]
    initial_displacement: Array  # (1 + shapes, K_Ψ)
    constant: float  # the value of the first concentration mode

    @classmethod
    def of(cls, operators: Operators, grid: TimeGrid) -> Self:
        """Prepare all steps of the `grid`, with a span for each time window."""
        if operators.windows:
            stops = [window.start for window in operators.windows[1:]] + [grid.steps + 1]
            spans = []
            for window, stop in zip(operators.windows, stops):
                first = max(window.start, 1)  # the first window starts at 0, which is the initial state
                spans.append(Span.of(operators, grid, range(first, stop), window))
        else:
            spans = [Span.of(operators, grid, range(1, grid.steps + 1))]
        return cls(spans, operators.initial_displacement, operators.constant)

    def __call__(
        self, all_parameters: Array, problem: Problem, conservative: bool, scan: Scan = python_scan
    ) -> RawTrajectories:
        """Solve for each column of `all_parameters`: alpha, beta, gamma, u_ext, u_init, and the shapes' weights."""
        alpha, beta, gamma, u_ext, u_init = all_parameters[:5]
        deltas = all_parameters[5:]
        initial = self._initial_state(u_init, deltas, conservative)
        sigma = problem.sliding_diffusivity(beta, gamma, u_ext, u_init)
        mass = initial.solute.load[0] / self.constant
        parameters = Parameters(alpha, beta, gamma, u_ext, sigma, mass)

        earlier = self.spans[0]
        pieces = [self._with_outputs(earlier, _stacked([initial]))]
        last = initial
        before = initial
        for span in self.spans:
            if span is not earlier:
                last = span.projected(last, earlier, conservative)
                before = span.projected(before, earlier, conservative)
            (last, before), states = span.run((last, before), parameters, conservative, scan)
            pieces.append(self._with_outputs(span, states))
            earlier = span

        xp = namespace(all_parameters)
        by_field = zip(*pieces)
        return RawTrajectories._make(xp.concatenate(arrays, axis=1) for arrays in by_field)

    def _initial_state(self, u_init: Array, deltas: Array, conservative: bool) -> State:
        """Return the state at time 0: an even `u_init` (batch,), and shapes weighted by `deltas` (shapes, batch)."""
        xp = namespace(u_init)
        span = self.spans[0]

        displacement = self.initial_displacement[0, :, None] + self.initial_displacement[1:].T @ deltas
        transformation = xp.concatenate([xp.ones((1, len(u_init))), displacement])
        u = xp.eye(len(span.basis), 1) * u_init / self.constant  # a multiple of the first mode
        return State(transformation, span.concentration.prescribed(u, transformation, conservative))

    def _with_outputs(self, span: Span, states: State) -> RawTrajectories:
        """Return the stacked `states` of a span in the ROM's own coordinates, with their outputs.

        Mass and volume are from the exact row; the variance is from the reduced mass matrix M, as in the paper.
        """
        u, load, first_column, exact_row, least_jacobian = states.solute  # the first four are (steps, K, batch)

        # The first mode is a constant c, so the exact row holds c ∫ φ_j over the moved cell.
        mass = (exact_row * u).sum(axis=1) / self.constant
        volume = exact_row[:, 0] / self.constant**2

        # The variance is (u - mean)ᵀ M (u - mean) / volume. Of the mean's coordinates, only the first is not zero.
        mean_coordinate = mass / volume / self.constant
        centred_load = load - mean_coordinate[:, None] * first_column  # M (u - mean)
        variance = ((u * centred_load).sum(axis=1) - mean_coordinate * centred_load[:, 0]) / volume

        return RawTrajectories(
            concentration=(u.swapaxes(1, 2) @ span.basis).swapaxes(0, 1),
            displacement=states.transformation[:, 1:].transpose(2, 0, 1),
            mass=mass.T,
            volume=volume.T,
            variance=variance.T,
            least_jacobian=least_jacobian.T,
        )
