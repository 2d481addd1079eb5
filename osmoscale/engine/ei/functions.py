"""The functions to interpolate, in a form that can be evaluated on a part of their domain.

A function has some entries at each *site*, such as a cell of a mesh; their number is its *width*. A *point* is one
entry, and has the number site × width + entry. A *snapshot* is one step of one trajectory, and has the number
trajectory × steps + step. A *tile* is a run of sites that are evaluated at once.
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

EVALUATED_BYTES = 2**26  # the most that one call of a user's function should read, or return


class Part(Protocol):
    """A family at some of its sites. It first reads its *inputs* from the store, and then evaluates tile by tile."""

    def read(self, trajectory: Trajectory, steps: np.ndarray) -> np.ndarray:
        """Return all that the values at those `steps` depend on, (steps, inputs)."""

    def values(self, inputs: np.ndarray, tile: int, names: Sequence[str]) -> list[np.ndarray]:
        """Evaluate the named functions from `inputs` (inputs, snapshots), on the tile with that number.

        Each gets a new array (width, the tile's sites, snapshots), which the caller may overwrite.
        """


class Family(Protocol):
    """Functions that have the same sites, and share what they read and some of their work."""

    @property
    def widths(self) -> Mapping[str, int]:
        """Each function's number of entries at a site, by its name."""

    @property
    def sites(self) -> int:
        """The number of sites."""

    @property
    def tile(self) -> int:
        """The number of sites to evaluate at once, so that the temporaries stay in the processor's cache."""

    def part(self, sites: np.ndarray) -> Part:
        """Return the family at these ascending `sites`."""


@dataclass(frozen=True)
class WholeFunction:
    """A user's function as a `Family`, with one value at each site. It is evaluated everywhere and then cut."""

    name: str
    function: Function
    sites: int
    tile = 2048  # sites

    @property
    def widths(self) -> Mapping[str, int]:
        """The one function's width, which is 1."""
        return {self.name: 1}

    def part(self, sites: np.ndarray) -> Part:
        """Return the function at these ascending `sites`."""
        return _Cut(self, sites)

    def frozen(self) -> "WholeFunction":
        """Return it as the workers got it: with the values that its closure and its script's globals have now."""
        return replace(self, function=partial(_call_pickled, cloudpickle.dumps(self.function)))


class _Evaluation(NamedTuple):
    """One call of a user's function on a trajectory."""

    call: tuple[str, bytes]  # the function's name, and the steps
    values: np.ndarray  # (steps, size)


# The last one on each open trajectory, which serves the next part of the same function too.
_last_evaluations: WeakKeyDictionary[Trajectory, _Evaluation] = WeakKeyDictionary()


@dataclass(frozen=True)
class _Cut:
    """The `Part` of a user's function. Its inputs are already the function's values at the `sites`."""

    whole: WholeFunction
    sites: np.ndarray

    def read(self, trajectory: Trajectory, steps: np.ndarray) -> np.ndarray:
        """Evaluate the function for a few steps at a time, and return its values (steps, sites)."""
        name = self.whole.name
        size = self.whole.sites
        steps_per_call = max(1, EVALUATED_BYTES // max(8 * size, trajectory.store.step_bytes))

        at_sites = np.empty((len(steps), len(self.sites)))
        for start in range(0, len(steps), steps_per_call):
            rows = slice(start, start + steps_per_call)
            values = self._everywhere(trajectory, steps[rows])
            if values.shape[1] != size:
                raise InputError(f"The function {name!r} returned {size} and then {values.shape[1]} values per step.")
            at_sites[rows] = values if len(self.sites) == size else values[:, self.sites]
        return at_sites

    def values(self, inputs: np.ndarray, tile: int, names: Sequence[str]) -> list[np.ndarray]:
        """Return a copy of the tile's inputs, (1, the tile's sites, snapshots)."""
        start = tile * self.whole.tile
        return [inputs[None, start : start + self.whole.tile].copy()]

    def _everywhere(self, trajectory: Trajectory, steps: np.ndarray) -> np.ndarray:
        """Return the function's values (steps, size), from the last call on this trajectory if that was the same."""
        call = (self.whole.name, steps.tobytes())
        if trajectory not in _last_evaluations or _last_evaluations[trajectory].call != call:
            values = evaluate(self.whole.name, self.whole.function, States(trajectory, steps))
            _last_evaluations[trajectory] = _Evaluation(call, values)
        return _last_evaluations[trajectory].values


def _call_pickled(function: bytes, states: States) -> np.ndarray:
    """Call a function that `WholeFunction.frozen` has pickled."""
    return pickle.loads(function)(states)


def evaluate(name: str, function: Function, states: States) -> np.ndarray:
    """Call a user's function, check what it returns, and return that as (steps, size)."""
    values = np.asarray(unmasked(function(states)))
    steps = len(states.steps)
    if values.ndim < 1 or len(values) != steps or not values.size or values.dtype.kind not in "fiub":
        raise InputError(
            f"The function {name!r} returned {values.dtype} of shape {values.shape} for {steps} steps. "
            "It must return real values, one row per step."
        )
    return values.reshape(steps, -1)


class AtPoints:
    """Some functions of a family, each at points of its own. `part` has the sites of all those, and reads for them."""

    def __init__(self, family: Family, points: Mapping[str, np.ndarray]) -> None:
        self._family = family
        self._points = points
        sites = [points[name] // family.widths[name] for name in points]
        self._sites = np.unique(np.concatenate(sites))
        self.part = family.part(self._sites)

    def values(self, inputs: np.ndarray) -> dict[str, np.ndarray]:
        """Return each function's values (its points, snapshots), from the `inputs` (inputs, snapshots) of `part`."""
        names = list(self._points)
        results = {name: np.empty((len(points), inputs.shape[1])) for name, points in self._points.items()}
        for tile in range(ceil(len(self._sites) / self._family.tile)):
            for name, values in zip(names, self.part.values(inputs, tile, names)):
                site, entry = np.divmod(self._points[name], self._family.widths[name])
                tile_of_point, place = np.divmod(np.searchsorted(self._sites, site), self._family.tile)
                is_on_tile = tile_of_point == tile
                results[name][is_on_tile] = values[entry[is_on_tile], place[is_on_tile]]
        return results


class Source(NamedTuple):
    """The snapshots and the functions, which all tasks of an EI share."""

    selection: Selection
    families: Sequence[Family]
    objects: Objects  # where tasks store what they pass on to others

    def by_family(self, by_name: Mapping[str, T]) -> dict[int, dict[str, T]]:
        """Group a dict over functions by the index of their family. Families with none of the names are left out."""
        groups = {}
        for index, family in enumerate(self.families):
            group = {name: by_name[name] for name in family.widths if name in by_name}
            if group:
                groups[index] = group
        return groups


def read_inputs(selection: Selection, wanted: Sequence[tuple[Part, np.ndarray]]) -> list[np.ndarray]:
    """Return the inputs (inputs, snapshots) for each pair of a part and its snapshots.

    Each trajectory is opened once, for all the parts.
    """
    located = [np.divmod(snapshots, selection.store.steps) for _, snapshots in wanted]
    all_trajectories = sorted({index for trajectories, _ in located for index in trajectories.tolist()})

    inputs = [np.empty((0, 0))] * len(wanted)
    for index in all_trajectories:
        trajectory = selection.trajectory(index)
        for number, (part, snapshots) in enumerate(wanted):
            trajectories, steps = located[number]
            columns = np.flatnonzero(trajectories == index)
            if not len(columns):
                continue

            values = part.read(trajectory, steps[columns])
            if not inputs[number].size:  # only a first read tells how many inputs a part has
                inputs[number] = np.empty((values.shape[1], len(snapshots)))
            inputs[number][:, _as_slice_if_run(columns)] = values.T
    return inputs


def _as_slice_if_run(indices: np.ndarray) -> slice | np.ndarray:
    """Return ascending `indices` as a slice if they are consecutive, since that is much quicker to fill."""
    if indices[-1] - indices[0] + 1 == len(indices):
        return slice(indices[0], indices[-1] + 1)
    return indices


def refuse_unless_finite(name: str, selection: Selection, snapshots: np.ndarray, largest: np.ndarray) -> None:
    """Raise `InputError` for the first of the `snapshots` whose `largest` absolute value is not finite."""
    not_finite = snapshots[~np.isfinite(largest)]
    if len(not_finite):
        row, _ = selection.entries[not_finite[0] // selection.store.steps]
        raise InputError(f"The function {name!r} is not finite on trajectory {row}. Check its formula.")
