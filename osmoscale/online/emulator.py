"""The emulator: a polynomial chaos expansion of the ROM, which gives whole trajectories with no time stepping.

The initial state is known exactly, so the polynomials give only the change since then. `Emulator.changes` defines what
they are fitted to, and `solve`, `displacement` and `concentration` undo that.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from osmoscale.errors import InputError
from osmoscale.model.parameters import PHYSICAL
from osmoscale.model.problem import Problem
from osmoscale.online.derivatives import Slopes
from osmoscale.online.operators import Operators
from osmoscale.online.polynomials import Polynomial
from osmoscale.online.stepping import Trajectories

PARTS = ("concentration", "displacement", "outputs")  # each has a polynomial. The last is of volume and variance


class InitialState(NamedTuple):
    """The exact state at time 0, for n rows of parameters."""

    u: np.ndarray  # (n,): u_init
    scale: np.ndarray  # (n,): concentrations are fitted in multiples of this
    shape_weights: np.ndarray  # (n, 1 + shapes): (1, δ_1, δ_2, ...), which weigh the initial displacements
    volume: np.ndarray  # (n,)


@dataclass(frozen=True, eq=False)
class Emulator:
    """A model that is used like a `Rom`, and shares its modes. Each `table` of parameters is (n, varying)."""

    problem: Problem
    operators: Operators
    info: dict[str, Any]
    polynomials: dict[str, Polynomial]  # by `PARTS`

    def checked(self, table: Any) -> np.ndarray:
        """Return a user's table as an array (n, varying). Raises `InputError` if it leaves the box."""
        values = self.problem.space.as_table(table)
        exceeded = self.problem.space.exceeded(values)
        if exceeded:
            raise InputError(
                f"Parameters lie outside the trained range of {exceeded}, where an emulator means nothing. "
                "Use rom.npz there, or train on wider ranges."
            )
        return values

    def start(self, table: np.ndarray) -> InitialState:
        """Return the state at time 0 for each row of `table`."""
        u, shape_weights = _u_init_and_shape_weights(self.problem.space.complete(table), first_weight=1)

        # The volume's form is applied to the weights along one of its d axes after the other.
        weight_count = shape_weights.shape[1]
        volume = shape_weights @ self._initial_volume_form.reshape(weight_count, -1)
        for axes_left in reversed(range(self._initial_volume_form.ndim - 1)):
            partial = volume.reshape(*shape_weights.shape, weight_count**axes_left)
            volume = (shape_weights[:, None] @ partial)[:, 0]

        scale = np.maximum(np.abs(u), self._least_scale)
        return InitialState(u, scale, shape_weights, volume[:, 0])

    def changes(self, part: str, table: np.ndarray, solved: Trajectories) -> np.ndarray:
        """Return what the polynomial of that `part` should give for the ROM's solves of `table`, (n, K, steps + 1)."""
        initial = self.start(table)
        if part == "outputs":
            swelling = solved.volume / initial.volume[:, None] - 1
            scaled_variance = solved.variance / initial.scale[:, None] ** 2
            return np.stack([swelling, scaled_variance], axis=1)

        coordinates = getattr(solved, part).swapaxes(1, 2)
        change = coordinates - coordinates[:, :, :1]
        return change / initial.scale[:, None, None] if part == "concentration" else change

    def solve(self, table: np.ndarray, conservative: bool = True) -> "Emulated":
        """Evaluate the outputs for each row of `table`. The fields are left until they are asked for."""
        if not conservative:
            raise InputError("An emulator always conserves mass. To drop the exact mass row, use rom.npz.")

        initial = self.start(table)
        swelling, scaled_variance = self.polynomials["outputs"](self.problem.space.to_unit(table)).swapaxes(0, 1)

        mass = np.repeat((initial.u * initial.volume)[:, None], self.problem.grid.steps + 1, axis=1)
        variance = np.maximum(scaled_variance, 0) * initial.scale[:, None] ** 2
        volume = (1 + swelling) * initial.volume[:, None]
        return Emulated(self, table, mass, volume, variance)

    def displacement(self, table: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return the coordinates of Ψ - id at those steps, (n, steps, K_Ψ)."""
        change = self.polynomials["displacement"](self.problem.space.to_unit(table), steps).swapaxes(1, 2)
        initial_displacement = self.start(table).shape_weights @ self.operators.initial_displacement
        return change + initial_displacement[:, None]

    def concentration(self, table: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return the coordinates of u at those steps, (n, steps, K_u).

        The first, which is the constant's, is not the polynomial's: it is the one that gives the exact mass.
        """
        operators = self.operators
        initial = self.start(table)
        change = self.polynomials["concentration"](self.problem.space.to_unit(table), steps).swapaxes(1, 2)
        coordinates = change * initial.scale[:, None, None]  # at time 0, all but the first are zero

        masses = initial.u * initial.volume
        for u, displacement, mass in zip(coordinates, self.displacement(table, steps), masses):
            transformation = np.vstack([np.ones(len(displacement)), displacement.T])
            # ∫ J φ_j by the exact mass row, (steps, K_u).
            integrals = transformation[operators.monomials.T].prod(axis=0).T @ operators.mass_row
            mass_of_other_modes = (integrals[:, 1:] * u[:, 1:]).sum(axis=1)
            u[:, 0] = (mass - mass_of_other_modes) / integrals[:, 0]
        return coordinates

    def differentiate(self, row: np.ndarray) -> tuple["Emulated", Slopes]:
        """Return the solve for one `row` of a table, as a batch of one, and its derivatives, by the chain rule.

        Each `d_x` is the derivative of x, with the varying parameters as its first axis.
        """
        space = self.problem.space
        solved = self.solve(row[None])
        initial = self.start(row[None])
        d_initial = self._initial_slopes(initial)
        point = space.to_unit(row)
        d_point = space.unit_slopes(row)[:, None, None]

        d_initial_mass = d_initial.u * initial.volume + initial.u * d_initial.volume
        d_mass = np.outer(d_initial_mass, np.ones(solved.mass.shape[1]))

        d_swelling, d_scaled_variance = (d_point * self.polynomials["outputs"].slopes(point)).swapaxes(0, 1)
        d_volume = d_swelling * initial.volume + np.outer(d_initial.volume, solved.volume / initial.volume)
        d_variance_by_scale = np.outer(2 * d_initial.scale / initial.scale, solved.variance)
        d_variance = d_scaled_variance * initial.scale**2 + d_variance_by_scale
        d_variance *= solved.variance > 0  # elsewhere it is clipped

        d_displacement = (d_point * self.polynomials["displacement"].slopes(point)).swapaxes(1, 2)
        d_displacement += (d_initial.shape_weights @ self.operators.initial_displacement)[:, None]
        return solved, Slopes(d_mass, d_volume, d_variance, d_displacement)

    def _initial_slopes(self, initial: InitialState) -> InitialState:
        """Return the derivatives of one `initial` state, with a row for each varying parameter."""
        d_u, d_shape_weights = _u_init_and_shape_weights(self.problem.space.directions, first_weight=0)
        d_scale = 0 * d_u if self._least_scale else np.sign(initial.u) * d_u

        # The form is symmetric and of degree d, so its gradient is d times the form with one of its axes left open.
        partial = self._initial_volume_form
        while partial.ndim > 1:
            partial = partial @ initial.shape_weights[0]
        d_volume = self._initial_volume_form.ndim * d_shape_weights @ partial
        return InitialState(d_u, d_scale, d_shape_weights, d_volume)

    @cached_property
    def _initial_volume_form(self) -> np.ndarray:
        """The initial volume as a symmetric form of degree d in the shapes' weights: d axes of length 1 + shapes."""
        displacements = self.operators.initial_displacement
        # The weights times this matrix are the initial transformation (1, a).
        transformations = np.column_stack([np.eye(len(displacements), 1), displacements])

        form = self.operators.volume_form
        for _ in range(form.ndim):
            form = np.tensordot(form, transformations, axes=(0, 1))
        return form

    @cached_property
    def _least_scale(self) -> float:
        """The floor under |u_init| as the concentrations' scale.

        It is 0 unless u_init may vanish. Then it is so high that the scale is the same in the whole box.
        """
        ends = np.ravel(self.problem.space.ranges["u_init"])
        if (ends > 0).all() or (ends < 0).all():
            return 0.0

        largest = float(np.abs(ends).max())
        return largest if largest else 1.0


def _u_init_and_shape_weights(parameters: np.ndarray, first_weight: float) -> tuple[np.ndarray, np.ndarray]:
    """Return u_init (n,) and the weights (`first_weight`, δ_1, δ_2, ...), from `parameters` (n, all)."""
    u_init = parameters[:, PHYSICAL.index("u_init")]
    # The δ follow the physical parameters. One more column is copied, to make room for the first weight.
    shape_weights = parameters[:, len(PHYSICAL) - 1 :].copy()
    shape_weights[:, 0] = first_weight
    return u_init, shape_weights


class Emulated(NamedTuple):
    """An emulator's `Results` for a `table`, or for one row of it. The fields' coordinates are built when asked for."""

    emulator: Emulator
    table: np.ndarray
    mass: np.ndarray
    volume: np.ndarray
    variance: np.ndarray

    @property
    def diverged(self) -> np.ndarray:
        """False for each solve, since a polynomial cannot diverge. For one row, it is a scalar."""
        return np.zeros(self.mass.shape[:-1], dtype=bool)[()]

    def rows(self, index: Any) -> "Emulated":
        """Return the solves that `index` picks. An integer drops the axis of the solves."""
        return Emulated(self.emulator, self.table[index], self.mass[index], self.volume[index], self.variance[index])

    def concentration_at(self, steps: Any) -> np.ndarray:
        """Build the coordinates of u at those steps, (solves, steps, K_u)."""
        return self._coordinates(self.emulator.concentration, steps)

    def displacement_at(self, steps: Any) -> np.ndarray:
        """Build the coordinates of Ψ - id at those steps, (solves, steps, K_Ψ)."""
        return self._coordinates(self.emulator.displacement, steps)

    def as_trajectories(self) -> Trajectories:
        """Return the results as a ROM gives them, with the fields' coordinates at all steps."""
        return Trajectories(
            concentration=self.concentration_at(slice(None)),
            displacement=self.displacement_at(slice(None)),
            mass=self.mass,
            volume=self.volume,
            variance=self.variance,
            failed=np.zeros(self.mass.shape, dtype=bool),
        )

    def _coordinates(self, build: Callable[[np.ndarray, np.ndarray], np.ndarray], steps: Any) -> np.ndarray:
        """Call `build(table, steps)` for any index of steps. One row or one step gives no axis, as in an array."""
        step_numbers = np.arange(self.mass.shape[-1])[steps]
        table = self.table.reshape(-1, self.table.shape[-1])
        coordinates = build(table, np.ravel(step_numbers))
        return coordinates.reshape(*self.table.shape[:-1], *np.shape(step_numbers), coordinates.shape[-1])
