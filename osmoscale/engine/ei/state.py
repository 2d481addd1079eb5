"""How far one function's greedy has come, and what it does next."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from itertools import takewhile

import numpy as np

from osmoscale.engine.ei.basis import StoredBasis
from osmoscale.engine.storage.checkpoints import WideMatrix
from osmoscale.engine.storage.checks import get_sealed, put_sealed
from osmoscale.engine.storage.objects import Objects, find, prune
from osmoscale.errors import DamageError

ROUND_OFF = 1e-13
OVERSHOOT = 0.9  # of the tolerance, for the pool, so that its neighbours end up within tolerance too
UNSCOUTED = 0.85  # of the tolerance, for the steps that scouts see: the others may be worse, and a failed proof is dear
SCOUT_ABOVE = 2  # times the tolerance; closer than this, the next sweep may well be the proof


@dataclass
class State:
    """`measured` pairs sizes with absolute errors. `file` and `checksums` are those of the stored basis."""

    key: str
    size: int
    scouting: bool
    file: str = ""
    checksums: list[int] = field(default_factory=list)
    points: list[int] = field(default_factory=list)
    measured: list[tuple[int, float]] = field(default_factory=list)
    scale: float = 0.0
    sweeps: int = 0
    done: bool = False

    def levels(self) -> list[int]:
        """The sizes to measure: some shorter bases, and the whole one.

        A second full sweep measures them again, since without those stops its margins would hide the errors.
        """
        if self.done:
            return [size for size, _ in self.measured]
        shorter = [] if self.scouting else takewhile(lambda size: size < len(self.points), _ladder())
        return [*shorter, len(self.points)]

    def is_far_from(self, tolerance: float) -> bool:
        """Whether the next extension will stop well short of it."""
        return self.scouting and 0.1 ** (self.sweeps + 2) > 5 * tolerance

    def note(self, errors: np.ndarray, tolerance: float) -> float | None:
        """Take in the errors at `levels()`. Returns the error to which the pool is to be brought, if there is work."""
        worst, found = float(errors[-1]), dict(zip(self.levels(), errors.tolist()))
        self.sweeps += 1
        self.scale = found.get(0, self.scale)
        allowed = max(tolerance, ROUND_OFF) * self.scale
        if self.scouting:
            self.scouting = worst > SCOUT_ABOVE * allowed
            allowed *= UNSCOUTED
        else:
            self.measured = sorted({**dict(self.measured), **found}.items())
            self.done = worst <= allowed
        # A pool speaks for the whole set only so far below the error at which it was chosen. Going a
        # decade a sweep catches what it missed early, and keeps the shorter bases good for truncation.
        decade = min(worst / 3, OVERSHOOT * self.scale * 0.1 ** (self.sweeps + 1))
        return None if worst <= allowed else max(OVERSHOOT * allowed, worst / 100, decade)

    def agrees_with(self, errors: np.ndarray) -> bool:
        """Whether a finished greedy has found these errors at its `levels()`."""
        return np.allclose(errors, [error for _, error in self.measured], rtol=1e-6, atol=ROUND_OFF * self.scale)

    def basis(self, objects: Objects, prefix: str) -> StoredBasis:
        vectors = WideMatrix(objects, f"{prefix}/{self.file}", len(self.points), self.size, self.checksums)
        return StoredBasis(vectors, np.array(self.points, dtype=np.intp))

    def adopt(self, basis: StoredBasis) -> None:
        self.file, self.checksums = basis.vectors.key.rpartition("/")[2], basis.vectors.checksums
        self.points = basis.points.tolist()

    def save(self, objects: Objects, prefix: str) -> None:
        put_sealed(objects, f"{prefix}/state.json", asdict(self))
        prune(objects, prefix, {"state.json", self.file})


def _ladder() -> Iterator[int]:
    """The sizes that truncation can choose from. Each costs a pass over all residuals, so they thin out."""
    yield from (0, 8, 18, 26, 35, 46)
    size = 60
    while True:
        yield size
        size = round(1.4 * size)


def resume(objects: Objects, job: tuple[str, State]) -> State:
    """The saved state under a prefix, if it has the fresh one's key and its basis is whole."""
    prefix, fresh = job
    saved = find(objects, f"{prefix}/state.json", get_sealed)
    if saved.get("key") == fresh.key:
        with suppress(DamageError):
            _ = (state := State(**saved)).basis(objects, prefix).matrix
            return state
    return fresh
