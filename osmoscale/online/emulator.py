"""The emulator: whole reduced trajectories from polynomials of the parameters, with no time stepping.

The initial state is known exactly, so the polynomials give only the change since then.
"""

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

PARTS = ("concentration", "displacement", "outputs")


class Start(NamedTuple):
    """The state at time 0, for n parameters. Concentrations are fitted in multiples of `scale`."""

    u: np.ndarray  # (n,)
    scale: np.ndarray  # (n,)
    weights: np.ndarray  # (n, 1 + shapes), of the initial displacements
    volume: np.ndarray  # (n,)


@dataclass(frozen=True, eq=False)
class Emulator:
    problem: Problem
    operators: Operators
    info: dict[str, Any]
    polynomials: dict[str, Polynomial]  # by `PARTS`

    def checked(self, table: Any) -> np.ndarray:
        values = self.problem.space.as_table(table)
        if ranges := self.problem.space.exceeded(values):
            raise InputError(
                f"Parameters lie outside the trained range of {ranges}, where an emulator means nothing. "
                "Use rom.npz there, or train on wider ranges."
            )
        return values

    def solve(self, table: np.ndarray, conservative: bool = True) -> "Emulated":
        if not conservative:
            raise InputError("An emulator always conserves mass. To drop the exact mass row, use rom.npz.")
        start = self.start(table)
        swelling, variance = self.polynomials["outputs"](self.problem.space.to_unit(table)).swapaxes(0, 1)
        mass = np.repeat((start.u * start.volume)[:, None], self.problem.grid.steps + 1, axis=1)
        variance = np.maximum(variance, 0) * start.scale[:, None] ** 2
        return Emulated(self, table, mass, (1 + swelling) * start.volume[:, None], variance)

    def differentiate(self, row: np.ndarray) -> tuple["Emulated", Slopes]:
        """The solve for one `row` of a table, as a batch of one; and its derivatives, by the chain rule."""
        space = self.problem.space
        solved = self.solve(row[None])
        start = self.start(row[None])
        of_start = self._start_slopes(start)
        point = space.to_unit(row)
        by_unit = space.unit_slopes(row)[:, None, None]

        of_swelling, of_variance = (by_unit * self.polynomials["outputs"].slopes(point)).swapaxes(0, 1)
        mass = np.outer(of_start.u * start.volume + start.u * of_start.volume, np.ones(solved.mass.shape[1]))
        volume = of_swelling * start.volume + np.outer(of_start.volume, solved.volume / start.volume)
        variance = of_variance * start.scale**2 + np.outer(2 * of_start.scale / start.scale, solved.variance)
        variance *= solved.variance > 0

        displacement = (by_unit * self.polynomials["displacement"].slopes(point)).swapaxes(1, 2)
        displacement += (of_start.weights @ self.operators.initial_displacement)[:, None]
        return solved, Slopes(mass, volume, variance, displacement)

    def _start_slopes(self, start: Start) -> Start:
        """Of one `start`, with a row for each varying parameter."""
        directions = self.problem.space.directions
        u = directions[:, PHYSICAL.index("u_init")]
        weights = directions[:, len(PHYSICAL) - 1 :].copy()
        weights[:, 0] = 0
        gradient = self._volume_form
        while gradient.ndim > 1:
            gradient = gradient @ start.weights[0]
        scale = 0 * u if self._least_scale else np.sign(start.u) * u
        return Start(u, scale, weights, self._volume_form.ndim * weights @ gradient)

    def start(self, table: np.ndarray) -> Start:
        parameters = self.problem.space.complete(table)
        u = parameters[:, PHYSICAL.index("u_init")]
        weights = parameters[:, len(PHYSICAL) - 1 :].copy()
        weights[:, 0] = 1
        volume = weights @ self._volume_form.reshape(weights.shape[1], -1)
        for order in reversed(range(self._volume_form.ndim - 1)):
            volume = (weights[:, None] @ volume.reshape(*weights.shape, weights.shape[1] ** order))[:, 0]
        return Start(u, np.maximum(np.abs(u), self._least_scale), weights, volume[:, 0])

    def changes(self, part: str, table: np.ndarray, solved: Trajectories) -> np.ndarray:
        """What the polynomial of that part should give for solves of the ROM: (n, K, steps + 1)."""
        start = self.start(table)
        if part == "outputs":
            return np.stack([solved.volume / start.volume[:, None] - 1, solved.variance / start.scale[:, None] ** 2], 1)
        coordinates = getattr(solved, part).swapaxes(1, 2)
        change = coordinates - coordinates[:, :, :1]
        return change / start.scale[:, None, None] if part == "concentration" else change

    def displacement(self, table: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """(n, steps, K_Ψ)."""
        change = self.polynomials["displacement"](self.problem.space.to_unit(table), steps).swapaxes(1, 2)
        return change + (self.start(table).weights @ self.operators.initial_displacement)[:, None]

    def concentration(self, table: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """(n, steps, K_u). The constant's coordinate is the one that gives the exact mass."""
        operators, start = self.operators, self.start(table)
        change = self.polynomials["concentration"](self.problem.space.to_unit(table), steps).swapaxes(1, 2)
        coordinates = change * start.scale[:, None, None]
        for u, a, mass in zip(coordinates, self.displacement(table, steps), start.u * start.volume):
            transformation = np.vstack([np.ones(len(a)), a.T])
            row = transformation[operators.monomials.T].prod(axis=0).T @ operators.mass_row
            u[:, 0] = (mass - (row[:, 1:] * u[:, 1:]).sum(axis=1)) / row[:, 0]
        return coordinates

    @cached_property
    def _volume_form(self) -> np.ndarray:
        """The initial volume as a form of degree d in the weights (1, δ): d axes of that length."""
        operators = self.operators
        shapes = np.column_stack([np.eye(len(operators.initial_displacement), 1), operators.initial_displacement])
        form = operators.volume_form
        for _ in range(form.ndim):
            form = np.tensordot(form, shapes, axes=(0, 1))
        return form

    @cached_property
    def _least_scale(self) -> float:
        """0 unless the initial concentration may vanish; then the scale is the same for all."""
        ends = np.ravel(self.problem.space.ranges["u_init"])
        return 0.0 if (ends > 0).all() or (ends < 0).all() else float(np.abs(ends).max()) or 1.0


class Emulated(NamedTuple):
    """Results for a `table`, or for one row of it. The coordinates of the fields are built when asked for."""

    emulator: Emulator
    table: np.ndarray
    mass: np.ndarray
    volume: np.ndarray
    variance: np.ndarray

    @property
    def diverged(self) -> np.ndarray:
        return np.zeros(self.mass.shape[:-1], dtype=bool)[()]

    def rows(self, index: Any) -> "Emulated":
        return Emulated(self.emulator, *(array[index] for array in self[1:]))

    def concentration_at(self, steps: Any) -> np.ndarray:
        return self._at(self.emulator.concentration, steps)

    def displacement_at(self, steps: Any) -> np.ndarray:
        return self._at(self.emulator.displacement, steps)

    def built(self) -> Trajectories:
        coordinates = self.concentration_at(slice(None)), self.displacement_at(slice(None))
        return Trajectories(*coordinates, self.mass, self.volume, self.variance, np.zeros(self.mass.shape, dtype=bool))

    def _at(self, build: Any, steps: Any) -> np.ndarray:
        steps = np.arange(self.mass.shape[-1])[steps]
        values = build(self.table.reshape(-1, self.table.shape[-1]), np.ravel(steps))
        return values.reshape(*self.table.shape[:-1], *np.shape(steps), values.shape[-1])
