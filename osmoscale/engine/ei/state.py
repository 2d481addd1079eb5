"""How far one function's greedy has come, and what it does next. It is saved after each check."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from itertools import takewhile
from typing import Any, Self

import numpy as np

from osmoscale.engine.ei.check import Finding, Trial
from osmoscale.engine.ei.greedy import Picks
from osmoscale.engine.ei.peaks import in_worst_snapshots
from osmoscale.engine.ei.sketch import Sketch
from osmoscale.engine.storage.checks import digest

# What a check looks at, in the order in which a greedy passes through them. Only the last proves anything.
SOME_SNAPSHOTS, SOME_SITES, EVERYTHING = range(3)

ROUND_OFF = 1e-13
FIRST_SNAPSHOTS, FIRST_POINTS = 300, 1000
# Of the tolerance. Errors off the sketch are larger than on it, by a factor that only a check tells. So the greedy
# goes on to the last of these, a check measures the interpolant at each, and the shortest that passes is kept.
AIMS = 0.9, 0.65
NEAR = 5  # times the tolerance. Picks that miss by more were misled by their sketch; the others are kept and extended
# A sketch that has only the tail of a snapshot makes a huge basis vector of it. That costs the snapshots no accuracy,
# but magnifies all else. Such a vector is picked again, and so are the later ones.
TALLEST = 16


@dataclass
class State:
    """The sketch is `snapshots` by `points`, and the next check has this `scope`.

    When the greedy is done, `errors` are the absolute ones of the first `sizes` of its `picks`, and `norms` are
    those of its basis vectors.
    """

    key: str
    tolerance: float
    points_per_sweep: int | None
    scope: int
    snapshots: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=int))
    points: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=int))
    picks: Picks = field(default_factory=Picks.none)
    sweeps: int = 0
    failed: str = ""  # a digest of the last picks that failed a check of everything
    sizes: list[int] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    norms: list[float] = field(default_factory=list)

    @classmethod
    def first(cls, key: str, tolerance: float, points_per_sweep: int | None, sample: np.ndarray, size: int) -> Self:
        """With a random sketch; or, for a greedy that follows its checks point by point, with none."""
        if points_per_sweep:
            return cls(key, tolerance, points_per_sweep, EVERYTHING)
        random = np.random.default_rng(0)
        snapshots = random.choice(sample, min(len(sample), FIRST_SNAPSHOTS), replace=False)
        points = random.choice(size, min(size, FIRST_POINTS), replace=False)
        return cls(key, tolerance, None, SOME_SNAPSHOTS, np.sort(snapshots), np.sort(points))

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> Self:
        picks = Picks(*(saved.pop(f"picks.{name}") for name in Picks._fields))
        return cls(picks=picks, **saved)

    def saved(self) -> dict[str, Any]:
        content = {each.name: getattr(self, each.name) for each in fields(self) if each.name != "picks"}
        return content | {f"picks.{name}": value for name, value in zip(Picks._fields, self.picks)}

    @property
    def is_done(self) -> bool:
        return bool(self.sizes)

    @property
    def sketch(self) -> Sketch:
        limit = self.picks.size + (self.points_per_sweep or len(self.points))
        return Sketch(self.snapshots, self.points, self.picks, self._aims[-1], limit)

    @property
    def trial(self) -> Trial:
        """Of the present picks. A check of everything measures some shorter interpolants too."""
        sizes = {self.picks.size}
        if self.scope == EVERYTHING:
            sizes |= {*takewhile(lambda size: size < self.picks.size, _ladder())}
            for aim in self._aims:
                needed = np.flatnonzero(np.abs(self.picks.weights.diagonal()) > aim * self.picks.scale)
                sizes.add(1 + int(needed.max(initial=-1)))
        return Trial(self.picks, self.sizes or sorted(sizes), floor=self._aims[-1] * self.picks.scale)

    def note(self, finding: Finding, steps: int) -> None:
        """Take in what a check of the `trial` found: finish, or add its peaks to the sketch."""
        self.sweeps += 1
        stable = int(finding.summits["snapshot"][finding.summits["error"] > TALLEST].min(initial=self.picks.size))
        if self.scope == EVERYTHING:
            is_good = (finding.errors <= self._reachable * finding.errors[0]) & (np.array(self.trial.sizes) <= stable)
            failed, self.failed = self.failed, digest(self.picks.snapshots, self.picks.points)
            if is_good.any() or failed == self.failed:  # a greedy that changes nothing has only round-off left
                self._finish(finding, levels=1 + int(np.argmax([*is_good[:-1], True])))
                return

        before = len(self.snapshots) + len(self.points)
        self.snapshots = np.union1d(self.snapshots, in_worst_snapshots(finding.peaks, steps)["snapshot"])
        self.points = np.unique(np.concatenate([self.points, finding.peaks["point"], finding.summits["point"]]))
        has_grown = len(self.snapshots) + len(self.points) > before
        is_near = finding.errors[-1] <= NEAR * self._reachable * self.picks.scale
        self.picks = self.picks.first(stable)
        if self.scope != SOME_SNAPSHOTS:
            self.scope = EVERYTHING
        elif has_grown and not is_near:
            self.picks = Picks.none()
        else:  # where samples kept bringing news, the snapshots that none had will too
            self.scope = SOME_SITES if self.sweeps > 2 else EVERYTHING

    @property
    def next_check(self) -> tuple[int, int]:
        """Its scope, and the seed of its sample. States that agree in it can be checked together."""
        return self.scope, 1 + self.sweeps if self.scope == SOME_SNAPSHOTS else 0

    def agrees_with(self, finding: Finding) -> bool:
        """Whether a finished greedy has found these errors, with this basis."""
        has_errors = np.allclose(finding.errors, self.errors, rtol=1e-6, atol=ROUND_OFF * self.errors[0])
        return has_errors and np.allclose(np.sqrt(finding.squares), self.norms, rtol=1e-6)

    def _finish(self, finding: Finding, levels: int) -> None:
        self.sizes = self.trial.sizes[:levels]
        self.errors = finding.errors[:levels].tolist()
        self.norms = np.sqrt(np.atleast_1d(finding.squares))[: self.sizes[-1]].tolist()
        self.picks = self.picks.first(self.sizes[-1])

    @property
    def _reachable(self) -> float:
        return max(self.tolerance, ROUND_OFF)

    @property
    def _aims(self) -> list[float]:
        """For the greedy, relative to the largest value."""
        return [self._reachable] if self.points_per_sweep else [aim * self._reachable for aim in AIMS]


def _ladder() -> Iterator[int]:
    """The sizes that truncation can choose from. Each costs a pass over all residuals, so they thin out."""
    yield from (0, 8, 18, 26, 35, 46)
    size = 60
    while True:
        yield size
        size = round(1.4 * size)
