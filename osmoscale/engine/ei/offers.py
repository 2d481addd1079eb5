"""What a sweep finds for one function. Offers merge to the same result however the trajectories were cut into tasks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from osmoscale.engine.ei.residuals import Errors
from osmoscale.host.spacing import evenly


class Doubts(NamedTuple):
    """Some snapshot's error reaches each level's floor. Only those at `places` may exceed one, by up to `ceilings`."""

    floors: np.ndarray  # (levels,)
    places: np.ndarray  # (n, 2): trajectory and step
    ceilings: np.ndarray  # (n, levels)

    @classmethod
    def none(cls, levels: int) -> "Doubts":
        return cls(np.zeros(levels), np.empty((0, 2), dtype=int), np.empty((0, levels)))

    @classmethod
    def of(cls, places: np.ndarray, errors: Errors) -> "Doubts":
        return cls((errors.estimates - errors.margins).max(axis=1), places, (errors.estimates + errors.margins).T)

    @classmethod
    def merged(cls, parts: Sequence["Doubts"]) -> "Doubts":
        floors = np.max([part.floors for part in parts], axis=0)
        places, ceilings = np.vstack([part.places for part in parts]), np.vstack([part.ceilings for part in parts])
        open_ = (ceilings > floors).any(axis=1)
        return cls(floors, places[open_], ceilings[open_])

    def settled(self) -> "Doubts":
        """For a sweep that proves nothing."""
        return self._replace(places=self.places[:0], ceilings=self.ceilings[:0])


class Offer(NamedTuple):
    """For each trajectory, the worst error from each landmark to the next, and its step."""

    errors: np.ndarray
    steps: np.ndarray
    doubts: Doubts

    @classmethod
    def merged(cls, parts: Sequence["Offer"]) -> "Offer":
        """Of consecutive runs of trajectories."""
        starts = np.cumsum([0, *(len(part.errors) for part in parts)])
        doubts = [part.doubts._replace(places=part.doubts.places + (start, 0)) for part, start in zip(parts, starts)]  # noqa: RUF005
        errors, steps = np.vstack([part.errors for part in parts]), np.vstack([part.steps for part in parts])
        return cls(errors, steps, Doubts.merged(doubts))

    def pool(self, target: float, room: int, trajectories: int) -> np.ndarray:
        """Places (n, 2), in order: of the snapshots near `target` or above, the worst and an even spread of the rest.

        They come from few enough `trajectories`, chosen in the same way, that one worker soon reads them.
        """
        chosen = _worst_and_spread(self.errors.max(axis=1), target / 2, trajectories)
        index, landmark = np.divmod(
            _worst_and_spread(self.errors[chosen].ravel(), target / 2, room), self.errors.shape[1]
        )
        return np.column_stack([chosen[index], self.steps[chosen[index], landmark]])


def _worst_and_spread(errors: np.ndarray, least: float, room: int) -> np.ndarray:
    ranked = np.argsort(-errors, kind="stable")[: np.count_nonzero(errors > least)]
    if len(ranked) > room:
        half = room // 2
        ranked = np.concatenate([ranked[:half], ranked[half + evenly(len(ranked) - half, room - half)]])
    return np.sort(ranked)
