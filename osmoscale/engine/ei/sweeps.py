"""The workers' side of the EI greedy. Function values are recomputed from the store, and never kept."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from osmoscale.engine.ei.offers import Doubts, Offer
from osmoscale.engine.ei.residuals import Errors, Gauge
from osmoscale.engine.execution.parcel import Parcel
from osmoscale.engine.storage.checks import digest
from osmoscale.engine.storage.layout import Layout
from osmoscale.engine.storage.trajectory import Entry, States, Trajectory
from osmoscale.errors import InputError
from osmoscale.host.masks import unmasked

Function = Callable[[States], np.ndarray]
Picks = list[tuple[Entry, np.ndarray]]  # trajectories, each with some of its steps


class Source(NamedTuple):
    """What all sweeps of a greedy share."""

    store: Layout
    functions: Mapping[str, Function]


@dataclass(frozen=True)
class Sweep:
    """`block` snapshots are evaluated at once. A `scouting` sweep looks at the landmark steps alone."""

    source: Parcel
    gauges: Mapping[str, Gauge]
    block: int
    scouting: bool

    def values(self, name: str, states: States) -> np.ndarray:
        return evaluate(name, self.source.content.functions[name], states, self.gauges[name].basis.size)

    def trajectory(self, entry: Entry) -> Trajectory:
        return Trajectory(self.source.content.store, *entry)

    def blocks(self, trajectory: Trajectory, steps: np.ndarray) -> Iterator[States]:
        for start in range(0, len(steps), self.block):
            yield States(trajectory, steps[start : start + self.block])

    def states(self, picks: Picks) -> Iterator[States]:
        for entry, steps in picks:
            yield from self.blocks(self.trajectory(entry), steps)


def landmarks(steps: int) -> np.ndarray:
    """At most 16 time steps: close together at the start, where solutions tend to change fastest, and then even."""
    bend = max(1, 0.4 * steps)
    marks = np.append(np.geomspace(1, bend, 11), np.linspace(bend, steps, 6))
    return np.unique(marks.round().astype(int)) - 1


def evaluate(name: str, function: Function, states: States, size: int | None = None) -> np.ndarray:
    values = np.asarray(unmasked(function(states)))
    steps = len(states.steps)
    if values.ndim < 1 or len(values) != steps or not values.size or values.dtype.kind not in "fiub":
        raise InputError(
            f"The function {name!r} returned {values.dtype} of shape {values.shape} for {steps} steps. "
            "It must return real values, one row per step."
        )
    if size not in (None, values.size // steps):
        raise InputError(f"The function {name!r} returned {size} and then {values.size // steps} values per step.")
    return values.reshape(steps, -1)


def probe(source: Parcel, entry: Entry) -> dict[str, tuple[int, str]]:
    """Each function's size, and a digest of some of its values by which a changed function shows."""
    store, functions = source.content
    states = States(Trajectory(store, *entry), np.unique([0, store.steps // 2, store.steps - 1]))
    values = ((name, evaluate(name, function, states)) for name, function in functions.items())
    return {name: (block.shape[1], digest(block)) for name, block in values}


def measure(sweep: Sweep, groups: Sequence[list[Entry]]) -> dict[str, Offer]:
    """Each function's offer for all trajectories of `groups`. Those of a group share their matrix products."""
    total = sweep.source.content.store.steps
    marks, entries = landmarks(total), [entry for group in groups for entry in group]
    steps = marks if sweep.scouting else np.arange(total)
    errors = {name: np.zeros((len(entries), total)) for name in sweep.gauges}
    doubts = {name: Doubts.none(len(gauge.levels)) for name, gauge in sweep.gauges.items()}
    done = 0
    for group in groups:
        pieces = sweep.states([(entry, steps) for entry in group])
        for batch in [list(pieces)] if len(group) > 1 else ([states] for states in pieces):
            places = np.array([(done + index, step) for index, states in enumerate(batch) for step in states.steps])
            for name in sweep.gauges:
                found = _errors(sweep, name, batch, doubts[name].floors)
                for index, _ in places[~np.isfinite(found.estimates[-1])][:1]:
                    row = entries[index][0]
                    raise InputError(f"The function {name!r} is not finite on trajectory {row}. Check its formula.")
                errors[name][*places.T] = found.estimates[-1]
                doubts[name] = Doubts.merged([doubts[name], Doubts.of(places, found)])
        done += len(group)
    offers = {}
    for name, each in errors.items():
        worst = np.column_stack([a + each[:, a:b].argmax(axis=1) for a, b in pairwise([*marks, total])])
        left = doubts[name] if not sweep.scouting else doubts[name].settled()
        offers[name] = Offer(np.take_along_axis(each, worst, axis=1), worst.astype(np.int32), left)
    return offers


def _errors(sweep: Sweep, name: str, batch: list[States], floors: np.ndarray) -> Errors:
    gauge, values = sweep.gauges[name], [sweep.values(name, states) for states in batch]
    with np.errstate(invalid="ignore", over="ignore"):
        found = gauge.errors(values, floors)
        return gauge.in_double().errors(values, floors) if found.are_noise and not sweep.scouting else found


def settle(sweep: Sweep, job: tuple[str, Picks]) -> np.ndarray:
    """The largest error at each level among a few snapshots, in double precision."""
    name, picks = job
    values = [sweep.values(name, states) for states in sweep.states(picks)]
    return sweep.gauges[name].in_double().errors(values).estimates.max(axis=1)
