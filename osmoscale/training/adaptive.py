"""Training to a requested error: rounds that add either trajectories or modes, whichever is lacking."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from osmoscale import engine
from osmoscale.engine.checkpoints import VERSION, digest, read_sealed, write_sealed
from osmoscale.engine.decomposition import RESOLUTION
from osmoscale.online.rom import ReducedModel, load_rom
from osmoscale.training import validation
from osmoscale.training.campaign import Campaign
from osmoscale.training.candidates import worst_candidates
from osmoscale.training.comparison import Comparison, truncation_errors
from osmoscale.training.osmosis import OsmosisModel
from osmoscale.training.reduction import reduce

MIN_BATCH = 4
MIN_CHECK = 30  # unseen parameters behind the claim that the target is met
MARGIN = 0.8  # of the target: what truncation may use, and the ROM at its own training parameters
TARGET_TO_POD = 200  # the first guess at the tolerance; on the paper's case errors are about 100 times it
EI_TO_POD = 3  # the ratio of the two tolerances


@dataclass
class _Rounds:
    """What the next round starts from. It is saved after each one."""

    key: str
    points: list[list[float]]
    tolerance: float
    checks: int = 0
    best: float | None = None
    history: list[dict[str, Any]] = field(default_factory=list)


def train_to_target(
    session: engine.Session, campaign: Campaign, *, skip_failed: bool
) -> tuple[ReducedModel, Comparison, dict[str, int], dict[str, Any]]:
    """The ROM, its validation, the counts of trajectories, and an account of the rounds."""
    config, model = campaign.config, OsmosisModel(campaign.problem)
    target, budget = config.reduction.target_error or 0.0, config.training.max_trajectories
    folder = session.folder / "checkpoints" / "adaptive"
    key = digest(VERSION, model.settings, config.ranges, campaign.table, target, config.training.seed)
    saved = read_sealed(folder / "rounds.json")
    if saved.get("key") == key and len(saved["points"]) <= budget:
        rounds = _Rounds(**saved)
    else:
        rounds = _Rounds(key, campaign.table.tolist(), max(RESOLUTION, target / TARGET_TO_POD))
    solved, failed = 0, set[int]()

    def solve(points: list[list[float]]) -> engine.Snapshots:
        nonlocal solved
        snapshots = engine.run_solver(session, model, points, skip_failed=skip_failed)
        solved += snapshots.solved
        failed.update(failure["trajectory"] for failure in snapshots.failures)
        return snapshots

    def check(rom: ReducedModel) -> Comparison:
        count = max(MIN_CHECK, config.validation.count)
        # A set that failed has steered the campaign, so each check draws a new one.
        unseen = validation.random_parameters(campaign.problem.space, count, config.validation.seed, rounds.checks)
        return validation.measure(session, rom, unseen)

    while True:
        snapshots, tolerances = (
            solve(rounds.points),
            (rounds.tolerance, min(0.5, EI_TO_POD * rounds.tolerance)),
        )
        # The POD reuses its finished nodes. The EI starts afresh: extending the last round's made ROMs unstable.
        rom = reduce(session, campaign, snapshots, *tolerances)
        allowed, room = MARGIN**rounds.checks * target, budget - len(rounds.points)
        with session.stage("steering"):
            trained = float(truncation_errors(session, rom, snapshots, [tolerances]).max())
        entry: dict[str, Any] = {
            "solves": len(rounds.points),
            "pod_tolerance": tolerances[0],
            "ei_tolerance": tolerances[1],
            "training_error": _finite(trained),
        }
        points, tolerance = rounds.points, rounds.tolerance

        if trained > MARGIN * allowed and tolerance > RESOLUTION:
            # The ROM misses trajectories that it was built from, so more of them would not help.
            tolerance, entry["lacks"] = max(RESOLUTION, tolerance / 2), "basis"
        elif room and trained <= target:
            with session.stage("steering"):
                size = min(room, max(MIN_BATCH, session.workers))
                seed = config.training.seed + len(rounds.history)
                points = points + worst_candidates(session, rom, np.array(points), size, seed).tolist()
            known, snapshots = len(snapshots), solve(points)
            with session.stage("steering"):
                worst = float(truncation_errors(session, rom, snapshots, [tolerances], known).max(initial=trained))
            entry |= {"solves": len(points), "steering_error": _finite(worst), "lacks": "data"}
            if worst <= allowed:
                rom = _cheapest(session, rom, snapshots, MARGIN * allowed)
                comparison = check(rom)
                entry["unseen_error"] = _finite(comparison.errors.max())
                if comparison.errors.max() <= target:
                    break
                rounds.checks += 1
            if np.isfinite(worst) and worst < (rounds.best or np.inf):
                rom.save(folder / "best.npz")
                rounds.best = worst
        else:
            roms = [
                rom,
                *([load_rom(folder / "best.npz")] if rounds.best and (folder / "best.npz").exists() else []),
            ]
            rom, comparison = min(((rom, check(rom)) for rom in roms), key=lambda pair: pair[1].errors.max())
            entry |= {"unseen_error": _finite(comparison.errors.max()), "lacks": "basis" if room else "data"}
            break
        session.say(f"Round {len(rounds.history) + 1}: {_describe(entry)}")
        rounds.points, rounds.tolerance, rounds.history = points, tolerance, [*rounds.history, entry]
        write_sealed(folder / "rounds.json", asdict(rounds))

    if reached := bool(comparison.errors.max() <= target):
        entry["lacks"] = None
    session.say(f"Round {len(rounds.history) + 1}: {_describe(entry)}")
    counts = {"solved": solved, "reused": len(snapshots) - solved, "failed": len(failed)}
    return (
        rom,
        comparison,
        counts,
        {"target_error": target, "reached": reached, "rounds": [*rounds.history, entry]},
    )


def _cheapest(session: engine.Session, rom: ReducedModel, snapshots: engine.Snapshots, allowed: float) -> ReducedModel:
    """The cheapest truncation whose errors stay within `allowed` on all solves that steered the campaign."""
    pod, ei = rom.info["pod_tolerance"], rom.info["ei_tolerance"]
    pairs = [(pod * a, ei * b) for a in (1, 1.5, 2.5, 4, 7) for b in (1, 2, 4) if ei * b < 1 and b <= 2 * a]
    with session.stage("steering"):
        errors = truncation_errors(session, rom, snapshots, pairs).max(axis=(0, 2))
    fitting = (rom.truncate(pod_tolerance=a, ei_tolerance=b) for (a, b), e in zip(pairs, errors) if e <= allowed)
    return min(
        fitting,
        key=lambda small: sum(form.tensor.size for form in small._operators.forms.values()),
        default=rom,
    )


def _finite(error: float) -> float | None:
    return float(error) if np.isfinite(error) else None


def _describe(entry: dict[str, Any]) -> str:
    places = {"training_error": "training", "steering_error": "worst-ranked", "unseen_error": "unseen"}
    errors = ", ".join(f"{entry[key] or np.inf:.1e} at {place}" for key, place in places.items() if key in entry)
    outcome = f"lacks {entry['lacks']}" if entry["lacks"] else "on target"
    return f"{entry['solves']} solves, error {errors} parameters; {outcome}."
