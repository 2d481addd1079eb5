"""Lengthening a basis on the workers: several tasks prepare the pool's residuals, and one runs the greedy on them.

Objects get names of their own, because a task that runs twice need not give the same bits twice.
"""

import uuid
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from osmoscale.engine.ei import greedy
from osmoscale.engine.ei.basis import StoredBasis
from osmoscale.engine.ei.sweeps import Sweep
from osmoscale.engine.storage.checkpoints import get_noted, put_noted
from osmoscale.engine.storage.objects import Patience
from osmoscale.engine.storage.trajectory import Entry

PART_TRAJECTORIES = 32


@dataclass(frozen=True)
class Extension:
    """At most `limit` points that bring a pool of `size` snapshots within `target`. It stores under `prefix`."""

    size: int
    target: float
    limit: int
    prefix: str

    @property
    def dtype(self) -> type:
        return np.float32 if self.limit > 1 else np.float64


Part = list[tuple[Entry, dict[str, np.ndarray]]]  # trajectories, each with the steps that some pools take from it


def parts_of(
    pools: Mapping[str, np.ndarray], sizes: Mapping[str, int], entries: list[Entry], most: float
) -> list[Part]:
    """The `pools` by trajectory, so that each is read once. A part's values take about `most` bytes."""
    wanted: dict[int, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for name, places in pools.items():
        for index, step in places.tolist():
            wanted[index][name].append(step)
    parts: list[Part] = []
    filled = 0
    for index, steps in sorted(wanted.items()):
        if not parts or filled >= most or len(parts[-1]) == PART_TRAJECTORIES:
            parts.append([])
            filled = 0
        parts[-1].append((entries[index], {name: np.array(each) for name, each in steps.items()}))
        filled += sum(8 * sizes[name] * len(each) for name, each in steps.items())
    return parts


def prepare(context: tuple[Sweep, dict[str, Extension]], part: Part) -> dict[str, str]:
    """Store each pool's residuals in this part, and return their keys."""
    sweep, extensions = context
    values: dict[str, list[np.ndarray]] = defaultdict(list)
    keys = {}
    for entry, wanted in part:
        trajectory = sweep.trajectory(entry)
        for name, steps in wanted.items():
            values[name] += [sweep.values(name, states) for states in sweep.blocks(trajectory, steps)]
    for name in list(values):
        basis, extension = sweep.gauges[name].basis, extensions[name]
        residuals = greedy.residuals(basis, values.pop(name), extension.target, extension.dtype)
        keys[name] = f"{extension.prefix}/{uuid.uuid4().hex}"
        put_noted(basis.vectors.objects, keys[name], residuals, durable=False)
    return keys


def extend(_: None, job: tuple[Extension, StoredBasis, list[str]]) -> StoredBasis:
    extension, basis, keys = job
    objects, filled = basis.vectors.objects, 0
    pool: np.ndarray = np.empty((extension.size, basis.size), extension.dtype)
    for key in keys:
        part, _note = Patience(objects)(get_noted, objects, key)
        pool[filled : filled + len(part)] = part
        filled += len(part)
    vectors, points = greedy.extend(pool, 1.0, extension.limit)
    del pool
    return basis.extended(f"{extension.prefix}/{uuid.uuid4().hex}", vectors, points)
