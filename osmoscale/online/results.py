"""What a `Solution` reads from, whichever model made it; and such results between the time steps."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from osmoscale.model.time_grid import TimeGrid


class Results(Protocol):
    """The outputs that a model computes itself, and its fields, in its own coordinates.

    Outputs have the axes (solves, times), or only times for a single solve. `Trajectories`, `Emulated` and
    `Interpolated` are such results.
    """

    @property
    def mass(self) -> np.ndarray:
        """The integral of u over the cell."""

    @property
    def volume(self) -> np.ndarray:
        """The cell's volume; its area in 2D."""

    @property
    def variance(self) -> np.ndarray:
        """The integral of (u - mean)² over the cell, divided by the volume."""

    @property
    def diverged(self) -> np.ndarray:
        """Whether each solve has failed, (solves,)."""

    def rows(self, index: Any) -> "Results":
        """Return the solves that `index` picks. An integer drops the axis of the solves."""

    def concentration_at(self, steps: Any) -> np.ndarray:
        """Return the coordinates of u, (solves, times, coordinates), at the times that `steps` indexes."""

    def displacement_at(self, steps: Any) -> np.ndarray:
        """Return the coordinates of Ψ - id, (solves, times, coordinates), at the times that `steps` indexes."""


class Interpolated(NamedTuple):
    """`Results` at any `times`, interpolated from those at the steps of the `grid` when they are read."""

    at_steps: Results
    grid: TimeGrid
    times: np.ndarray  # (times,); or a scalar, for which the results have no axis of time

    @property
    def mass(self) -> np.ndarray:
        """The mass at the `times`."""
        return self._output(self.at_steps.mass)

    @property
    def volume(self) -> np.ndarray:
        """The volume at the `times`."""
        return self._output(self.at_steps.volume)

    @property
    def variance(self) -> np.ndarray:
        """The variance at the `times`.

        A cubic may dip below zero. So it is clipped there, or at any negative round-off that the steps themselves have.
        """
        at_steps = self.at_steps.variance
        floor = np.fmin.reduce(at_steps, axis=-1, initial=0)  # for each solve
        return np.maximum(self._output(at_steps).T, floor).T

    @property
    def diverged(self) -> np.ndarray:
        """Whether each solve has failed, even if that was after the `times`."""
        return self.at_steps.diverged

    def rows(self, index: Any) -> "Interpolated":
        """Return the solves that `index` picks, at the same times."""
        return Interpolated(self.at_steps.rows(index), self.grid, self.times)

    def concentration_at(self, steps: Any) -> np.ndarray:
        """Return the coordinates of u at `times[steps]`."""
        return self._interpolated(self.at_steps.concentration_at, steps)

    def displacement_at(self, steps: Any) -> np.ndarray:
        """Return the coordinates of Ψ - id at `times[steps]`."""
        return self._interpolated(self.at_steps.displacement_at, steps)

    def _output(self, values: np.ndarray) -> np.ndarray:
        """Interpolate the `values` (..., steps + 1) of an output at all `times`, as a field of one coordinate."""

        def read(steps: np.ndarray) -> np.ndarray:
            return values[..., steps, None]

        interpolated = self._interpolated(read, slice(None))[..., 0]
        return interpolated[()]  # a scalar in place of an array without axes

    def _interpolated(self, read: Callable[[np.ndarray], np.ndarray], index: Any) -> np.ndarray:
        """Return the values at `times[index]`, from those that `read` gives at steps of the grid."""
        times = self.times[index] if self.times.ndim else self.times
        return self.grid.interpolate(read, times)
