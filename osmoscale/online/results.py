"""What a `Solution` reads from, whichever model made it; and such results between the time steps."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from osmoscale.model.time_grid import TimeGrid


class Results(Protocol):
    """Outputs have the axes (solves, times), or only times. Fields are in the model's coordinates."""

    @property
    def mass(self) -> np.ndarray: ...
    @property
    def volume(self) -> np.ndarray: ...
    @property
    def variance(self) -> np.ndarray: ...
    @property
    def diverged(self) -> np.ndarray: ...
    def rows(self, index: Any) -> "Results": ...
    def concentration_at(self, steps: Any) -> np.ndarray: ...
    def displacement_at(self, steps: Any) -> np.ndarray: ...


class Interpolated(NamedTuple):
    """The results `whole`, which are at the steps of `grid`, at other `times`."""

    whole: Results
    grid: TimeGrid
    times: np.ndarray

    @property
    def mass(self) -> np.ndarray:
        return self._output(self.whole.mass)

    @property
    def volume(self) -> np.ndarray:
        return self._output(self.whole.volume)

    @property
    def variance(self) -> np.ndarray:
        """A cubic may dip below zero, and below any round-off that the steps themselves have there."""
        whole = self.whole.variance
        least = np.fmin.reduce(whole, axis=-1, initial=0)
        return np.maximum(self._output(whole).T, least).T

    @property
    def diverged(self) -> np.ndarray:
        return self.whole.diverged

    def rows(self, index: Any) -> "Interpolated":
        return Interpolated(self.whole.rows(index), self.grid, self.times)

    def concentration_at(self, steps: Any) -> np.ndarray:
        return self._between(self.whole.concentration_at, steps)

    def displacement_at(self, steps: Any) -> np.ndarray:
        return self._between(self.whole.displacement_at, steps)

    def _output(self, values: np.ndarray) -> np.ndarray:
        return self._between(lambda steps: values[..., steps, None], slice(None))[..., 0][()]

    def _between(self, read: Any, steps: Any) -> np.ndarray:
        return self.grid.interpolate(read, self.times[steps] if self.times.ndim else self.times)
