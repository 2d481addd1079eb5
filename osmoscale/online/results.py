"""What a `Solution` reads from, whichever model made it; and such results between the time steps."""

from typing import Any, NamedTuple, Protocol

import numpy as np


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
    """Linear between the steps of `whole`, at `places` that count them: 2.5 is halfway from step 2 to step 3."""

    whole: Results
    places: np.ndarray

    @property
    def mass(self) -> np.ndarray:
        return self._output(self.whole.mass)

    @property
    def volume(self) -> np.ndarray:
        return self._output(self.whole.volume)

    @property
    def variance(self) -> np.ndarray:
        return self._output(self.whole.variance)

    @property
    def diverged(self) -> np.ndarray:
        return self.whole.diverged

    def rows(self, index: Any) -> "Interpolated":
        return Interpolated(self.whole.rows(index), self.places)

    def concentration_at(self, steps: Any) -> np.ndarray:
        return self._between(self.whole.concentration_at, steps)

    def displacement_at(self, steps: Any) -> np.ndarray:
        return self._between(self.whole.displacement_at, steps)

    def _output(self, values: np.ndarray) -> np.ndarray:
        return self._between(lambda steps: values[..., steps, None], slice(None))[..., 0][()]

    def _between(self, read: Any, steps: Any) -> np.ndarray:
        places = self.places[steps] if self.places.ndim else self.places
        before, after = np.floor(places).astype(int), np.ceil(places).astype(int)
        weight = (places - before)[..., None]
        return (1 - weight) * read(before) + weight * read(after)
