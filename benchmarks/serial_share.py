"""What more workers cannot shorten, and the efficiency that this projects for 10⁴ trajectories on 256 workers.

The 3⁴ campaign gives the workers' time per trajectory, and the time of the steps with at most seven tasks,
which grows no further. The driver's work per trajectory does not depend on the mesh, so it is taken on a tiny
one, where idle upkeep does not hide it, with tasks cut and queued as they would be for 256 workers.
"""

import time
from pathlib import Path
from typing import Any
from unittest import mock

from harness import scratch, timed

from osmoscale import engine
from osmoscale.engine.execution import workers
from osmoscale.training.campaign import Campaign
from osmoscale.training.config import read_config
from osmoscale.training.osmosis import OsmosisModel
from osmoscale.training.reduction.assembly import reduce

WORKERS, TRAJECTORIES = 256, 10_000


class TimedSession(engine.Session):
    narrow_seconds = 0.0

    def map(self, function: Any, context: Any, items: Any, *more: Any, **options: Any) -> Any:
        seconds, results = timed(list, super().map(function, context, items, *more, **options))
        self.narrow_seconds += seconds * (len(items) <= 7)
        return results


def run(folder: Path, *settings: str) -> tuple[float, float, float]:
    """The wall time, that of the narrow steps, and the processor time of the driver with its scheduler."""
    campaign = Campaign.from_config(read_config(None, settings))
    with TimedSession(folder, engine.Cluster(workers=2)) as session:
        wall, driver = time.perf_counter(), time.process_time()
        reduce(
            session, campaign, engine.run_solver(session, OsmosisModel(campaign.problem), campaign.table), 1e-3, 1e-3
        )
        return time.perf_counter() - wall, session.narrow_seconds, time.process_time() - driver


if __name__ == "__main__":
    with scratch() as folder:
        wall, narrow, driver = run(folder / "paper")
        each = (2 * (wall - narrow) - driver) / 3**4
        with (
            mock.patch.object(engine.Session, "workers", WORKERS),
            mock.patch.object(workers, "TASKS_PER_WORKER", workers.TASKS_PER_WORKER * WORKERS // 2),
        ):
            tiny = ("mesh.nodes=19", "time.steps=10", "training.points=10")
            driver = run(folder / "tiny", *tiny)[2]
    parallel = each * TRAJECTORIES / WORKERS
    print(f"per trajectory: workers {1e3 * each:.0f} ms, driver {1e3 * driver / TRAJECTORIES:.1f} ms")
    print(f"narrow steps {narrow:.1f} s; each of {WORKERS} workers would have {parallel:.0f} s of work")
    for name, seconds in (("in turn with", driver + parallel), ("alongside", max(driver, parallel))):
        print(f"projected efficiency, with the driver working {name} the workers: {parallel / (seconds + narrow):.0%}")
