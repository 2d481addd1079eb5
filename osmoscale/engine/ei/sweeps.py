"""The workers' side of the EI greedy. Function values are recomputed from the store, and never kept."""

import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from osmoscale.engine.ei import greedy
from osmoscale.engine.ei.greedy import StoredBasis
from osmoscale.engine.storage.checks import digest
from osmoscale.engine.storage.store import Store
from osmoscale.engine.storage.trajectory import Entry, States, Trajectory
from osmoscale.errors import InputError

Function = Callable[[States], np.ndarray]


@dataclass(frozen=True)
class Sweep:
    """`block` steps are evaluated at once. A `scouting` sweep looks at the landmark steps alone."""

    store: Store
    functions: Mapping[str, Function]
    bases: Mapping[str, StoredBasis]
    levels: Mapping[str, list[int]]
    block: int
    scouting: bool


@dataclass(frozen=True)
class Extension:
    """`pool` lists trajectories, each with some of its steps. The longer basis is stored under `prefix`."""

    name: str
    pool: list[tuple[Entry, np.ndarray]]
    target: float
    limit: int
    prefix: str

    @property
    def snapshots(self) -> int:
        return sum(len(steps) for _, steps in self.pool)


def landmarks(steps: int) -> np.ndarray:
    """Time steps in geometric spacing, because solutions tend to change fastest at the start."""
    return np.unique(np.geomspace(1, steps, 16).round().astype(int)) - 1


def evaluate(name: str, function: Function, states: States, size: int | None = None) -> np.ndarray:
    values = np.asarray(function(states))
    count = len(states.steps)
    if values.ndim < 1 or len(values) != count or not values.size or values.dtype.kind not in "fiub":
        raise InputError(
            f"The function {name!r} returned {values.dtype} of shape {values.shape} for {count} steps. "
            "It must return real values, one row per step."
        )
    if size not in (None, values.size // count):
        raise InputError(f"The function {name!r} returned {size} and then {values.size // count} values per step.")
    return values.reshape(count, -1)


def probe(context: tuple[Store, Mapping[str, Function]], entry: Entry) -> dict[str, tuple[int, str]]:
    """Each function's size, and a digest of some of its values by which a changed function shows."""
    store, functions = context
    states = States(Trajectory(store, *entry), np.unique([0, store.steps // 2, store.steps - 1]))
    values = ((name, evaluate(name, function, states)) for name, function in functions.items())
    return {name: (block.shape[1], digest(block)) for name, block in values}


def measure(sweep: Sweep, entry: Entry) -> dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each function: the worst error from each landmark to the next, its step, and the levels' errors."""
    trajectory, marks = Trajectory(sweep.store, *entry), landmarks(sweep.store.steps)
    steps = marks if sweep.scouting else np.arange(sweep.store.steps)
    errors = {name: np.zeros(sweep.store.steps) for name in sweep.bases}
    levels = {name: np.zeros(len(sweep.levels[name])) for name in sweep.bases}
    for states in _in_blocks(trajectory, steps, sweep.block):
        for name, basis in sweep.bases.items():
            values = evaluate(name, sweep.functions[name], states, basis.size)
            errors[name][states.steps], largest = greedy.errors(basis, values, sweep.levels[name])
            levels[name] = np.maximum(levels[name], largest)
            del values
    offers = {}
    for name, each in errors.items():
        if not np.isfinite(each).all():
            raise InputError(f"The function {name!r} is not finite on trajectory {trajectory.row}. Check its formula.")
        worst = np.array([a + each[a:b].argmax() for a, b in pairwise([*marks, len(each)])])
        offers[name] = each[worst], worst, levels[name]
    return offers


def extend(sweep: Sweep, job: Extension) -> StoredBasis:
    basis = sweep.bases[job.name]
    pool, filled = np.empty((job.snapshots, basis.size)), 0
    for entry, steps in job.pool:
        for states in _in_blocks(Trajectory(sweep.store, *entry), steps, sweep.block):
            for values in evaluate(job.name, sweep.functions[job.name], states, basis.size):
                pool[filled] = values
                filled += 1
    vectors, points = greedy.extend(basis, pool, job.target, job.limit)
    del pool
    # A name of its own, because a task that runs twice need not give the same bits twice.
    return basis.extended(f"{job.prefix}/{uuid.uuid4().hex}", vectors, points)


def _in_blocks(trajectory: Trajectory, steps: np.ndarray, block: int) -> Iterator[States]:
    for part in np.array_split(steps, -(-len(steps) // block)):
        yield States(trajectory, part)
