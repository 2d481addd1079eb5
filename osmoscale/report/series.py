"""A ROM solution and a stored trajectory, behind one way of reading them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from osmoscale.drawing import Frames
from osmoscale.errors import InputError
from osmoscale.model.problem import Problem
from osmoscale.online.solution import Solution

if TYPE_CHECKING:
    from osmoscale.engine.storage.store import Store


@dataclass(frozen=True, eq=False)
class Series:
    """The two functions take an array of steps, so a long series need never be held whole."""

    points: np.ndarray
    cells: np.ndarray
    times: np.ndarray
    concentration: Callable[[np.ndarray], np.ndarray]
    displacement: Callable[[np.ndarray], np.ndarray]

    def frames(self, steps: np.ndarray) -> Frames:
        return Frames(self.cells, self.times[steps], self.points + self.displacement(steps), self.concentration(steps))


def reduced_series(problem: Problem, solution: Solution) -> Series:
    return Series(problem.mesh.points, problem.mesh.cells, problem.times, solution.concentration, solution.displacement)


def stored_series(store: "Store", row: int) -> tuple[Series, np.ndarray]:
    """A trajectory of a store, and its parameters."""
    from osmoscale.engine.storage import metadata
    from osmoscale.engine.storage.trajectory import Trajectory

    if not 0 <= row < (count := metadata.row_count(store)):
        raise InputError(f"{store.url} has the trajectories 0 to {count - 1}, not {row}.")
    points, cells, times = (metadata.small_array(store, name) for name in ("points", "cells", "time"))
    trajectory = Trajectory(store, row, store.record(row))
    series = Series(
        points,
        cells,
        times,
        lambda steps: trajectory.read("concentration", steps),
        lambda steps: trajectory.read("displacement", steps),
    )
    return series, trajectory.parameters
