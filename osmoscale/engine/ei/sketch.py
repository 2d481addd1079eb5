"""The sketch of a function: its values for some snapshots at some points, on which the greedy runs."""

import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from osmoscale.engine.ei.functions import AtPoints, Source, read_inputs, refuse_unless_finite
from osmoscale.engine.ei.greedy import Picks, greedy
from osmoscale.engine.execution.broadcast import Broadcast
from osmoscale.engine.execution.session import Session
from osmoscale.engine.storage import checkpoints

BATCH = 64  # snapshots that a task evaluates at once


class Sketch(NamedTuple):
    """Where one function is sampled, and what its `greedy` is to do there."""

    snapshots: np.ndarray  # ascending
    points: np.ndarray  # ascending
    kept: Picks  # which it begins with
    tolerance: float  # relative to the largest value
    max_picks: int

    @property
    def size(self) -> int:
        """The number of its values."""
        return len(self.snapshots) * len(self.points)


def pick(session: Session, broadcast: Broadcast, sketches: Mapping[str, Sketch], scratch: str) -> dict[str, Picks]:
    """Return the greedy's picks on each function's sketch.

    Some tasks evaluate the sketches into the store, under `scratch`, and then one for each runs its greedy.
    `broadcast` holds the `Source`.
    """
    context = _SketchContext(broadcast, sketches)
    snapshots = np.unique(np.concatenate([sketch.snapshots for sketch in sketches.values()]))
    prefix = f"{scratch}/{uuid.uuid4().hex}"
    batches = [(f"{prefix}-{start}", snapshots[start : start + BATCH]) for start in range(0, len(snapshots), BATCH)]
    keys_of_batches = list(session.map(_evaluate, context, batches, batch=len(batches)))

    largest_first = sorted(sketches, key=lambda name: -sketches[name].size)
    jobs = [(name, [keys[name] for keys in keys_of_batches if name in keys]) for name in largest_first]
    return dict(zip(largest_first, session.map(_pick, context, jobs), strict=True))


@dataclass(frozen=True)
class _SketchContext:
    """What the tasks of `pick` share."""

    broadcast: Broadcast
    sketches: Mapping[str, Sketch]

    @property
    def source(self) -> Source:
        """The snapshots and the functions."""
        return self.broadcast.content

    @cached_property
    def families(self) -> list[tuple[AtPoints, np.ndarray]]:
        """Each family at the points of its sketches, with the snapshots that any of them has."""
        families = []
        for index, sketches in self.source.by_family(self.sketches).items():
            points = {name: sketch.points for name, sketch in sketches.items()}
            snapshots = np.concatenate([sketch.snapshots for sketch in sketches.values()])
            families.append((AtPoints(self.source.families[index], points), snapshots))
        return families


def _evaluate(context: _SketchContext, job: tuple[str, np.ndarray]) -> dict[str, str]:
    """A task: store each sketch's rows for a batch of snapshots under a prefix, and return their keys."""
    prefix, batch = job
    source = context.source

    wanted = []
    for at_points, snapshots in context.families:
        in_batch = np.intersect1d(snapshots, batch)
        if len(in_batch):
            wanted.append((at_points, in_batch))
    all_inputs = read_inputs(source.selection, [(at_points.part, snapshots) for at_points, snapshots in wanted])

    keys = {}
    for (at_points, snapshots), inputs in zip(wanted, all_inputs):
        for name, values in at_points.values(inputs).items():
            is_in_sketch = np.isin(snapshots, context.sketches[name].snapshots)
            if is_in_sketch.any():
                rows = values.T[is_in_sketch]
                refuse_unless_finite(name, source.selection, snapshots[is_in_sketch], np.abs(rows).max(axis=1))
                keys[name] = f"{prefix}-{name}"
                checkpoints.save(source.objects, keys[name], {"rows": rows}, durable=False)
    return keys


def _pick(context: _SketchContext, job: tuple[str, list[str]]) -> Picks:
    """A task: load the rows of one function's sketch from their keys, and run its greedy."""
    name, keys = job
    sketch = context.sketches[name]
    values = np.vstack([checkpoints.load(context.source.objects, key)["rows"] for key in keys])
    return greedy(values, sketch.snapshots, sketch.points, sketch.kept, sketch.tolerance, sketch.max_picks)
