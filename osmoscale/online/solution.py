"""What a solve returns, from a ROM, an emulator or the full-order model: its outputs and its fields.

Adding an output
----------------
An output is one number for each solve and time. There are three kinds, and the example of each shows what to write
in the places below. Modules are in `online` unless their package is named.

An output that follows from others, as `mean` does, needs only what every output needs:

1. `Solution` has it as an attribute, and lists it in its docstring.
2. `OUTPUTS` names it. That puts it in `to_xarray`, and in what `osmoscale solve` and `sweep` print and plot.
   The column "status" of a sweep comes after those, and so moves.
3. `derivatives.of_outputs` gives its derivative, and the docstring of `ReducedModel.derivatives` lists it.
   Mind that the variance is zero at the start.
4. `training.config.sections.RESERVED` keeps a shape from taking its name.
5. The manual defines it in real-cells.md, and lists it in using-a-rom.md.

One that is computed from the fields, as `membrane_area` is, needs no more of the models either. But its cost grows with
the mesh, so it is a cached property, and stays out of `OUTPUTS`. `Solution.to_xarray`, `sweep.sweep` and the flags in
`cli.roms` then name it themselves.

One that each model computes in its own way, as `variance` is, also needs:

6. The interface: `results.Results`, `results.Interpolated` and `derivatives.Slopes`.
7. The ROM: its formula in `stepping.Stepper._with_outputs`, and a field in `RawTrajectories` and in `Trajectories`,
   which `with_failures_marked`, `empty` and `rom.Rom.differentiate` fill. Training's checkpoints of samples hold
   the fields of `Trajectories`, so earlier ones will lack it. If the formula needs a new projected array, that is a
   field of `Operators`, with a line in `cut`, perhaps one in `within`, and its making in `training.reduction`.
8. The emulator: a quantity of its "outputs" polynomial in `Emulator.changes`, `solve` and `differentiate`, and a field
   in `Emulated`, which `rows` and `as_trajectories` pass on. Like a new array, that changes the format: see
   `storage.VERSIONS`.
9. The full-order model: its integral in `model.quadrature.Quadrature.moments`. `training.full_order`,
   `training.validation.comparison` and `training.discretization.estimate` unpack those by position.
10. If its error is to be reported: `comparison` and `results` in `training.validation`, `estimate` and `whole_error` in
    `training.discretization`, `report.text`, the report's page.html, and the manual's formats.md.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from osmoscale.errors import InputError
from osmoscale.host.extras import needs
from osmoscale.labels.numbers import has_unit
from osmoscale.labels.times import checked_times
from osmoscale.model.lagrange import area
from osmoscale.model.problem import Problem
from osmoscale.online.operators import Operators
from osmoscale.online.results import Interpolated, Results

OUTPUTS = ("mass", "volume", "mean", "variance")  # that every `Solution` holds, in the order of a table's columns
BLOCK_ENTRIES = 2**19  # numbers in the membrane's positions that are built at once, for its area


class Solvable(Protocol):
    """A model behind the public classes: a ROM, an emulator or the full-order solver."""

    @property
    def problem(self) -> Problem:
        """The mesh, the time grid and the parameters that it solves for."""

    @property
    def operators(self) -> Operators | None:
        """The modes that its coordinates refer to. Without any, its coordinates are the nodal values."""

    def checked(self, table: Any) -> np.ndarray:
        """Return a user's table as an array (n, varying). It warns or raises where the model does not hold."""

    def solve(self, table: np.ndarray, conservative: bool = True) -> Results:
        """Solve for each row of a checked `table`. A solve that diverges is marked, and raises nothing."""


class Solution:
    """The results of one solve, or of many. Fields are built on request.

    From `solve_many`, everything but `times` has a leading axis over the solves; `len(solution)`
    counts them, and `solution[i]` picks one or some.

    Attributes:
        times: The times of the steps, (steps + 1,); or those that were given to `at`.
        parameters: The varying parameters by name.
        mass: ∫ u over the cell, at each time.
        volume: The cell's volume; its area in 2D.
        mean: The mean concentration: mass over volume.
        variance: The concentration's variance over the cell: ∫ (u - mean)² over the volume.
        membrane_area: The membrane's area; its length in 2D.
        diverged: Whether the solve failed. It then holds NaN from some step on.
    """

    def __init__(self, model: Solvable, table: np.ndarray, results: Results, times: np.ndarray | None = None) -> None:
        self._model = model
        self._table = table  # (solves, varying), or (varying,) for a single solve
        self._results = results

        self.times = model.problem.grid.times if times is None else times
        columns = table.T if table.ndim == 2 else table.tolist()
        self.parameters = dict(zip(model.problem.space.names, columns))

        self.mass = results.mass
        self.volume = results.volume
        self.variance = results.variance
        self.mean = self.mass / self.volume
        self.diverged = results.diverged

    def __repr__(self) -> str:
        times = f"{self.times.size} time(s)"
        if self.times.size:
            times += f" up to {self.times.max():.6g}"

        if self._table.ndim == 1:
            return f"<Solution for {self._model.problem.space.describe(self._table)}, at {times}>"
        failed = f", {self.diverged.sum()} diverged" if self.diverged.any() else ""
        return f"<Solution of {len(self)} solves over {', '.join(self.parameters)}, at {times}{failed}>"

    def __len__(self) -> int:
        return len(self._rows())

    def __bool__(self) -> bool:
        return True  # or Python would ask for the length, which a single solve lacks

    def __getitem__(self, index: Any) -> "Solution":
        return Solution(self._model, self._rows()[index], self._results.rows(index), self.times)

    def at(self, times: ArrayLike) -> "Solution":
        """Return the solution at other times. Euler's steps are interpolated linearly, and BDF2's by cubics.

        Args:
            times: One time or a sequence, in the campaign's unit of time; never step numbers.

        Returns:
            A `Solution` whose outputs and fields are at those times. For one time they have no time axis.

        Raises:
            InputError: A time lies outside the solved span, or carries a unit.
        """
        grid = self._model.problem.grid
        new_times = checked_times(times, grid.end)
        at_steps = self._results.at_steps if isinstance(self._results, Interpolated) else self._results
        return Solution(self._model, self._table, Interpolated(at_steps, grid, new_times), new_times)

    def concentration(self, steps: Any = slice(None)) -> np.ndarray:
        """Build the concentration u at the nodes.

        Args:
            steps: An index or indices of `times`; by default all. For times themselves, see `at`.

        Returns:
            An array (times, nodes), without the first axis for a single index.

        Raises:
            InputError: The steps are floats, or carry a unit.
        """
        coordinates = self._results.concentration_at(_checked_steps(steps))
        operators = self._model.operators
        return coordinates @ operators.concentration_modes if operators else coordinates.copy()

    def displacement(self, steps: Any = slice(None)) -> np.ndarray:
        """Build the displacement Ψ - id at the nodes: how far each has moved from the reference mesh.

        Args:
            steps: As for `concentration`.

        Returns:
            An array (times, nodes, d), without the first axis for a single index.

        Raises:
            InputError: As for `concentration`.
        """
        coordinates = self._results.displacement_at(_checked_steps(steps))
        return self._nodal_displacement(coordinates, nodes=slice(None))

    @cached_property
    def membrane_area(self) -> np.ndarray:
        """The membrane's area, or its length in 2D. Its cost grows with the mesh, so it is computed when first read."""
        mesh = self._model.problem.mesh
        if self._table.ndim == 2:
            entries_per_solve = mesh.boundary.points.size * max(1, self.times.size)
            block = max(1, BLOCK_ENTRIES // entries_per_solve)
            if len(self) > block:
                starts = range(0, len(self), block)
                return np.concatenate([self[start : start + block].membrane_area for start in starts])

        displacement = self._nodal_displacement(self._results.displacement_at(slice(None)), mesh.boundary_nodes)
        areas = area(mesh.boundary, mesh.boundary.points + displacement)
        return areas[()]  # a scalar in place of an array without axes

    def to_xarray(self, *, fields: bool = False) -> Any:
        """Return the outputs with labelled axes. This needs the `[xarray]` extra.

        Args:
            fields: Also `concentration` and `displacement` over the nodes, with the reference `points`.

        Returns:
            An `xarray.Dataset` over (solve, time). Each varying parameter is a coordinate over solve, and each fixed
            one an attribute.
        """
        with needs("xarray"):
            import xarray

        solve_axis = ("solve",) if self._table.ndim == 2 else ()
        time_axis = ("time",) if self.times.ndim else ()
        axes = (*solve_axis, *time_axis)

        variables: dict[str, Any] = {name: (axes, getattr(self, name)) for name in (*OUTPUTS, "membrane_area")}
        variables["diverged"] = (solve_axis, self.diverged)

        coordinates: dict[str, Any] = {"time": (time_axis, self.times)}
        for name, values in self.parameters.items():
            coordinates[name] = (solve_axis, values)

        if fields:
            variables["concentration"] = ((*axes, "node"), self.concentration())
            variables["displacement"] = ((*axes, "node", "component"), self.displacement())
            coordinates["points"] = (("node", "component"), self._model.problem.mesh.points)
        return xarray.Dataset(variables, coordinates, attrs=dict(self._model.problem.space.fixed))

    def plot(self, times: Sequence[float] | None = None) -> Any:
        """Draw the cell and its concentration at some times, side by side. This needs the `[plot]` extra.

        Args:
            times: By default five, evenly spaced. Of even Euler steps, and of the times that were given to `at`, the
                nearest are taken.

        Returns:
            A matplotlib figure.

        Raises:
            InputError: A time lies outside the solved span, or carries a unit.
            TypeError: This solution holds many solves.
        """
        from osmoscale import drawing

        if self._table.ndim == 2:
            raise TypeError("Pick one row to plot, as in solution[0].plot().")

        mesh = self._model.problem.mesh
        grid = self._model.problem.grid
        if times is not None:
            times = np.atleast_1d(checked_times(times, grid.end)).clip(0, grid.end).tolist()
        if not self.times.ndim:
            return self.at([self.times]).plot()

        if isinstance(self._results, Interpolated):
            shown = self.at(self.times[drawing.nearest_steps(self.times, times)])
        else:
            shown = self.at(drawing.frame_times(grid, times))
        frames = drawing.Frames(mesh.cells, shown.times, mesh.points + shown.displacement(), shown.concentration())
        return drawing.strip(frames, interactive=True)

    def _rows(self) -> np.ndarray:
        """Return the parameters of all solves, (solves, varying). Raises `TypeError` for a single solve."""
        if self._table.ndim == 1:
            raise TypeError("This is a single solution; only results of solve_many have rows.")
        return self._table

    def _nodal_displacement(self, coordinates: np.ndarray, nodes: Any) -> np.ndarray:
        """Return the displacement at those `nodes`, (..., nodes, d), from the model's `coordinates` (..., K_Ψ)."""
        operators = self._model.operators
        if operators:
            return np.tensordot(coordinates, operators.displacement_modes[:, nodes], axes=1)

        # The full-order model's coordinates are the nodal values, flattened.
        shape = (*coordinates.shape[:-1], *self._model.problem.mesh.points.shape)
        return coordinates.reshape(shape)[..., nodes, :].copy()


def _checked_steps(steps: Any) -> Any:
    """Return `steps` as they are, unless they look like times: floats, or numbers with a unit."""
    if isinstance(steps, slice):
        return steps
    if has_unit(steps) or (np.size(steps) and np.asarray(steps).dtype.kind == "f"):
        raise InputError(f"Steps are whole numbers, not {steps!r:.60}. For times, write solution.at(times).")
    return steps
