"""Training to a requested error, in rounds that add either basis vectors or trajectories, whichever is lacking.

Each round builds a ROM from the trajectories so far, and then takes these steps:

1. It measures the ROM on those trajectories. If it misses them, more of them would not help: it lacks *basis*. The
   tolerances are tightened, and the round ends.
2. If the last round found the ROM ready, it is validated at random unseen parameters. If it passes, the training ends.
3. Otherwise it lacks *data*. The parameters where its error indicator is largest are solved, and join the training set.
   If its true error was small enough even there, the next ROM is ready to be validated.

The rounds also end if the ROM misses the target on its training set and no tolerance can be lowered, or if it lacks
data and no trajectories are left. The better of the last ROM and the best earlier one is then taken.
The state is saved after each round, so a killed training goes on from there.
"""

from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from osmoscale import engine
from osmoscale.engine.internal import ReadRetry, SnapshotGenerator
from osmoscale.engine.storage import checkpoints
from osmoscale.errors import DamageError, InputError
from osmoscale.online import storage
from osmoscale.online.rom import Rom
from osmoscale.training.adaptive.candidates import worst_candidates
from osmoscale.training.campaign import TARGET_TO_POD, Campaign
from osmoscale.training.osmosis import OsmosisModel
from osmoscale.training.reduction.assembly import reduce
from osmoscale.training.summary import ROUND_ERRORS
from osmoscale.training.validation.comparison import largest_errors
from osmoscale.training.validation.points import random_parameters
from osmoscale.training.validation.unseen import Unseen

VERSION = 1  # of the saved rounds
STATE_KEY = "checkpoints/adaptive/rounds.json"  # the saved `_State`
BEST_ROM = "checkpoints/adaptive/best.npz"
MIN_BATCH = 4  # trajectories that a round adds. With more workers, it adds one for each
MIN_UNSEEN = 30  # parameters behind the claim that the target is met
# The share of the allowed error that a ROM may have at its own training parameters. The allowed error is the target at
# first, and shrinks by this factor too with each failed validation.
MARGIN = 0.8
EI_TO_POD = 3  # the EI's tolerance is at most so many times the POD's
UNSTABLE = 1000  # times the POD tolerance: a training error that no lack of modes explains

# A round's entry in the summary: its tolerances, its `ROUND_ERRORS`, what its ROM "lacks", and the "solves" so far.
Entry = dict[str, Any]


@dataclass(frozen=True)
class Outcome:
    """What a training has made, before its ROM is shrunk or emulated."""

    rom: Rom  # the large one
    snapshots: engine.Snapshots  # that it was trained on
    unseen_parameters: np.ndarray  # the parameters at which it is to be validated
    account: dict[str, Any] | None  # the summary's entry "adaptive"


def train_to_target(
    session: engine.Session, campaign: Campaign, generator: SnapshotGenerator, unseen: Unseen, *, skip_failed: bool
) -> Outcome:
    """Run rounds until the ROM meets the campaign's `target_error`, or until nothing more can be done for it."""
    return _Rounds(session, campaign, generator, unseen, skip_failed).run()


@dataclass
class _State:
    """What the next round starts from. It is saved after each one, under the names of these fields."""

    key: str  # a digest of the settings that the rounds depend on
    points: list[list[float]]  # the training parameters
    pod_tolerance: float
    ei_tolerance: float
    ready: bool = False  # whether the next ROM is to be validated
    failed_checks: int = 0  # the validations that a ROM did not pass
    best: float | None = None  # the steering error of the ROM that is saved as `BEST_ROM`
    history: list[Entry] = field(default_factory=list)


def _starting_state(objects: checkpoints.Objects, campaign: Campaign, target: float) -> _State:
    """Return the saved state if this campaign can go on from it, and otherwise that of a first round."""
    config = campaign.config
    key = checkpoints.digest(
        VERSION,
        OsmosisModel(campaign.problem).settings,
        config.space.ranges,
        campaign.table,
        target,
        config.training.seed,
        *config.space.logarithmic,
    )
    saved = checkpoints.find(objects, STATE_KEY)
    if saved.get("key") == key and len(saved["points"]) <= config.training.max_trajectories:
        return _State(**saved)

    pod_tolerance = max(campaign.least_tolerance, target / TARGET_TO_POD)
    return _State(key, campaign.table.tolist(), pod_tolerance, EI_TO_POD * pod_tolerance)


class _Rounds:
    """The rounds of one training. An error here is the larger of the two in u and in Ψ, against the solver."""

    def __init__(
        self,
        session: engine.Session,
        campaign: Campaign,
        generator: SnapshotGenerator,
        unseen: Unseen,
        skip_failed: bool,
    ) -> None:
        self.session = session
        self.campaign = campaign
        self.generator = generator
        self.unseen = unseen
        self.skip_failed = skip_failed
        self.target = campaign.config.reduction.target_error or 0.0
        self.state = _starting_state(session.objects, campaign, self.target)
        self.solved_count = 0  # the trajectories that this run solved, and did not find in the store

    def run(self) -> Outcome:
        """Run rounds, and save the state after each, until one gives the final ROM."""
        state = self.state
        while True:
            entry: Entry = {"pod_tolerance": state.pod_tolerance, "ei_tolerance": state.ei_tolerance}
            snapshots = self._solve_missing()
            final_rom = self._round(snapshots, entry)

            entry["solves"] = len(state.points)
            state.history.append(entry)
            self.session.say(f"Round {len(state.history)}: {_describe(entry)}")
            if final_rom is not None:
                break
            checkpoints.save(self.session.objects, STATE_KEY, asdict(state))

        snapshots = replace(snapshots, solved=self.solved_count, reused=len(snapshots) - self.solved_count)
        account = {"target_error": self.target, "reached": entry["lacks"] is None, "rounds": state.history}
        return Outcome(final_rom, snapshots, self._unseen_parameters(), account)

    @property
    def _trajectories_left(self) -> int:
        """How many more trajectories `max_trajectories` allows."""
        return self.campaign.config.training.max_trajectories - len(self.state.points)

    def _round(self, snapshots: engine.Snapshots, entry: Entry) -> Rom | None:
        """Build a ROM and note its errors in `entry`. Return the final ROM, or prepare the state for another round."""
        state = self.state
        rom = reduce(self.session, self.campaign, snapshots, state.pod_tolerance, state.ei_tolerance)
        allowed_error = MARGIN**state.failed_checks * self.target

        training_error = float(self._training_errors(rom, snapshots).max())
        entry["training_error"] = _finite_or_none(training_error)
        entry["lacks"] = "basis"
        if training_error > MARGIN * allowed_error:
            is_tightened = self._tighten(training_error)
            if is_tightened:
                return None

        if self._trajectories_left == 0 or training_error > self.target:
            return self._settle_for_best(rom, entry)

        if state.ready:
            unseen_error = self._unseen_error(rom)
            entry["unseen_error"] = _finite_or_none(unseen_error)
            if unseen_error <= self.target:
                entry["lacks"] = None
                return rom
            state.failed_checks += 1

        entry["lacks"] = "data"
        steering_error, extreme_error = self._add_trajectories(rom, len(snapshots), training_error)
        entry["steering_error"] = _finite_or_none(steering_error)
        entry["extreme_error"] = _finite_or_none(extreme_error)
        # The validation waits for the next ROM, which the new trajectories improve further.
        state.ready = steering_error <= allowed_error
        self._save_if_best(rom, steering_error)
        return None

    def _solve_missing(self) -> engine.Snapshots:
        """Return the trajectories of all training parameters, solving those that are not in the store."""
        snapshots = self.generator.fill(np.array(self.state.points), skip_failed=self.skip_failed)
        self.solved_count += snapshots.solved
        return snapshots

    def _training_errors(self, rom: Rom, snapshots: engine.Snapshots, first: int = 0) -> np.ndarray:
        """Return the ROM's error on each training trajectory from the `first` on."""
        indices = np.arange(first, len(snapshots))
        with self.session.stage("steering"):
            return largest_errors(self.session, lambda: rom, snapshots, indices).max(axis=1)

    def _tighten(self, training_error: float) -> bool:
        """Lower the tolerances for the next round, and return whether one was left to lower.

        An error far above what the POD leaves means an unstable interpolant. More modes would make that worse, so then
        the EI alone is tightened, until its tolerance is at most a tenth of the POD's.
        """
        state = self.state
        is_unstable = training_error > UNSTABLE * state.pod_tolerance
        if is_unstable and state.ei_tolerance > state.pod_tolerance / 10:
            state.ei_tolerance /= 3
            return True

        least_tolerance = self.campaign.least_tolerance
        if state.pod_tolerance > least_tolerance:
            state.pod_tolerance = max(least_tolerance, state.pod_tolerance / 2)
            state.ei_tolerance = min(state.ei_tolerance, EI_TO_POD * state.pod_tolerance)
            return True
        return False

    def _add_trajectories(self, rom: Rom, trajectory_count: int, training_error: float) -> tuple[float, float]:
        """Solve where the ROM seems worst, and add those to the `trajectory_count` that it was built from.

        Returns:
            The steering error, which is the ROM's largest on the new trajectories from inside the box; and the extreme
            error, which also counts those from the faces. Neither is less than the `training_error`.
        """
        state = self.state
        with self.session.stage("steering"):
            count = min(self._trajectories_left, max(MIN_BATCH, self.session.workers))
            seed = 1000 * self.campaign.config.training.seed + len(state.history)  # another for each round
            inside, on_faces = worst_candidates(self.session, rom, np.array(state.points), count, seed)
        state.points += inside.tolist() + on_faces.tolist()

        errors = self._training_errors(rom, self._solve_missing(), first=trajectory_count)
        steering_error = float(errors[: len(inside)].max(initial=training_error))
        extreme_error = float(errors.max(initial=steering_error))
        return steering_error, extreme_error

    def _unseen_parameters(self) -> np.ndarray:
        """Return where to validate. A set that a ROM failed on has steered the campaign, so a new one is drawn."""
        settings = self.campaign.config.validation
        count = max(MIN_UNSEEN, settings.count)
        return random_parameters(self.campaign.problem.space, count, settings.seed, self.state.failed_checks)

    def _unseen_error(self, rom: Rom) -> float:
        """Validate a ROM, and return its largest error at the unseen parameters."""
        references = self.unseen.references(self._unseen_parameters()).inside
        with self.session.stage("validation"):
            return float(largest_errors(self.session, lambda: rom, references, np.arange(len(references))).max())

    def _save_if_best(self, rom: Rom, steering_error: float) -> None:
        """Keep the ROM with the least steering error so far, in case that the target is out of reach."""
        if steering_error < (self.state.best or np.inf):
            self.session.objects.put(BEST_ROM, [storage.to_bytes(rom)])
            self.state.best = steering_error

    def _settle_for_best(self, last_rom: Rom, entry: Entry) -> Rom:
        """Validate the last ROM and the best earlier one, note the result in `entry`, and return the better."""
        objects = self.session.objects
        roms = [last_rom]
        if self.state.best:
            with suppress(InputError, DamageError):
                roms.append(storage.from_bytes(ReadRetry(objects)(objects.get, BEST_ROM)))
        errors = [self._unseen_error(rom) for rom in roms]
        least_error = min(errors)

        entry["unseen_error"] = _finite_or_none(least_error)
        if least_error <= self.target:
            entry["lacks"] = None
        else:
            entry["lacks"] = "basis" if self._trajectories_left else "data"
        return roms[errors.index(least_error)]


def _finite_or_none(error: float) -> float | None:
    """Return an error as JSON can hold it: that of a ROM which diverged is None."""
    return float(error) if np.isfinite(error) else None


def _describe(entry: Entry) -> str:
    """Return the line that tells the user of a round."""
    errors = []
    for key, place in ROUND_ERRORS.items():
        if key in entry:
            error = np.inf if entry[key] is None else entry[key]
            errors.append(f"{error:.1e} at {place}")
    outcome = f"lacks {entry['lacks']}" if entry["lacks"] else "on target"
    return f"{entry['solves']} solves, error {', '.join(errors)} parameters; {outcome}."
