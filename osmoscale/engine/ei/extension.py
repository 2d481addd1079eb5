"""Lengthening a basis on the workers: several tasks prepare the pool's residuals, and one runs the greedy on them.

Objects get names of their own, because a task that runs twice need not give the same bits twice.
"""

import uuid
from dataclasses import dataclass

import numpy as np

from osmoscale.engine.ei import greedy
from osmoscale.engine.ei.basis import StoredBasis
from osmoscale.engine.ei.sweeps import Picks, Sweep
from osmoscale.engine.storage.checkpoints import get_noted, put_noted
from osmoscale.engine.storage.objects import Patience


@dataclass(frozen=True)
class Extension:
    """At most `limit` points that bring a pool of `size` snapshots within `target`. It stores under `prefix`."""

    name: str
    size: int
    target: float
    limit: int
    prefix: str

    @property
    def dtype(self) -> type:
        return np.float32 if self.limit > 1 else np.float64


def prepare(sweep: Sweep, job: tuple[Extension, Picks]) -> str:
    """Store the residuals of a part of the pool, and return their key."""
    extension, picks = job
    basis, key = sweep.gauges[extension.name].basis, f"{extension.prefix}/{uuid.uuid4().hex}"
    residuals = greedy.residuals(basis, sweep.gathered(extension.name, picks), extension.target, extension.dtype)
    put_noted(basis.vectors.objects, key, residuals, durable=False)
    return key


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
