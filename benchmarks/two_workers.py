"""Measure how much faster two workers make the paper's snapshots than one.

    python benchmarks/two_workers.py

The two take turns over four rounds, so that a drifting machine favours neither.
"""

import statistics

from harness import scratch, timed

from osmoscale import engine
from osmoscale.training.campaign import Campaign
from osmoscale.training.config import read_config
from osmoscale.training.osmosis import OsmosisModel

ROUNDS = 4
ROWS = 80  # of the grid's 81, so that each round has as many, and two workers share them evenly


def main() -> None:
    """Print each round's two times and their ratio, and then the median ratio."""
    campaign = Campaign.from_config(read_config(None))
    model = OsmosisModel(campaign.problem)
    ratios = []
    with (
        scratch() as folder,
        engine.Session(folder / "one", engine.Cluster(workers=1)) as one_worker,
        engine.Session(folder / "two", engine.Cluster(workers=2)) as two_workers,
    ):
        for session in (one_worker, two_workers):  # each worker builds its solver
            engine.run_solver(session, model, campaign.table[:4], name="warm_up")

        for number in range(ROUNDS):
            table = campaign.table[number:ROWS:ROUNDS]
            seconds_on_one, snapshots_on_one = timed(engine.run_solver, one_worker, model, table)
            seconds_on_two, snapshots_on_two = timed(engine.run_solver, two_workers, model, table)
            ratios.append(seconds_on_one / seconds_on_two)
            slowdown = snapshots_on_two.seconds.sum() / snapshots_on_one.seconds.sum()
            print(
                f"{seconds_on_one:.2f} s over {seconds_on_two:.2f} s: {ratios[-1]:.2f}; "
                f"the solver itself took {slowdown:.2f} as long"
            )
    print(f"median: {statistics.median(ratios):.2f}")


if __name__ == "__main__":
    main()
