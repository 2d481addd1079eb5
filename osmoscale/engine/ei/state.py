"""How far one function's greedy has come, and what it does next. It is saved after each check."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from itertools import takewhile
from typing import Any, NamedTuple, Self

import numpy as np

from osmoscale.engine.ei.findings import Finding, Trial
from osmoscale.engine.ei.greedy import Picks
from osmoscale.engine.ei.peaks import in_worst_snapshots
from osmoscale.engine.ei.sketch import Sketch
from osmoscale.engine.storage.integrity import digest

# The scopes of a check, in the order in which a greedy passes through them. Only the last proves anything.
SOME_SNAPSHOTS = 0
SOME_SITES = 1
EVERYTHING = 2

# The size of the first sketch.
FIRST_SNAPSHOTS = 300
FIRST_POINTS = 1000

# Of the tolerance. Errors off the sketch are larger than on it, by a factor that only a check tells. So the greedy
# goes on to the last of these, a check measures the interpolant at each, and the shortest that passes is kept.
AIMS = 0.9, 0.65
NEAR = 5  # times the tolerance. Picks that miss by more were misled by their sketch; the others are kept and extended
FEW_CHECKS = 2  # of some snapshots. A greedy that needs more gets a check of some sites too

# A sketch that has only the tail of a snapshot makes a huge basis vector of it. That costs the snapshots no accuracy,
# but magnifies all else. A vector that exceeds this is picked again, and so are the later ones.
TALLEST = 16

ROUND_OFF = 1e-13  # of the largest value: the least error that a greedy tries for
AGREEMENT = 1e-6  # relative: how well a new check must repeat the errors and norms of a saved one


class NextCheck(NamedTuple):
    """What a check looks at. States that agree in it can be checked together; the least goes first."""

    scope: int
    seed: int  # of the sample, if the scope is SOME_SNAPSHOTS


@dataclass
class State:
    """The progress of one function's greedy. The fields are the keys of its checkpoint.

    Attributes:
        key: A digest of all that the result depends on. A checkpoint with another key is not used.
        tolerance: Relative to the function's largest value.
        points_per_sweep: The most points to add between two checks; None for no limit.
        scope: What the next check looks at.
        snapshots, points: The rows and columns of the sketch, ascending.
        picks: The interpolant so far.
        sweeps: The number of checks so far.
        failed: A digest of the picks at the last check of everything, which failed unless the greedy is done.
        sizes, errors: Once it is done, the absolute errors of the interpolants with the first `sizes` of the picks.
        norms: Once it is done, those of the basis vectors.
    """

    key: str
    tolerance: float
    points_per_sweep: int | None
    scope: int
    snapshots: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=int))
    points: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=int))
    picks: Picks = field(default_factory=Picks.none)
    sweeps: int = 0
    failed: str = ""
    sizes: list[int] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    norms: list[float] = field(default_factory=list)

    @classmethod
    def first(cls, key: str, tolerance: float, points_per_sweep: int | None, sample: np.ndarray, size: int) -> Self:
        """Start a greedy, with a random sketch from a `sample` of the snapshots and the function's `size` points.

        One with `points_per_sweep` follows its checks point by point, and so starts with no sketch.
        """
        if points_per_sweep:
            return cls(key, tolerance, points_per_sweep, EVERYTHING)
        random = np.random.default_rng(0)
        snapshots = random.choice(sample, min(len(sample), FIRST_SNAPSHOTS), replace=False)
        points = random.choice(size, min(size, FIRST_POINTS), replace=False)
        return cls(key, tolerance, None, SOME_SNAPSHOTS, np.sort(snapshots), np.sort(points))

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> Self:
        """Return the state whose checkpoint has this content. It takes the picks out of `saved`."""
        picks = Picks._make(saved.pop(f"picks.{name}") for name in Picks._fields)
        return cls(picks=picks, **saved)

    def saved(self) -> dict[str, Any]:
        """Return the content of its checkpoint."""
        content = {member.name: getattr(self, member.name) for member in fields(self) if member.name != "picks"}
        return content | {f"picks.{name}": value for name, value in self.picks._asdict().items()}

    @property
    def is_done(self) -> bool:
        """Whether the picks are final: they have passed a check of everything, or only round-off is left."""
        return bool(self.sizes)

    @property
    def sketch(self) -> Sketch:
        """What the next run of the greedy works on."""
        max_new_picks = self.points_per_sweep if self.points_per_sweep else len(self.points)
        return Sketch(self.snapshots, self.points, self.picks, self._aims[-1], self.picks.size + max_new_picks)

    @property
    def trial(self) -> Trial:
        """What the next check is to measure of the present picks."""
        return Trial(self.picks, self._sizes_to_measure(), floor=self._aims[-1] * self.picks.scale)

    @property
    def next_check(self) -> NextCheck:
        """What the next check looks at. Each check of some snapshots gets a new sample."""
        seed = 1 + self.sweeps if self.scope == SOME_SNAPSHOTS else 0
        return NextCheck(self.scope, seed)

    def update(self, finding: Finding, steps: int) -> None:
        """Take in what a check of the `trial` has found: finish, or add its peaks to the sketch and go on.

        `steps` is the length of a trajectory.
        """
        self.sweeps += 1
        stable_size = self._stable_size(finding)
        if self.scope == EVERYTHING:
            self._finish_if_possible(finding, stable_size)
            if self.is_done:
                return

        has_grown = self._grow_sketch(finding, steps)
        is_near = finding.errors[-1] <= NEAR * self._reachable_tolerance * self.picks.scale
        self.picks = self.picks.first(stable_size)
        if self.scope != SOME_SNAPSHOTS:
            self.scope = EVERYTHING
        elif has_grown and not is_near:  # start again on the larger sketch
            self.picks = Picks.none()
        elif self.sweeps > FEW_CHECKS:  # where samples kept bringing news, the snapshots that none had will too
            self.scope = SOME_SITES
        else:
            self.scope = EVERYTHING

    def agrees_with(self, finding: Finding) -> bool:
        """Return whether a new check of a finished greedy has found the saved errors, and the saved norms."""
        has_errors = np.allclose(finding.errors, self.errors, rtol=AGREEMENT, atol=ROUND_OFF * self.errors[0])
        return has_errors and np.allclose(np.sqrt(finding.squared_norms), self.norms, rtol=AGREEMENT)

    def _sizes_to_measure(self) -> list[int]:
        """Return the ascending sizes for the next check. A check of everything measures shorter interpolants too."""
        if self.is_done:
            return self.sizes

        sizes = {self.picks.size}
        if self.scope == EVERYTHING:
            sizes.update(takewhile(lambda size: size < self.picks.size, _ladder()))
            errors_on_sketch = np.abs(self.picks.weights.diagonal())  # before each pick
            for aim in self._aims:
                needed = np.flatnonzero(errors_on_sketch > aim * self.picks.scale)
                sizes.add(1 + int(needed.max(initial=-1)))
        return sorted(sizes)

    def _stable_size(self, finding: Finding) -> int:
        """Return the number of picks before the first whose basis vector exceeds `TALLEST`."""
        too_tall = finding.basis_peaks["snapshot"][finding.basis_peaks["error"] > TALLEST]
        return int(too_tall.min(initial=self.picks.size))

    def _finish_if_possible(self, finding: Finding, stable_size: int) -> None:
        """After a check of everything, finish with the shortest interpolant that passed; or with all, if stuck."""
        sizes = self._sizes_to_measure()
        largest_value = finding.errors[0]  # which is the error of no points at all
        is_accurate = finding.errors <= self._reachable_tolerance * largest_value
        passed = np.flatnonzero(is_accurate & (np.array(sizes) <= stable_size))

        picks_digest = digest(self.picks.snapshots, self.picks.points)
        is_stuck = picks_digest == self.failed  # a greedy that changes nothing has only round-off left
        self.failed = picks_digest

        if len(passed):
            self._finish(finding, sizes[: passed[0] + 1])
        elif is_stuck:
            self._finish(finding, sizes)

    def _finish(self, finding: Finding, sizes: list[int]) -> None:
        """Cut the picks to the last of the `sizes`, which are the first ones measured, and keep what was found."""
        self.sizes = sizes
        self.errors = finding.errors[: len(sizes)].tolist()
        self.norms = np.sqrt(np.atleast_1d(finding.squared_norms))[: sizes[-1]].tolist()
        self.picks = self.picks.first(sizes[-1])

    def _grow_sketch(self, finding: Finding, steps: int) -> bool:
        """Add the worst snapshots and the points of all peaks to the sketch, and return whether any was new."""
        count_before = len(self.snapshots) + len(self.points)
        self.snapshots = np.union1d(self.snapshots, in_worst_snapshots(finding.peaks, steps)["snapshot"])
        self.points = np.unique(np.concatenate([self.points, finding.peaks["point"], finding.basis_peaks["point"]]))
        return len(self.snapshots) + len(self.points) > count_before

    @property
    def _reachable_tolerance(self) -> float:
        """The tolerance, or round-off if that is more."""
        return max(self.tolerance, ROUND_OFF)

    @property
    def _aims(self) -> list[float]:
        """The errors that the greedy aims at on its sketch, relative to the largest value. The last is the least."""
        if self.points_per_sweep:
            return [self._reachable_tolerance]
        return [aim * self._reachable_tolerance for aim in AIMS]


def _ladder() -> Iterator[int]:
    """Yield the sizes that truncation can choose from. Each costs a pass over all residuals, so they thin out."""
    yield from (0, 8, 18, 26, 35, 46)
    size = 60
    while True:
        yield size
        size = round(1.4 * size)
