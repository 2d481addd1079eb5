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
    """Both ascending. Its greedy stops at `tolerance` of the largest value, or after `limit` picks."""

    snapshots: np.ndarray
    points: np.ndarray
    kept: Picks
    tolerance: float
    limit: int


def pick(session: Session, broadcast: Broadcast, sketches: Mapping[str, Sketch], scratch: str) -> dict[str, Picks]:
    """Some tasks evaluate the sketches into the store, and then one for each runs its greedy."""
    work = _Work(broadcast, sketches)
    snapshots = np.unique(np.concatenate([sketch.snapshots for sketch in sketches.values()]))
    token = uuid.uuid4().hex
    batches = [(f"{scratch}/{token}-{at}", snapshots[at : at + BATCH]) for at in range(0, len(snapshots), BATCH)]
    stored = list(session.map(_evaluate, work, batches, batch=len(batches)))

    names = sorted(sketches, key=lambda name: -len(sketches[name].snapshots) * len(sketches[name].points))
    jobs = [(name, [keys[name] for keys in stored if name in keys]) for name in names]
    return dict(zip(names, session.map(_pick, work, jobs), strict=True))


@dataclass(frozen=True)
class _Work:
    broadcast: Broadcast
    sketches: Mapping[str, Sketch]

    @cached_property
    def families(self) -> list[tuple[AtPoints, np.ndarray]]:
        """Each at the points of its sketches, with the snapshots that any of them has."""
        source: Source = self.broadcast.content
        families = []
        for index, own in source.by_family(self.sketches).items():
            at = AtPoints(source.families[index], {name: sketch.points for name, sketch in own.items()})
            families.append((at, np.concatenate([sketch.snapshots for sketch in own.values()])))
        return families


def _evaluate(work: _Work, job: tuple[str, np.ndarray]) -> dict[str, str]:
    """Store each sketch's rows for a batch of snapshots, and return their keys."""
    source, (prefix, batch) = work.broadcast.content, job
    wanted = [(at, np.intersect1d(snapshots, batch)) for at, snapshots in work.families]
    wanted = [(at, snapshots) for at, snapshots in wanted if len(snapshots)]
    inputs = read_inputs(source.selection, [(at.part, snapshots) for at, snapshots in wanted])
    keys = {}
    for (at, snapshots), own in zip(wanted, inputs):
        for name, values in at.values(own).items():
            is_own = np.isin(snapshots, work.sketches[name].snapshots)
            if is_own.any():
                rows = values.T[is_own]
                refuse_unless_finite(name, source.selection, snapshots[is_own], np.abs(rows).max(axis=1))
                keys[name] = f"{prefix}-{name}"
                checkpoints.save(source.objects, keys[name], {"rows": rows}, durable=False)
    return keys


def _pick(work: _Work, job: tuple[str, list[str]]) -> Picks:
    name, keys = job
    values = np.vstack([checkpoints.load(work.broadcast.content.objects, key)["rows"] for key in keys])
    return greedy(values, *work.sketches[name])
