"""Error against training solves for grid, Sobol and adaptive sampling, on the paper's case.

All errors are the largest at the same 100 random parameters, which steer nothing. Grid and Sobol get the
tolerances at which the first adaptive run ended. Also: how well the error estimate ranks and measures.
"""

import numpy as np
from harness import scratch, timed
from scipy.stats import spearmanr

from osmoscale import engine
from osmoscale.online import indicator
from osmoscale.online.rom import ReducedModel
from osmoscale.training import validation
from osmoscale.training.adaptive import train_to_target
from osmoscale.training.campaign import Campaign
from osmoscale.training.config import read_config
from osmoscale.training.osmosis import OsmosisModel
from osmoscale.training.reduction import reduce

TARGET = 2e-3


def test(session: engine.Session, rom: ReducedModel, label: str) -> float:
    fresh = validation.measure(session, rom, validation.random_parameters(rom._problem.space, 100, seed=1000))
    errors = fresh.errors.max(axis=2)
    print(f"{label}: u {errors[:, 0].max():.2e}, Ψ {errors[:, 1].max():.2e}; dimensions {[*rom.dimensions.values()]}")
    for name, gaps, true in zip(indicator.ERRORS, fresh.gaps.T, errors.T) if rom.info["calibration"] else ():
        ratios = np.array([indicator.calibrated(gap, rom.info["calibration"][name]) for gap in gaps]) / true
        within, correlation = np.mean((ratios > 1 / 5) & (ratios < 5)), spearmanr(gaps, true).statistic
        print(f"  estimate of {name}: {within:.0%} within a factor of 5, rank correlation {correlation:.2f}")
    return errors.max()


def main(session: engine.Session) -> None:
    tolerances = None
    for seed in range(3):
        settings = [f"reduction.target_error={TARGET}", f"training.seed={seed}", f"validation.seed={seed}"]
        campaign = Campaign.from_config(read_config(None, settings))
        seconds, outcome = timed(train_to_target, session, campaign, skip_failed=False)
        rom, rounds = outcome.rom, outcome.account["rounds"]
        validation.record_in(rom, outcome.comparison)
        test(
            session,
            rom,
            f"adaptive, seed {seed}, {rounds[-1]['solves']} solves in {len(rounds)} rounds, {seconds:.0f} s",
        )
        tolerances = tolerances or (rounds[-1]["pod_tolerance"], rounds[-1]["ei_tolerance"])

    def fixed(method: str, count: int, *tolerances: float) -> ReducedModel:
        table = engine.sample(campaign.problem.space.box, method, count)
        return reduce(session, campaign, engine.run_solver(session, OsmosisModel(campaign.problem), table), *tolerances)

    paper = fixed("grid", 3, 1e-3, 1e-3)
    validation.record_in(
        paper, validation.measure(session, paper, validation.random_parameters(paper._problem.space, 20, 0))
    )
    test(session, paper, "the paper's campaign")
    for method, counts in (("grid", (3, 4)), ("sobol", (32, 48, 64, 80, 112, 144))):
        for count in counts:
            label = f"{method}, {count**4 if method == 'grid' else count} solves"
            if test(session, fixed(method, count, *tolerances), label) <= TARGET:
                break


if __name__ == "__main__":
    with scratch() as folder, engine.Session(folder, engine.Cluster(workers=2)) as session:
        main(session)
