"""What a reduced solve returns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from osmoscale.online.operators import Operators
from osmoscale.online.stepping import Trajectories


class Solution:
    """`times`, `mass`, `volume`, `mean` and `variance` are (steps + 1,); fields are rebuilt on request.

    From `solve_many`, all but `times` have a leading axis over the parameters, `solution[i]` is one
    of them, and `diverged` marks the rows that hold NaN from some step on.
    """

    def __init__(
        self,
        times: np.ndarray,
        reduced: Trajectories,
        operators: Operators,
        points: np.ndarray,
        cells: np.ndarray,
    ) -> None:
        self._reduced, self._operators, self._points, self._cells = reduced, operators, points, cells
        self.times = times
        self.mass, self.volume, self.variance = reduced.mass, reduced.volume, reduced.variance
        self.mean = self.mass / self.volume
        self.diverged = reduced.failed[..., -1]

    def __getitem__(self, index: Any) -> "Solution":
        if self.mass.ndim == 1:
            raise TypeError("This is a single solution; only results of solve_many have rows.")
        part = Trajectories._make(array[index] for array in self._reduced)
        return Solution(self.times, part, self._operators, self._points, self._cells)

    def concentration(self, steps: Any = slice(None)) -> np.ndarray:
        """u at the nodes: (steps + 1, nodes), or at the given index or indices of `times`."""
        return self._reduced.concentration[..., steps, :] @ self._operators.concentration_modes

    def displacement(self, steps: Any = slice(None)) -> np.ndarray:
        """Ψ - id at the nodes: (steps + 1, nodes, d), or at the given index or indices of `times`."""
        return np.tensordot(self._reduced.displacement[..., steps, :], self._operators.displacement_modes, axes=1)

    def plot(self, times: Sequence[float] | None = None) -> Any:
        """A matplotlib figure of the cell at the steps nearest to `times` (default: five, evenly spaced)."""
        from osmoscale import drawing

        if self.mass.ndim > 1:
            raise TypeError("Pick one row to plot, as in solution[0].plot().")
        steps = drawing.nearest_steps(self.times, times)
        frames = drawing.Frames(
            self._cells, self.times[steps], self._points + self.displacement(steps), self.concentration(steps)
        )
        return drawing.strip(frames, interactive=True)
