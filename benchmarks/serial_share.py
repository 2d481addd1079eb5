"""What more workers cannot shorten, and the efficiency that this projects for 10⁴ trajectories on 256 workers.

A campaign on the paper's mesh gives the time of every task. Then 10⁴ trajectories on a tiny mesh give the maps of a
campaign of that size, cut for 256 workers as if its tasks took those times, and the processor time of the driver
with its scheduler. The projection deals those tasks to 256 workers, map by map. A map lasts as long
as its workers or the driver need, whichever is longer, and the driver's work between maps comes on top.
"""

import heapq
import time
from collections import defaultdict
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from harness import scratch

from osmoscale import engine
from osmoscale.engine.execution.maps.backlog import Backlog
from osmoscale.engine.execution.maps.map import Map
from osmoscale.training.campaign import Campaign
from osmoscale.training.checks import check_worker
from osmoscale.training.config import read_config
from osmoscale.training.osmosis import OsmosisModel
from osmoscale.training.probing.initial_meshes import check_initial_meshes
from osmoscale.training.reduction.assembly import reduce

WORKERS = 256
Tasks = list[tuple[int, int, float]]  # the first item, the number of items, and the seconds


def run(
    folder: Path, settings: list[str], times: dict[str, list[Tasks]] | None = None
) -> tuple[dict, np.ndarray, float]:
    """The tasks of each map, by kind; each map's span and the driver's time in it; and the driver's time between maps.

    With `times`, tasks claim to take those.
    """
    campaign, maps = Campaign.from_config(read_config(None, settings)), defaultdict(list)
    during: list[tuple[float, float, float]] = []
    results, count = Map.results, Map._take_result  # noqa: SLF001
    take = Backlog.take

    def noting_kind(self: Any, function: Any, context: Any) -> Any:
        self.kind = self._name
        if self.kind == "measure":
            is_full = any(len(trial.sizes) > 1 for trial in context.trials.values())
            self.kind += " in full" if is_full else " on a sample"
            self.kind += "" if "c4" in context.trials else " without c4"
        if self.kind == "reduce_node":
            self.kind += " above" if isinstance(self._items[0].children[0], str) else " at leaves"
        self.tasks = []
        maps[self.kind].append(self.tasks)
        start = clocks()
        yield from results(self, function, context)
        during.append((*(clocks() - start), span(self.tasks)))

    def noting_time(self: Any, assignment: Any, outcome: Any) -> None:
        part = assignment.part
        if times:
            # A kind that the smaller campaign did not need counts as the dearer one with c4.
            earlier = times.get(self.kind) or times.get(self.kind.removesuffix(" without c4"))
            each = [s / n for tasks in earlier for _, n, s in tasks for _ in range(n)]
            is_narrow = len(self._items) < WORKERS
            seconds = (part.stop - part.start) * (max if is_narrow else np.mean)(each)
            outcome = outcome._replace(seconds=seconds, processor_seconds=seconds)
        self.tasks.append((part.start, part.stop - part.start, outcome.seconds))
        count(self, assignment, outcome)

    with engine.Session(folder, engine.Cluster(workers=2), check=check_worker) as session:
        model = OsmosisModel(campaign.problem)
        list(session.map(lambda model, _: model.solver() and time.sleep(1), model, [0, 1]))
        check_initial_meshes(session, model, only_warn=False)
        with (
            mock.patch.multiple(Map, results=noting_kind, _take_result=noting_time),
            mock.patch.object(Backlog, "take", lambda backlog, _: take(backlog, WORKERS if times else 2)),
        ):
            start = clocks()
            reduce(session, campaign, engine.run_solver(session, model, campaign.table), 1e-3, 1e-3)
            driver, _ = clocks() - start
            busy, walls, spans = np.transpose(during)
        start = clocks()
        list(session.map(lambda *_: time.sleep(10), None, [0, 1]))
        upkeep = np.divide(*(clocks() - start))
    # Two workers take longer than 256 would, and the driver's upkeep while it waits goes with the time.
    return maps, np.array([spans, busy - upkeep * (walls - spans)]), driver - busy.sum()


def clocks() -> np.ndarray:
    return np.array([time.process_time(), time.perf_counter()])


def span(tasks: Tasks) -> float:
    """Until the last worker is done, if each takes the next task when it is free."""
    free = [0.0] * WORKERS
    for _, _, seconds in sorted(tasks):
        heapq.heapreplace(free, free[0] + seconds)
    return max(free)


if __name__ == "__main__":
    with scratch() as folder:
        times, _, _ = run(folder / "paper", ["training.sampling=sobol", "training.count=160"])
        maps, by_map, between = run(folder / "tiny", ["mesh.nodes=37", "time.steps=32", "training.points=10"], times)
    driver = by_map[1].sum() + between
    spans = {kind: sum(map(span, each)) for kind, each in maps.items()}
    for kind, each in maps.items():
        print(f"  {kind}: {len(each)} map(s), {sum(map(len, each))} tasks, {spans[kind]:.1f} s")
    is_wide = {kind: sum(n for _, n, _ in each[0]) >= WORKERS for kind, each in maps.items()}
    wide = sum(seconds for kind in maps if is_wide[kind] for tasks in maps[kind] for _, _, seconds in tasks)
    print(f"per trajectory: workers {wide / 10:.0f} ms, driver {driver / 10:.2f} ms")
    print(f"each of {WORKERS} workers has {wide / WORKERS:.1f} s of the work that grows with the trajectories")
    totals = {
        "projected": by_map.max(axis=0).sum() + between,
        "  if the driver never worked while a worker does": by_map[0].sum() + driver,
        "  if the driver cost nothing": by_map[0].sum(),
    }
    for name, total in totals.items():
        print(f"{name}: {total:.0f} s, {wide / WORKERS / total:.0%}")
