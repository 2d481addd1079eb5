"""What a reduced solve returns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from osmoscale.online.emulator import Emulated
from osmoscale.online.stepping import Trajectories
from osmoscale.online.storage import Model


class Solution:
    """`times`, `mass`, `volume`, `mean` and `variance` are (steps + 1,); fields are rebuilt on request.

    From `solve_many`, all but `times` have a leading axis over the parameters, `solution[i]` is one
    of them, and `diverged` marks the rows that hold NaN from some step on.
    """

    def __init__(self, rom: Model, reduced: Trajectories | Emulated) -> None:
        self._rom, self._reduced = rom, reduced
        self.times = rom.problem.times
        self.mass, self.volume, self.variance = reduced.mass, reduced.volume, reduced.variance
        self.mean, self.diverged = reduced.mass / reduced.volume, reduced.diverged

    def __getitem__(self, index: Any) -> "Solution":
        if self.mass.ndim == 1:
            raise TypeError("This is a single solution; only results of solve_many have rows.")
        return Solution(self._rom, self._reduced.rows(index))

    def concentration(self, steps: Any = slice(None)) -> np.ndarray:
        """u at the nodes: (steps + 1, nodes), or at the given index or indices of `times`."""
        return self._reduced.concentration_at(steps) @ self._rom.operators.concentration_modes

    def displacement(self, steps: Any = slice(None)) -> np.ndarray:
        """Ψ - id at the nodes: (steps + 1, nodes, d), or at the given index or indices of `times`."""
        return np.tensordot(self._reduced.displacement_at(steps), self._rom.operators.displacement_modes, axes=1)

    def plot(self, times: Sequence[float] | None = None) -> Any:
        """A matplotlib figure of the cell at the steps nearest to `times` (default: five, evenly spaced)."""
        from osmoscale import drawing

        if self.mass.ndim > 1:
            raise TypeError("Pick one row to plot, as in solution[0].plot().")
        mesh, steps = self._rom.problem.mesh, drawing.nearest_steps(self.times, times)
        frames = drawing.Frames(
            mesh.cells, self.times[steps], mesh.points + self.displacement(steps), self.concentration(steps)
        )
        return drawing.strip(frames, interactive=True)
