"""The functions to interpolate, in a form that can be evaluated on a part of their domain.

A function has some entries at each *site*, such as a cell of a mesh. A *point* is one entry, and has the number
site × width + entry. A *snapshot* is one step of one trajectory, and has the number trajectory × steps + step.
"""

import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import ceil
from typing import NamedTuple, Protocol, TypeVar
from weakref import WeakKeyDictionary

import cloudpickle
import numpy as np

from osmoscale.engine.storage.objects import Objects
from osmoscale.engine.storage.trajectory import Selection, States, Trajectory
from osmoscale.errors import InputError
from osmoscale.labels.numbers import unmasked

T = TypeVar("T")
Function = Callable[[States], np.ndarray]

EVALUATED_BYTES = 2**26  # of a user's function in one call

# The last call on each open trajectory, which serves the next part of the same function too.
_latest: WeakKeyDictionary[Trajectory, tuple[tuple[str, bytes], np.ndarray]] = WeakKeyDictionary()


class Part(Protocol):
    """A family at some sites, which it takes in tiles."""

    def read(self, trajectory: Trajectory, steps: np.ndarray) -> np.ndarray:
        """What the values depend on: (steps, inputs)."""

    def values(self, inputs: np.ndarray, tile: int, names: Sequence[str]) -> list[np.ndarray]:
        """From (inputs, snapshots) to a new array (width, the tile's sites, snapshots) for each name."""


class Family(Protocol):
    """Functions that have the same sites, and share what they read and some of their work."""

    @property
    def widths(self) -> Mapping[str, int]:
        """Each function's number of entries at a site."""

    @property
    def sites(self) -> int: ...

    @property
    def tile(self) -> int:
        """The sites to evaluate at once, so that the temporaries stay in the processor's cache."""

    def part(self, sites: np.ndarray) -> Part:
        """At these ascending sites."""


@dataclass(frozen=True)
class WholeFunction:
    """A user's function as a family. It knows no parts, so it is evaluated everywhere and then cut."""

    name: str
    function: Function
    sites: int
    tile = 2048

    @property
    def widths(self) -> Mapping[str, int]:
        return {self.name: 1}

    def part(self, sites: np.ndarray) -> Part:
        return _Cut(self, sites)

    def frozen(self) -> "WholeFunction":
        """As the workers got it: with the values that its closure and its script's globals have now."""
        return replace(self, function=partial(_call_pickled, cloudpickle.dumps(self.function)))


@dataclass(frozen=True)
class _Cut:
    whole: WholeFunction
    sites: np.ndarray

    def read(self, trajectory: Trajectory, steps: np.ndarray) -> np.ndarray:
        name, size = self.whole.name, self.whole.sites
        most = max(1, EVALUATED_BYTES // max(8 * size, trajectory.store.step_bytes))
        kept = np.empty((len(steps), len(self.sites)))
        for start in range(0, len(steps), most):
            values = self._everywhere(trajectory, steps[start : start + most])
            if values.shape[1] != size:
                raise InputError(f"The function {name!r} returned {size} and then {values.shape[1]} values per step.")
            kept[start : start + most] = values if len(self.sites) == size else values[:, self.sites]
        return kept

    def _everywhere(self, trajectory: Trajectory, steps: np.ndarray) -> np.ndarray:
        call = self.whole.name, steps.tobytes()
        if trajectory not in _latest or _latest[trajectory][0] != call:
            _latest[trajectory] = call, evaluate(self.whole.name, self.whole.function, States(trajectory, steps))
        return _latest[trajectory][1]

    def values(self, inputs: np.ndarray, tile: int, names: Sequence[str]) -> list[np.ndarray]:
        return [inputs[None, tile * self.whole.tile : (tile + 1) * self.whole.tile].copy()]


def _call_pickled(function: bytes, states: States) -> np.ndarray:
    return pickle.loads(function)(states)


def evaluate(name: str, function: Function, states: States) -> np.ndarray:
    """A user's function, as (steps, size)."""
    values = np.asarray(unmasked(function(states)))
    steps = len(states.steps)
    if values.ndim < 1 or len(values) != steps or not values.size or values.dtype.kind not in "fiub":
        raise InputError(
            f"The function {name!r} returned {values.dtype} of shape {values.shape} for {steps} steps. "
            "It must return real values, one row per step."
        )
    return values.reshape(steps, -1)


class AtPoints:
    """Some functions of a family, each at points of its own."""

    def __init__(self, family: Family, points: Mapping[str, np.ndarray]) -> None:
        self._family, self._points = family, points
        self._sites = np.unique(np.concatenate([each // family.widths[name] for name, each in points.items()]))
        self.part = family.part(self._sites)

    def values(self, inputs: np.ndarray) -> dict[str, np.ndarray]:
        """For each name, (its points, snapshots)."""
        found = {name: np.empty((len(points), inputs.shape[1])) for name, points in self._points.items()}
        for tile in range(ceil(len(self._sites) / self._family.tile)):
            for name, values in zip(found, self.part.values(inputs, tile, list(found))):
                site, entry = np.divmod(self._points[name], self._family.widths[name])
                tiles, place = np.divmod(np.searchsorted(self._sites, site), self._family.tile)
                found[name][tiles == tile] = values[entry[tiles == tile], place[tiles == tile]]
        return found


class Source(NamedTuple):
    """What all tasks of a greedy share. Those that pass things on to others store them in `objects`."""

    selection: Selection
    families: Sequence[Family]
    objects: Objects

    def by_family(self, by_name: Mapping[str, T]) -> dict[int, dict[str, T]]:
        """Under the index of each family that has any of the names."""
        split = [{name: by_name[name] for name in family.widths if name in by_name} for family in self.families]
        return {index: own for index, own in enumerate(split) if own}


def read_inputs(selection: Selection, wanted: Sequence[tuple[Part, np.ndarray]]) -> list[np.ndarray]:
    """For each part and its snapshots, (inputs, snapshots). Each trajectory is opened once."""
    places = [np.divmod(snapshots, selection.store.steps) for _, snapshots in wanted]
    inputs = [np.empty((0, 0))] * len(wanted)
    for index in sorted({index for indices, _ in places for index in indices.tolist()}):
        trajectory = selection.trajectory(index)
        for number, ((part, snapshots), (indices, steps)) in enumerate(zip(wanted, places)):
            columns = np.flatnonzero(indices == index)
            if not len(columns):
                continue
            values = part.read(trajectory, steps[columns])
            if not inputs[number].size:
                inputs[number] = np.empty((values.shape[1], len(snapshots)))
            is_run = columns[-1] - columns[0] + 1 == len(columns)  # a slice is much quicker to fill
            inputs[number][:, slice(columns[0], columns[-1] + 1) if is_run else columns] = values.T
    return inputs


def refuse_unless_finite(name: str, selection: Selection, snapshots: np.ndarray, sizes: np.ndarray) -> None:
    """`sizes` has the largest absolute value of each snapshot."""
    for snapshot in snapshots[~np.isfinite(sizes)][:1]:
        row, _ = selection.entries[snapshot // selection.store.steps]
        raise InputError(f"The function {name!r} is not finite on trajectory {row}. Check its formula.")
