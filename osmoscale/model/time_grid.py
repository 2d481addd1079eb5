"""The time steps: where they lie, the weights of each, and how to read a trajectory between them.

A step of the two-step backward differentiation formula (BDF2) is a backward Euler step of a shorter length,
from a combination of the last two states. With the weights that a first step has, it is Euler's own. So the solver,
the ROM and the training each have one code for both schemes, which gets τ, ŷ and ỹ from `Weights`.

Adding a time scheme
--------------------

A scheme that has this form, yⁿ = ŷ + τ dy/dt with ŷ and ỹ made of the last two states, needs three things here:

1. Its name and order in `ORDERS`. The configuration then accepts it as `time.scheme`, stores and model files record
   it, and `training.discretization.estimate` and `fitting.confirmation` estimate the steps' error with that order.
2. Its τ and its weights in `TimeGrid._weights`. Without them it takes Euler's steps, and the test of its order
   fails.
3. A look at `TimeGrid.interpolate`, which joins its steps by polynomials of degree 2 × order - 1.

These places ask for a scheme by name or by order. Each takes a new one for Euler or for BDF2 without a word, so
decide each:

    fom.solver                           whether the membrane's velocity has the terms in x̂ - x̃ and in N
    online.substeps                      the same in the ROM, which must agree with the solver
    online.tolerances                    whether the membrane's interpolants are trained on perturbed states
    training.stiffness                   the longest stable step, and the advice where the steps are longer
    training.discretization.whole_error  the advice on how to lower the steps' error
    fitting.confirmation                 the same advice after a fit
    report/page.html                     the scheme's name in the report

These four take steps, or retrace them, with `Weights`:

    fom.solver                               the solver's time loop
    online.stepping                          the ROM's time loop, and its change of windows
    training.reduction.sampled_coefficients  what the solver gave each coefficient, from the snapshots
    training.acceleration.observations       the same from the large ROM, and the states that a window takes over

A scheme that reads more than two states needs a larger `states_read` and more arguments in the methods of `Weights`,
and all four must keep more states. One with stages does not fit `Weights`, and needs a step of its own in all four.

Last, `online.storage` must write models with the scheme in a new version of the format, so that a release without it
refuses them. The schemes are described to users in `Solution.at`, docs/method.md and docs/campaign-file.md.

Nothing is needed where `is_even_euler` singles out the paper's scheme for choosing times (`drawing`, `online.sweep`),
or in `training.discretization.refined`, whose reference is BDF2 whatever the model's scheme.
"""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from osmoscale.host.spacing import even_indices

EULER = "euler"
BDF2 = "bdf2"
ORDERS = {EULER: 1, BDF2: 2}  # all schemes, with their orders of convergence
SHORTEST_STEP = 1e-13  # as a fraction of the whole time. What a shorter step changes is mostly round-off
AT_A_STEP = 1e-9  # steps, within which a time counts as a step's own


class Weights(NamedTuple):
    """The weights of the step yⁿ = ŷ + τ dy/dt: numbers, or arrays with an entry for each of some steps.

    In the methods, `last` is yⁿ⁻¹ and `before` is yⁿ⁻². ω is the step's length over that of the last step.
    """

    tau: Any  # τ: the step's length times (1 + ω) / (1 + 2ω), or the whole length for Euler
    ahead: Any  # how much of the last step's change ỹ foresees: 1, or 0 for Euler
    memory: Any  # how much of that change ŷ repeats: ω² / (1 + 2ω), or 0 for Euler

    def extrapolated(self, last: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Return ỹ, the guess at yⁿ for the terms that are explicit.

        It is linear in the step's number. A guess that is linear in time has the same order, but overshoots where
        steps grow, and lets the membrane's nodes coast along it.
        """
        return _continued(last, before, self.ahead)

    def history(self, last: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Return ŷ, where the step starts from. Its two weights add up to one, which conserves mass."""
        return _continued(last, before, self.memory)

    def derivative(self, new: np.ndarray, last: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Return the dy/dt with which the step reached `new`."""
        return (new - self.history(last, before)) / self.tau


def _continued(last: np.ndarray, before: np.ndarray, weight: Any) -> np.ndarray:
    """Return `last` plus `weight` times the change that led to it. For a weight of zero, that is `last` itself."""
    # This spares Euler the arithmetic. A weight that JAX is compiling has no value yet, and is of neither type.
    if isinstance(weight, float) and weight == 0:
        return last
    if isinstance(weight, np.ndarray) and not weight.any():
        return last
    return last + weight * (last - before)


@dataclass(frozen=True)
class TimeGrid:
    """The time steps and their scheme. Step k ends at `end` × (k / `steps`)^`grading`; step 0 is the initial state."""

    end: float
    steps: int
    scheme: str = EULER
    grading: float = 1.0

    @property
    def order(self) -> int:
        """The scheme's order of convergence."""
        return ORDERS[self.scheme]

    @property
    def states_read(self) -> int:
        """The number of earlier states that the `Weights` of a step may read."""
        return 1 if self.scheme == EULER else 2

    @property
    def is_even_euler(self) -> bool:
        """Whether this is the paper's scheme: Euler's steps, all of one length."""
        return self.scheme == EULER and self.grading == 1

    @cached_property
    def times(self) -> np.ndarray:
        """The time of each state, (steps + 1,).

        They label the results, so the third of ten steps to 1 is 0.3 and not 0.30000000000000004.
        """
        power = round(self.grading)
        if self.grading != power:
            return self._graded_times()
        end = Fraction(repr(float(self.end)))  # the decimal that the user wrote
        return np.array([float(end * Fraction(step, self.steps) ** power) for step in range(self.steps + 1)])

    @cached_property
    def lengths(self) -> np.ndarray:
        """The length Δt of each step, (steps,). Even steps are equal to the last bit."""
        if self.grading == 1:
            return np.full(self.steps, self.end / self.steps)
        return np.diff(self._graded_times())

    def _graded_times(self) -> np.ndarray:
        """Return the time of each state as floating-point arithmetic gives it, (steps + 1,)."""
        return self.end * np.linspace(0, 1, self.steps + 1) ** self.grading

    @property
    def first_step_vanishes(self) -> bool:
        """Whether the grading makes the first step so short that it is lost in round-off."""
        return self.steps**-self.grading < SHORTEST_STEP

    def weights(self, steps: int | np.ndarray) -> Weights:
        """Return the weights of the steps that end at `times[steps]`.

        Step 0 and the one after the last may be asked for too, and count as Euler's.
        """
        return Weights(*self._weights[:, steps])

    @cached_property
    def _weights(self) -> np.ndarray:
        """The fields of `Weights` for the steps from 0 to one after the last, (3, steps + 2)."""
        lengths = np.pad(self.lengths, 1, "edge")

        # With ω = 0, BDF2's formulas give an Euler step. Its own first step is one, for want of a second state.
        omega = np.zeros(len(lengths))
        if self.scheme == BDF2:
            omega[2:-1] = self.lengths[1:] / self.lengths[:-1]

        tau = lengths * (1 + omega) / (1 + 2 * omega)
        ahead = omega > 0
        memory = omega**2 / (1 + 2 * omega)
        return np.array([tau, ahead, memory])

    def places(self, times: Any) -> np.ndarray:
        """Return `times` counted in steps: 2.5 lies between step 2 and step 3."""
        places = self.steps * (np.asarray(times) / self.end).clip(0, 1) ** (1 / self.grading)
        nearest = places.round()
        return np.where(np.abs(places - nearest) < AT_A_STEP, nearest, places)

    def even_times(self, max_count: int) -> np.ndarray:
        """Return at most `max_count` times, evenly spaced from 0 to the end. They are at steps if those are even."""
        if self.grading == 1:
            return self.times[even_indices(self.steps + 1, max_count)]
        return np.linspace(0, self.end, min(max_count, self.steps + 1))

    def interpolate(self, read: Callable[[np.ndarray], np.ndarray], times: np.ndarray) -> np.ndarray:
        """Return a trajectory's values at `times`, from `read(steps)`. Both are (..., *times.shape, entries).

        Euler's steps are joined by straight lines. BDF2's need cubics to keep their accuracy, and those are taken over
        the steps' numbers: grading makes a solution smooth in them, also where it starts like √t.
        """
        places = self.places(times)
        stencil = self._stencil(places)
        if self.scheme == EULER:
            weights = _lagrange_weights([self.times[steps] for steps in stencil], times)
        else:
            weights = _lagrange_weights(stencil, places)

        # At a step no other is read, since a later one may hold NaN.
        nearest = places.round().astype(int)
        is_step = places == nearest
        if is_step.all():
            return read(nearest).copy()

        def term(steps: np.ndarray, weight: np.ndarray) -> np.ndarray:
            weight = np.where(is_step, steps == nearest, weight)
            return weight[..., None] * read(np.where(is_step, nearest, steps))

        total = term(stencil[0], weights[0])
        for steps, weight in zip(stencil[1:], weights[1:]):
            total = total + term(steps, weight)
        return total

    def _stencil(self, places: np.ndarray) -> list[np.ndarray]:
        """Return the steps from which `places` are interpolated, as consecutive arrays of their shape.

        There are `order` of them on either side, unless the grid ends there.
        """
        count = min(2 * self.order, self.steps + 1)
        first = (places.astype(int) + 1 - self.order).clip(0, self.steps + 1 - count)
        return [first + offset for offset in range(count)]


def _lagrange_weights(nodes: list[np.ndarray], places: np.ndarray) -> list[np.ndarray]:
    """Return for each of the `nodes` its weight in the polynomial through them all, at `places`."""
    weights = []
    for node in nodes:
        factors = [(places - other) / (node - other) for other in nodes if other is not node]
        weights.append(np.prod(factors, axis=0))
    return weights
