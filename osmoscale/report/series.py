"""A ROM solution and a stored trajectory, behind one way of reading them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from osmoscale.drawing import Frames
from osmoscale.errors import InputError
from osmoscale.model.problem import Problem
from osmoscale.model.time_grid import TimeGrid
from osmoscale.online.solution import Solution

if TYPE_CHECKING:
    from osmoscale.engine.storage.store import Store


@dataclass(frozen=True, eq=False)
class Series:
    """The concentration and the displacement of one solve over time, on the reference mesh of `points` and `cells`.

    The two fields are functions of an array of steps, so a long series need never be held whole. They return arrays
    (steps, nodes) and (steps, nodes, d).
    """

    points: np.ndarray
    cells: np.ndarray
    grid: TimeGrid
    concentration: Callable[[np.ndarray], np.ndarray]
    displacement: Callable[[np.ndarray], np.ndarray]

    def fields_at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the concentration (times, nodes) and the displacement (times, nodes, d), also between the steps."""

        def flat_displacement(steps: np.ndarray) -> np.ndarray:
            return self.displacement(steps).reshape(len(steps), -1)

        displacement = self.grid.interpolate(flat_displacement, times)
        concentration = self.grid.interpolate(self.concentration, times)
        return concentration, displacement.reshape(len(times), *self.points.shape)

    def frames(self, times: np.ndarray) -> Frames:
        """Return the concentration on the moved mesh at these times, for drawing."""
        concentration, displacement = self.fields_at(times)
        return Frames(self.cells, times, self.points + displacement, concentration)


def solution_series(problem: Problem, solution: Solution) -> Series:
    """Return the series of one solution, whether of a ROM, an emulator or the full-order model."""
    return Series(problem.mesh.points, problem.mesh.cells, problem.grid, solution.concentration, solution.displacement)


def stored_series(store: "Store", row: int) -> tuple[Series, np.ndarray]:
    """Return the series of a store's trajectory, and its parameters."""
    from osmoscale.engine.storage import metadata
    from osmoscale.engine.storage.trajectory import Trajectory
    from osmoscale.training.osmosis import grid_of

    count = metadata.row_count(store)
    if not 0 <= row < count:
        raise InputError(f"{store.url} has the trajectories 0 to {count - 1}, not {row}.")

    points = metadata.small_array(store, "points")
    cells = metadata.small_array(store, "cells")
    trajectory = Trajectory(store, row, store.record(row))
    series = Series(
        points,
        cells,
        grid_of(store.settings),
        concentration=lambda steps: trajectory.read("concentration", steps),
        displacement=lambda steps: trajectory.read("displacement", steps),
    )
    return series, trajectory.parameters
