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
    """The two functions take an array of steps, so a long series need never be held whole."""

    points: np.ndarray
    cells: np.ndarray
    grid: TimeGrid
    concentration: Callable[[np.ndarray], np.ndarray]
    displacement: Callable[[np.ndarray], np.ndarray]

    def fields_at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The concentration (times, nodes) and the displacement (times, nodes, d)."""
        displacement = self.grid.interpolate(lambda steps: self.displacement(steps).reshape(len(steps), -1), times)
        return self.grid.interpolate(self.concentration, times), displacement.reshape(len(times), *self.points.shape)

    def frames(self, times: np.ndarray) -> Frames:
        concentration, displacement = self.fields_at(times)
        return Frames(self.cells, times, self.points + displacement, concentration)


def reduced_series(problem: Problem, solution: Solution) -> Series:
    return Series(problem.mesh.points, problem.mesh.cells, problem.grid, solution.concentration, solution.displacement)


def stored_series(store: "Store", row: int) -> tuple[Series, np.ndarray]:
    """A trajectory of a store, and its parameters."""
    from osmoscale.engine.storage import metadata
    from osmoscale.engine.storage.trajectory import Trajectory
    from osmoscale.training.osmosis import grid_of

    if not 0 <= row < (count := metadata.row_count(store)):
        raise InputError(f"{store.url} has the trajectories 0 to {count - 1}, not {row}.")
    points, cells = (metadata.small_array(store, name) for name in ("points", "cells"))
    trajectory = Trajectory(store, row, store.record(row))
    series = Series(
        points,
        cells,
        grid_of(store.settings),
        lambda steps: trajectory.read("concentration", steps),
        lambda steps: trajectory.read("displacement", steps),
    )
    return series, trajectory.parameters
