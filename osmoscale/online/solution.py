"""What a solve returns, from a ROM, an emulator or the full-order model."""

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

OUTPUTS = ("mass", "volume", "mean", "variance")
BLOCK_ENTRIES = 2**19  # of the membrane's positions at once


class Solvable(Protocol):
    """A model behind the public classes. Without `operators`, its coordinates are the nodal values."""

    @property
    def problem(self) -> Problem: ...
    @property
    def operators(self) -> Operators | None: ...
    def checked(self, table: Any) -> np.ndarray: ...
    def solve(self, table: np.ndarray, conservative: bool = True) -> Results: ...


class Solution:
    """One solve, or many. Fields are built on request.

    From `solve_many`, everything but `times` has a leading axis over the solves; `len(solution)`
    counts them, and `solution[i]` picks one or some.

    Attributes:
        times: (steps + 1,), or what was given to `at`.
        parameters: The varying parameters by name.
        mass: ∫ u over the cell, at each time.
        volume: The cell's; its area in 2D.
        mean: Of the concentration: mass over volume.
        variance: Of the concentration over the cell: ∫ (u - mean)² over the volume.
        membrane_area: The membrane's; its length in 2D.
        diverged: Whether the solve failed. It then holds NaN from some step on.
    """

    def __init__(self, model: Solvable, table: np.ndarray, results: Results, times: np.ndarray | None = None) -> None:
        self._model, self._table, self._results = model, table, results
        self.times = model.problem.grid.times if times is None else times
        self.parameters = dict(zip(model.problem.space.names, table.T if table.ndim == 2 else table.tolist()))
        self.mass, self.volume, self.variance = results.mass, results.volume, results.variance
        self.mean, self.diverged = self.mass / self.volume, results.diverged

    def __repr__(self) -> str:
        times = f"{self.times.size} time(s)" + (f" up to {self.times.max():.6g}" if self.times.size else "")
        if self._table.ndim == 1:
            return f"<Solution for {self._model.problem.space.describe(self._table)}, at {times}>"
        failed = f", {self.diverged.sum()} diverged" if self.diverged.any() else ""
        return f"<Solution of {len(self)} solves over {', '.join(self.parameters)}, at {times}{failed}>"

    def __len__(self) -> int:
        return len(self._rows())

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "Solution":
        return Solution(self._model, self._rows()[index], self._results.rows(index), self.times)

    def at(self, times: ArrayLike) -> "Solution":
        """The solution at other times. Euler's steps are interpolated linearly, and BDF2's by cubics.

        Args:
            times: One time or a sequence, in the campaign's unit of time; never step numbers.

        Returns:
            A `Solution` whose outputs and fields are at those times. For one time they have no time axis.

        Raises:
            InputError: A time lies outside the solved span, or carries a unit.
        """
        grid = self._model.problem.grid
        wanted = checked_times(times, grid.end)
        whole = self._results.whole if isinstance(self._results, Interpolated) else self._results
        return Solution(self._model, self._table, Interpolated(whole, grid, wanted), wanted)

    def concentration(self, steps: Any = slice(None)) -> np.ndarray:
        """u at the nodes: (times, nodes). `steps` is an index or indices of `times`; for times themselves, see `at`."""
        coordinates, operators = self._results.concentration_at(_indices(steps)), self._model.operators
        return coordinates @ operators.concentration_modes if operators else coordinates.copy()

    def displacement(self, steps: Any = slice(None)) -> np.ndarray:
        """Ψ - id at the nodes: (times, nodes, d). `steps` is as for `concentration`."""
        return self._displacement(self._results.displacement_at(_indices(steps)), slice(None))

    @cached_property
    def membrane_area(self) -> np.ndarray:
        mesh = self._model.problem.mesh
        if self._table.ndim == 2:
            width = max(1, BLOCK_ENTRIES // (mesh.boundary.points.size * max(1, self.times.size)))
            if len(self) > width:
                return np.concatenate(
                    [self[start : start + width].membrane_area for start in range(0, len(self), width)]
                )
        moved = self._displacement(self._results.displacement_at(slice(None)), mesh.boundary_nodes)
        return area(mesh.boundary, mesh.boundary.points + moved)[()]

    def to_xarray(self, *, fields: bool = False) -> Any:
        """The outputs as an `xarray.Dataset` over (solve, time), with each parameter as a coordinate over solve.

        Args:
            fields: Also `concentration` and `displacement` over the nodes, with the reference `points`.
        """
        with needs("xarray"):
            import xarray

        solve, time = ("solve",) * (self._table.ndim - 1), ("time",) * self.times.ndim
        variables: dict[str, Any] = {name: (solve + time, getattr(self, name)) for name in (*OUTPUTS, "membrane_area")}
        variables["diverged"] = solve, self.diverged
        coordinates = {"time": (time, self.times)} | {name: (solve, values) for name, values in self.parameters.items()}
        if fields:
            variables["concentration"] = (*solve, *time, "node"), self.concentration()
            variables["displacement"] = (*solve, *time, "node", "component"), self.displacement()
            coordinates["points"] = ("node", "component"), self._model.problem.mesh.points
        return xarray.Dataset(variables, coordinates, attrs=dict(self._model.problem.space.fixed))

    def plot(self, times: Sequence[float] | None = None) -> Any:
        """A matplotlib figure of the cell at `times` (default: five, evenly spaced).

        Of even Euler steps, and of the times that were given to `at`, it takes the nearest.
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
        if self._table.ndim == 1:
            raise TypeError("This is a single solution; only results of solve_many have rows.")
        return self._table

    def _displacement(self, coordinates: np.ndarray, nodes: Any) -> np.ndarray:
        if operators := self._model.operators:
            return np.tensordot(coordinates, operators.displacement_modes[:, nodes], axes=1)
        shape = (*coordinates.shape[:-1], *self._model.problem.mesh.points.shape)
        return coordinates.reshape(shape)[..., nodes, :].copy()


def _indices(steps: Any) -> Any:
    if isinstance(steps, slice):
        return steps
    if has_unit(steps) or (np.size(steps) and np.asarray(steps).dtype.kind == "f"):
        raise InputError(f"Steps are whole numbers, not {steps!r:.60}. For times, write solution.at(times).")
    return steps
