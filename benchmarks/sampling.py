"""Error against training solves for grid, Sobol and adaptive sampling, on the paper's case.

All errors are the largest at the same 100 random parameters, which steer nothing. The part `seeds` trains to a
target three times and tests the error estimate. The part `curves` reduces sets of several sizes, all at the
tolerances at which an adaptive run ended.
"""

import sys

import numpy as np
from harness import scratch, timed
from scipy.stats import spearmanr

from osmoscale import engine
from osmoscale.host.files import read_json
from osmoscale.online import indicator
from osmoscale.online.reduced import Rom
from osmoscale.training.adaptive.rounds import ROUNDS
from osmoscale.training.campaign import Campaign
from osmoscale.training.config import read_config
from osmoscale.training.osmosis import OsmosisModel
from osmoscale.training.pipeline import train
from osmoscale.training.reduction.assembly import reduce
from osmoscale.training.summary import read_summary
from osmoscale.training.validation.points import random_parameters
from osmoscale.training.validation.results import Validation, record_in
from osmoscale.training.validation.unseen import Unseen, measure

TARGET = 2e-3
PAPER = Campaign.from_config(read_config(None))


def validated(session: engine.Session, rom: Rom, table: np.ndarray) -> Validation:
    return measure(session, rom, Unseen(session, OsmosisModel(rom.problem)).references(table))


def test(session: engine.Session, rom: Rom, label: str) -> None:
    fresh = validated(session, rom, random_parameters(rom.problem.space, 100, seed=1000)).inside
    errors = fresh.errors.max(axis=2)
    dimensions = [*rom.operators.dimensions.values()]
    print(f"{label}: u {errors[:, 0].max():.2e}, Ψ {errors[:, 1].max():.2e}; dimensions {dimensions}")
    for name, gaps, true in zip(indicator.ERRORS, fresh.gaps.T, errors.T) if rom.info["calibration"] else ():
        ratios = np.array([indicator.calibrated(gap, rom.info["calibration"][name]) for gap in gaps]) / true
        within, correlation = np.mean((ratios > 1 / 5) & (ratios < 5)), spearmanr(gaps, true).statistic
        print(f"  estimate of {name}: {within:.0%} within a factor of 5, rank correlation {correlation:.2f}")


def adaptive(session: engine.Session, seed: int) -> tuple[np.ndarray, tuple[float, float]]:
    """Train to the target. Returns the points in the order they were chosen, and the last tolerances."""
    settings = [f"reduction.target_error={TARGET}", f"training.seed={seed}", f"validation.seed={seed}"]
    seconds, rom = timed(train, session, Campaign.from_config(read_config(None, settings)), skip_failed=False)
    rounds = read_summary(session.folder)["adaptive"]["rounds"]
    test(
        session,
        rom,
        f"adaptive, seed {seed}, {rounds[-1]['solves']} solves in {len(rounds)} rounds, {seconds:.0f} s",
    )
    points = read_json(session.folder / ROUNDS)["points"]
    return np.array(points), (rounds[-1]["pod_tolerance"], rounds[-1]["ei_tolerance"])


def fixed(session: engine.Session, table: np.ndarray, *tolerances: float) -> Rom:
    return reduce(session, PAPER, engine.run_solver(session, OsmosisModel(PAPER.problem), table), *tolerances)


def seeds(session: engine.Session) -> None:
    for seed in range(3):
        adaptive(session, seed)
    rom, unseen = fixed(session, PAPER.table, 1e-3, 1e-3), random_parameters(PAPER.problem.space, 20, 0)
    record_in(rom, validated(session, rom, unseen))
    test(session, rom, "the paper's campaign")


def curves(session: engine.Session) -> None:
    (points, tolerances), box = adaptive(session, 0), PAPER.problem.space.box
    tables = [("adaptive", points[:count]) for count in (16, 20, 24, 28) if count <= len(points)]
    tables += [("Sobol", engine.sample(box, "sobol", count)) for count in (20, 24, 28, 32)]
    tables += [("grid", engine.sample(box, "grid", count)) for count in (2, 3)]
    for name, table in tables:
        test(session, fixed(session, table, *tolerances), f"{name}, {len(table)} solves")


if __name__ == "__main__":
    with scratch() as folder, engine.Session(folder, engine.Cluster(workers=2)) as session:
        for part in (seeds, curves):
            if part.__name__ in (sys.argv[1:] or [part.__name__]):
                part(session)
