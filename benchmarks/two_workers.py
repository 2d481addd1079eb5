"""The snapshot stage on two workers against one, in alternating rounds so that a drifting machine favours neither."""

import statistics

from harness import scratch, timed

from osmoscale import engine
from osmoscale.training.campaign import Campaign
from osmoscale.training.config import read_config
from osmoscale.training.osmosis import OsmosisModel

if __name__ == "__main__":
    campaign = Campaign.from_config(read_config(None))
    model, ratios = OsmosisModel(campaign.problem), []
    with (
        scratch() as folder,
        engine.Session(folder / "one", engine.Cluster(workers=1)) as one,
        engine.Session(folder / "two", engine.Cluster(workers=2)) as two,
    ):
        for session in (one, two):  # each worker builds its solver
            engine.run_solver(session, model, campaign.table[:4], name="warm_up")
        for part in range(4):
            runs = [timed(engine.run_solver, session, model, campaign.table[part:80:4]) for session in (one, two)]
            (alone, first), (together, second) = runs
            ratios.append(alone / together)
            slowdown = second.seconds.sum() / first.seconds.sum()
            print(
                f"{alone:.2f} s over {together:.2f} s: {ratios[-1]:.2f}; the solver itself took {slowdown:.2f} as long"
            )
    print(f"median: {statistics.median(ratios):.2f}")
