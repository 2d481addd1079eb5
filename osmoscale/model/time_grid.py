"""The time steps: where they lie, the weights of each, and how to read a trajectory between them.

A step of the two-step backward differentiation formula (BDF2) is a backward Euler step of a shorter length,
from a combination of the last two states. With the weights that a first step has, it is Euler's own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from osmoscale.host.spacing import evenly

EULER, BDF2 = "euler", "bdf2"
ORDERS = {EULER: 1, BDF2: 2}
SHORTEST_STEP = 1e-13  # of the whole time. What a shorter step changes is mostly round-off
AT_A_STEP = 1e-9  # steps, within which a time counts as a step's own


class Weights(NamedTuple):
    """Of the step to yⁿ = `history`(yⁿ⁻¹, yⁿ⁻²) + τ dy/dt: numbers, or arrays with an entry for each of some steps."""

    tau: Any
    ahead: Any  # how much of the last step's change the explicit terms foresee: 1, or 0 for Euler
    memory: Any  # how much of that change this step repeats: ω² / (1 + 2ω), for ω times the last step's length

    def extrapolated(self, last: np.ndarray, before: np.ndarray) -> np.ndarray:
        """ỹ: the guess at yⁿ for the terms that are explicit.

        It is linear in the step's number. A guess that is linear in time has the same order, but overshoots where
        steps grow, and lets the membrane's nodes coast along it.
        """
        return _moved_on(last, before, self.ahead)

    def history(self, last: np.ndarray, before: np.ndarray) -> np.ndarray:
        """ŷ: where the step starts from. Its two weights add up to one, which conserves mass."""
        return _moved_on(last, before, self.memory)

    def derivative(self, new: np.ndarray, last: np.ndarray, before: np.ndarray) -> np.ndarray:
        """The dy/dt with which the step reached `new`."""
        return (new - self.history(last, before)) / self.tau


def _moved_on(last: np.ndarray, before: np.ndarray, weight: Any) -> np.ndarray:
    # This spares Euler the arithmetic. A weight that JAX is compiling has no value yet.
    if (isinstance(weight, float) and not weight) or (isinstance(weight, np.ndarray) and not weight.any()):
        return last
    return last + weight * (last - before)


@dataclass(frozen=True)
class TimeGrid:
    """Step k ends at `end` × (k / `steps`)^`grading`. Step 0 is the initial state."""

    end: float
    steps: int
    scheme: str = EULER
    grading: float = 1.0

    @property
    def order(self) -> int:
        return ORDERS[self.scheme]

    @property
    def is_even_euler(self) -> bool:
        """Whether this is the paper's scheme."""
        return self.scheme == EULER and self.grading == 1

    @cached_property
    def times(self) -> np.ndarray:
        """(steps + 1,). They label the results, so the third of ten steps to 1 is 0.3 and not 0.30000000000000004."""
        if self.grading != round(self.grading):
            return self._graded_times()
        end = Fraction(repr(float(self.end)))
        shares = (Fraction(step, self.steps) ** round(self.grading) for step in range(self.steps + 1))
        return np.array([float(end * share) for share in shares])

    @cached_property
    def lengths(self) -> np.ndarray:
        """(steps,). Even steps are equal to the last bit."""
        return np.full(self.steps, self.end / self.steps) if self.grading == 1 else np.diff(self._graded_times())

    def _graded_times(self) -> np.ndarray:
        return self.end * np.linspace(0, 1, self.steps + 1) ** self.grading

    @property
    def first_step_vanishes(self) -> bool:
        return self.steps**-self.grading < SHORTEST_STEP

    def weights(self, steps: int | np.ndarray) -> Weights:
        """Of the steps that end at `times[steps]`. Steps beyond either end of the grid count as Euler's."""
        return Weights(*self._weights[:, steps])

    @cached_property
    def _weights(self) -> np.ndarray:
        """(3, steps + 2)."""
        lengths = np.pad(self.lengths, 1, "edge")
        ratio = np.zeros(len(lengths))
        if self.scheme == BDF2:
            ratio[2:-1] = self.lengths[1:] / self.lengths[:-1]
        return np.array([lengths * (1 + ratio) / (1 + 2 * ratio), ratio > 0, ratio**2 / (1 + 2 * ratio)])

    def places(self, times: Any) -> np.ndarray:
        """`times` counted in steps: 2.5 lies between step 2 and step 3."""
        places = self.steps * (np.asarray(times) / self.end).clip(0, 1) ** (1 / self.grading)
        return np.where(np.abs(places - places.round()) < AT_A_STEP, places.round(), places)

    def even_times(self, most: int) -> np.ndarray:
        """At most so many times, evenly spaced from 0 to the end. They are at steps if those are even."""
        if self.grading == 1:
            return self.times[evenly(self.steps + 1, most)]
        return np.linspace(0, self.end, min(most, self.steps + 1))

    def interpolate(self, read: Callable[[np.ndarray], np.ndarray], times: np.ndarray) -> np.ndarray:
        """Values at `times`, from `read(steps)`. Both have the shape (..., *times.shape, entries).

        Euler's steps are joined by straight lines. BDF2's need cubics to keep their accuracy, and those are taken over
        the steps' numbers: grading makes a solution smooth in them, also where it starts like √t.
        """
        places = self.places(times)
        count = min(2 * self.order, self.steps + 1)
        first = (places.astype(int) + 1 - self.order).clip(0, self.steps + 1 - count)
        stencil = [first + offset for offset in range(count)]
        if self.scheme == EULER:
            weights = _lagrange_weights([self.times[steps] for steps in stencil], times)
        else:
            weights = _lagrange_weights(stencil, places)

        # At a step no other is read, since a later one may hold NaN.
        nearest = places.round().astype(int)
        is_step = places == nearest
        if is_step.all():
            return read(nearest).copy()
        terms = (
            np.where(is_step, steps == nearest, weight)[..., None] * read(np.where(is_step, nearest, steps))
            for steps, weight in zip(stencil, weights)
        )
        return sum(terms, next(terms))


def _lagrange_weights(nodes: list[np.ndarray], places: np.ndarray) -> list[np.ndarray]:
    """For each of the `nodes`, its weight in the polynomial through them all, at `places`."""
    return [
        np.prod([(places - other) / (node - other) for other in nodes if other is not node], axis=0) for node in nodes
    ]
