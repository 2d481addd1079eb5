"""Training to a requested error: rounds that add either trajectories or basis vectors, whichever is lacking."""

from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from osmoscale import engine
from osmoscale.engine.internal import ReadRetry, SnapshotGenerator
from osmoscale.engine.storage import checkpoints
from osmoscale.errors import DamageError, InputError
from osmoscale.online import storage
from osmoscale.online.reduced import Rom
from osmoscale.training.adaptive.candidates import worst_candidates
from osmoscale.training.campaign import TARGET_TO_POD, Campaign
from osmoscale.training.osmosis import OsmosisModel
from osmoscale.training.reduction.assembly import reduce
from osmoscale.training.summary import ROUND_ERRORS
from osmoscale.training.validation.comparison import largest_errors
from osmoscale.training.validation.points import random_parameters
from osmoscale.training.validation.unseen import Unseen

VERSION = 1  # of the saved rounds
ROUNDS, BEST = "checkpoints/adaptive/rounds.json", "checkpoints/adaptive/best.npz"
MIN_BATCH = 4
MIN_CHECK = 30  # unseen parameters behind the claim that the target is met
MARGIN = 0.8  # of the target: for the ROM at its own training parameters
EI_TO_POD = 3
UNSTABLE = 1000  # times the POD tolerance: a training error that no lack of modes explains


@dataclass
class _State:
    """What the next round starts from. It is saved after each one."""

    key: str
    points: list[list[float]]
    pod_tolerance: float
    ei_tolerance: float
    ready: bool = False
    failed_checks: int = 0
    best: float | None = None
    history: list[dict[str, Any]] = field(default_factory=list)


@dataclass(frozen=True)
class Outcome:
    """The large ROM, what it was trained on, where it is to be validated, and the summary's entry "adaptive"."""

    rom: Rom
    snapshots: engine.Snapshots
    unseen: np.ndarray
    account: dict[str, Any] | None


def train_to_target(
    session: engine.Session, campaign: Campaign, generator: SnapshotGenerator, unseen: Unseen, *, skip_failed: bool
) -> Outcome:
    return _Rounds(session, campaign, generator, unseen, skip_failed).run()


class _Rounds:
    def __init__(
        self,
        session: engine.Session,
        campaign: Campaign,
        generator: SnapshotGenerator,
        unseen: Unseen,
        skip_failed: bool,
    ) -> None:
        self.session, self.campaign, self.skip_failed = session, campaign, skip_failed
        self.generator, self.unseen, config = generator, unseen, campaign.config
        self.target, self.budget = config.reduction.target_error or 0.0, config.training.max_trajectories
        settings, space = OsmosisModel(campaign.problem).settings, config.space
        key = checkpoints.digest(
            VERSION, settings, space.ranges, campaign.table, self.target, config.training.seed, *space.logarithmic
        )
        saved = checkpoints.find(session.objects, ROUNDS)
        tolerance = max(campaign.least_tolerance, self.target / TARGET_TO_POD)
        if saved.get("key") == key and len(saved["points"]) <= self.budget:
            self.state = _State(**saved)
        else:
            self.state = _State(key, campaign.table.tolist(), tolerance, EI_TO_POD * tolerance)
        self.solved = 0

    def run(self) -> Outcome:
        state = self.state
        while True:
            entry: dict[str, Any] = {"pod_tolerance": state.pod_tolerance, "ei_tolerance": state.ei_tolerance}
            result = self._round(entry)
            state.history.append(entry | {"solves": len(state.points)})
            self.session.say(f"Round {len(state.history)}: {_describe(state.history[-1])}")
            if result:
                break
            checkpoints.save(self.session.objects, ROUNDS, asdict(state))
        snapshots = replace(self.snapshots, solved=self.solved, reused=len(self.snapshots) - self.solved)
        account = {"target_error": self.target, "reached": entry["lacks"] is None, "rounds": state.history}
        return Outcome(result, snapshots, self.checked_at, account)

    def _round(self, entry: dict[str, Any]) -> Rom | None:
        """Fill in `entry` and prepare the next round; or return the final ROM."""
        state = self.state
        self._solve()
        rom = reduce(self.session, self.campaign, self.snapshots, state.pod_tolerance, state.ei_tolerance)
        allowed, room = MARGIN**state.failed_checks * self.target, self.budget - len(state.points)
        trained = float(self._errors(rom).max())
        entry.update(training_error=_finite(trained), lacks="basis")
        # A ROM that misses the trajectories it was built from would gain nothing from more of them.
        if trained > MARGIN * allowed and self._tighten(trained):
            return None
        stuck = not room or trained > self.target
        if state.ready or stuck:
            final, error = self._best_of(rom) if stuck else self._check(rom)
            entry.update(unseen_error=_finite(error), lacks="basis" if room else "data")
            if error <= self.target:
                entry["lacks"] = None
            if stuck or not entry["lacks"]:
                return final
            state.failed_checks += 1

        with self.session.stage("steering"):
            size, known = min(room, max(MIN_BATCH, self.session.workers)), len(self.snapshots)
            seed = 1000 * self.campaign.config.training.seed + len(state.history)
            inside, outside = worst_candidates(self.session, rom, np.array(state.points), size, seed)
        state.points += [*inside.tolist(), *outside.tolist()]
        self._solve()
        errors = self._errors(rom, first=known)
        worst = float(errors[: len(inside)].max(initial=trained))
        entry.update(steering_error=_finite(worst), extreme_error=_finite(errors.max(initial=worst)), lacks="data")
        # The check waits for the next ROM, which these solves improve further.
        state.ready = worst <= allowed
        if worst < (state.best or np.inf):
            self.session.objects.put(BEST, [storage.to_bytes(rom)])
            state.best = worst
        return None

    def _solve(self) -> None:
        self.snapshots = self.generator.fill(np.array(self.state.points), skip_failed=self.skip_failed)
        self.solved += self.snapshots.solved

    def _errors(self, rom: Rom, first: int = 0) -> np.ndarray:
        """The larger of the two errors on each training trajectory from `first` on."""
        indices = np.arange(first, len(self.snapshots))
        with self.session.stage("steering"):
            return largest_errors(self.session, lambda: rom, self.snapshots, indices).max(axis=1)

    def _tighten(self, error: float) -> bool:
        """Lower a tolerance, if one is left to lower. More modes would make an unstable interpolant worse."""
        state = self.state
        if error > UNSTABLE * state.pod_tolerance and state.ei_tolerance > state.pod_tolerance / 10:
            state.ei_tolerance /= 3
        elif state.pod_tolerance > self.campaign.least_tolerance:
            state.pod_tolerance = max(self.campaign.least_tolerance, state.pod_tolerance / 2)
            state.ei_tolerance = min(state.ei_tolerance, EI_TO_POD * state.pod_tolerance)
        else:
            return False
        return True

    def _check(self, rom: Rom) -> tuple[Rom, float]:
        """With its largest error at unseen parameters."""
        settings, space = self.campaign.config.validation, self.campaign.problem.space
        # A set that failed has steered the campaign, so the next check draws a new one.
        self.checked_at = random_parameters(
            space, max(MIN_CHECK, settings.count), settings.seed, self.state.failed_checks
        )
        unseen = self.unseen.references(self.checked_at).inside
        with self.session.stage("validation"):
            return rom, float(largest_errors(self.session, lambda: rom, unseen, np.arange(len(unseen))).max())

    def _best_of(self, last: Rom) -> tuple[Rom, float]:
        roms, objects = [last], self.session.objects
        if self.state.best:
            with suppress(InputError, DamageError):
                roms.append(storage.from_bytes(ReadRetry(objects)(objects.get, BEST)))
        return min(map(self._check, roms), key=lambda pair: pair[1])


def _finite(error: float) -> float | None:
    return float(error) if np.isfinite(error) else None


def _describe(entry: dict[str, Any]) -> str:
    errors = {
        place: np.inf if entry[key] is None else entry[key] for key, place in ROUND_ERRORS.items() if key in entry
    }
    listed = ", ".join(f"{error:.1e} at {place}" for place, error in errors.items())
    outcome = f"lacks {entry['lacks']}" if entry["lacks"] else "on target"
    return f"{entry['solves']} solves, error {listed} parameters; {outcome}."
