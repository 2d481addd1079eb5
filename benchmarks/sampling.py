"""Measure the error against the number of training solves for grid, Sobol and adaptive sampling, on the paper's case.

    python benchmarks/sampling.py [seeds] [curves]

Name the parts to run, or none for both. All errors are the largest at the same 100 random parameters, which steer
nothing.
"""

import sys
from typing import NamedTuple

import numpy as np
from harness import scratch, timed
from scipy.stats import spearmanr

from osmoscale import engine
from osmoscale.host.files import read_json
from osmoscale.online import indicator
from osmoscale.online.rom import Rom
from osmoscale.training.adaptive.rounds import STATE_KEY
from osmoscale.training.campaign import Campaign
from osmoscale.training.config import read_config
from osmoscale.training.osmosis import OsmosisModel
from osmoscale.training.pipeline import train
from osmoscale.training.reduction.assembly import reduce
from osmoscale.training.summary import read_summary
from osmoscale.training.validation.points import random_parameters
from osmoscale.training.validation.results import Validation, record_validation
from osmoscale.training.validation.unseen import Unseen, measure

TARGET_ERROR = 2e-3
PAPER = Campaign.from_config(read_config(None))


class AdaptiveRun(NamedTuple):
    """Where a training to the target ended."""

    points: np.ndarray  # (solves, parameters), in the order in which they were chosen
    pod_tolerance: float
    ei_tolerance: float


def validate(session: engine.Session, rom: Rom, table: np.ndarray) -> Validation:
    """Compare the ROM with the solver at the rows of `table`."""
    references = Unseen(session, OsmosisModel(rom.problem)).references(table)
    return measure(session, rom, references)


def show_errors(session: engine.Session, rom: Rom, label: str) -> None:
    """Print the ROM's errors at the 100 parameters. If its error estimate is calibrated, print how good that is."""
    comparison = validate(session, rom, random_parameters(rom.problem.space, 100, seed=1000)).inside
    errors = comparison.errors.max(axis=2)  # (parameters, 2), for u and Ψ
    dimensions = list(rom.operators.dimensions.values())
    print(f"{label}: u {errors[:, 0].max():.2e}, Ψ {errors[:, 1].max():.2e}; dimensions {dimensions}")

    calibration = rom.info["calibration"]
    if not calibration:
        return
    for name, gaps, true_errors in zip(indicator.ESTIMATED_FIELDS, comparison.gaps.T, errors.T):
        estimates = np.array([indicator.calibrated(gap, calibration[name]) for gap in gaps])
        ratios = estimates / true_errors
        within = np.mean((ratios > 1 / 5) & (ratios < 5))
        correlation = spearmanr(gaps, true_errors).statistic
        print(f"  estimate of {name}: {within:.0%} within a factor of 5, rank correlation {correlation:.2f}")


def train_adaptively(session: engine.Session, seed: int) -> AdaptiveRun:
    """Train to the target, and print what that took and the errors."""
    settings = [f"reduction.target_error={TARGET_ERROR}", f"training.seed={seed}", f"validation.seed={seed}"]
    seconds, rom = timed(train, session, Campaign.from_config(read_config(None, settings)), skip_failed=False)

    rounds = read_summary(session.folder)["adaptive"]["rounds"]
    last = rounds[-1]
    label = f"adaptive, seed {seed}, {last['solves']} solves in {len(rounds)} rounds, {seconds:.0f} s"
    show_errors(session, rom, label)

    points = read_json(session.folder / STATE_KEY)["points"]
    return AdaptiveRun(np.array(points), last["pod_tolerance"], last["ei_tolerance"])


def train_on(session: engine.Session, table: np.ndarray, pod_tolerance: float, ei_tolerance: float) -> Rom:
    """Return the unshrunk ROM from the solves at the rows of `table`."""
    snapshots = engine.run_solver(session, OsmosisModel(PAPER.problem), table)
    return reduce(session, PAPER, snapshots, pod_tolerance, ei_tolerance)


def seeds(session: engine.Session) -> None:
    """Train to the target three times, and test the error estimate of those ROMs and of the paper's."""
    for seed in range(3):
        train_adaptively(session, seed)

    rom = train_on(session, PAPER.table, 1e-3, 1e-3)
    unseen = random_parameters(PAPER.problem.space, 20, seed=0)
    record_validation(rom, validate(session, rom, unseen))  # which calibrates the estimate
    show_errors(session, rom, "the paper's campaign")


def curves(session: engine.Session) -> None:
    """Reduce training sets of several kinds and sizes, all at the tolerances at which an adaptive run ended."""
    adaptive = train_adaptively(session, 0)
    box = PAPER.problem.space.box
    tables = [("adaptive", adaptive.points[:count]) for count in (16, 20, 24, 28) if count <= len(adaptive.points)]
    tables += [("Sobol", engine.sample(box, "sobol", count)) for count in (20, 24, 28, 32)]
    tables += [("grid", engine.sample(box, "grid", count)) for count in (2, 3)]

    for name, table in tables:
        rom = train_on(session, table, adaptive.pod_tolerance, adaptive.ei_tolerance)
        show_errors(session, rom, f"{name}, {len(table)} solves")


if __name__ == "__main__":
    names = sys.argv[1:]
    if not set(names) <= {"seeds", "curves"}:
        sys.exit(__doc__)

    # The parts share one folder, so that no trajectory is solved twice.
    with scratch() as folder, engine.Session(folder, engine.Cluster(workers=2)) as session:
        for part in (seeds, curves):
            if not names or part.__name__ in names:
                part(session)
