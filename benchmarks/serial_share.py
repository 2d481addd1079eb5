"""Measure what more workers cannot shorten, and project the efficiency for 10⁴ trajectories on 256 workers.

    python benchmarks/serial_share.py

A campaign on the paper's mesh gives the time of every task. Then 10⁴ trajectories on a tiny mesh give the maps of a
campaign of that size, cut for 256 workers as if its tasks took those times, and the processor time of the driver
with its scheduler. The projection deals those tasks to 256 workers, map by map. A map lasts as long
as its workers or the driver need, whichever is longer, and the driver's work between maps comes on top.
"""

import heapq
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from harness import scratch

from osmoscale import engine
from osmoscale.engine.execution.maps.backlog import Backlog
from osmoscale.engine.execution.maps.map import Map
from osmoscale.training.campaign import Campaign
from osmoscale.training.config import read_config
from osmoscale.training.osmosis import OsmosisModel
from osmoscale.training.probing.initial_meshes import check_initial_meshes
from osmoscale.training.reduction.assembly import reduce
from osmoscale.training.requirements import check_worker

REAL_WORKERS = 2
WORKERS = 256  # of the projection
TRAJECTORIES = 10**4  # likewise: a grid of ten points for each of four parameters


class Task(NamedTuple):
    """Some items of a map that one worker ran together."""

    first_item: int
    items: int
    seconds: float


MapsByKind = dict[str, list[list[Task]]]  # the tasks of each map


class Timing(NamedTuple):
    """What one campaign's snapshots and reduction would take on `WORKERS` workers."""

    maps: MapsByKind
    spans: np.ndarray  # (maps,): the seconds that the workers need
    driver_in_maps: np.ndarray  # (maps,): the driver's processor seconds
    driver_between_maps: float


class Stopwatch:
    """Counts this process's processor time, and the wall-clock time, from when it is made."""

    def __init__(self) -> None:
        self._processor_start = time.process_time()
        self._wall_start = time.perf_counter()

    def processor_seconds(self) -> float:
        return time.process_time() - self._processor_start

    def wall_seconds(self) -> float:
        return time.perf_counter() - self._wall_start


class Recorder:
    """Notes the tasks of each map, and the driver's time in it.

    Given the maps of an `earlier` campaign, tasks claim to take as long as those did, and are cut for `WORKERS`.
    """

    def __init__(self, earlier: MapsByKind | None) -> None:
        self.earlier = earlier
        self.maps: MapsByKind = defaultdict(list)
        # These have an entry for each map, in the order in which the maps end.
        self.processor_seconds: list[float] = []
        self.wall_seconds: list[float] = []
        self.spans: list[float] = []

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Wrap the engine's maps for the length of the block. Each `Map` is given a `kind` and a list of `tasks`."""
        plain_results = Map.results
        plain_take_result = Map._take_result  # noqa: SLF001
        plain_take = Backlog.take

        def results(map_: Any, function: Any, context: Any) -> Iterator[Any]:
            map_.kind = kind_of(map_._name, map_._items, context)  # noqa: SLF001
            map_.tasks = []
            self.maps[map_.kind].append(map_.tasks)

            stopwatch = Stopwatch()
            yield from plain_results(map_, function, context)
            self.processor_seconds.append(stopwatch.processor_seconds())
            self.wall_seconds.append(stopwatch.wall_seconds())
            self.spans.append(span(map_.tasks))

        def take_result(map_: Any, assignment: Any, result: Any) -> None:
            part = assignment.part
            if self.earlier:
                seconds = len(part) * self._earlier_item_seconds(map_.kind, len(map_._items))  # noqa: SLF001
                result = result._replace(seconds=seconds, processor_seconds=seconds)
            map_.tasks.append(Task(part.start, len(part), result.seconds))
            plain_take_result(map_, assignment, result)

        def take(backlog: Backlog, _workers: int) -> range:
            return plain_take(backlog, WORKERS if self.earlier else REAL_WORKERS)

        with (
            mock.patch.multiple(Map, results=results, _take_result=take_result),
            mock.patch.object(Backlog, "take", take),
        ):
            yield

    def _earlier_item_seconds(self, kind: str, items: int) -> float:
        """Return an item's time in the earlier maps of that kind: the mean, or the most if workers will be idle."""
        # A kind that the smaller campaign did not need counts as the dearer one with c4.
        maps = self.earlier.get(kind) or self.earlier.get(kind.removesuffix(" without c4"))
        seconds = [task.seconds / task.items for tasks in maps for task in tasks for _ in range(task.items)]
        return max(seconds) if items < WORKERS else np.mean(seconds)


def kind_of(name: str, items: Any, context: Any) -> str:
    """Label a map by its function's name. The EI's checks and the POD's levels differ in cost, so they get more."""
    if name == "measure":
        is_full = any(len(trial.sizes) > 1 for trial in context.trials.values())
        kind = "measure in full" if is_full else "measure on a sample"
        return kind if "c4" in context.trials else f"{kind} without c4"
    if name == "reduce_node":
        is_above_leaves = isinstance(items[0].children[0], str)
        return "reduce_node above" if is_above_leaves else "reduce_node at leaves"
    return name


def span(tasks: list[Task]) -> float:
    """Return the seconds until the last of `WORKERS` is done, if each takes the next task when it is free."""
    free_at = [0.0] * WORKERS  # a heap
    for task in sorted(tasks):
        heapq.heapreplace(free_at, free_at[0] + task.seconds)
    return max(free_at)


def build_solver(model: OsmosisModel, _item: int) -> None:
    """Build this worker's solver, and then stay busy so that the next item goes to another worker."""
    model.solver()
    time.sleep(1)


def idle_load(session: engine.Session) -> float:
    """Return the share of a processor that the driver takes while it only waits for its workers."""
    stopwatch = Stopwatch()
    list(session.map(lambda *_: time.sleep(10), None, range(REAL_WORKERS)))
    return stopwatch.processor_seconds() / stopwatch.wall_seconds()


def time_campaign(folder: Path, settings: list[str], earlier: MapsByKind | None = None) -> Timing:
    """Make the snapshots and the ROM of the paper's campaign with those settings, under a `Recorder`."""
    campaign = Campaign.from_config(read_config(None, settings))
    model = OsmosisModel(campaign.problem)
    recorder = Recorder(earlier)

    with engine.Session(folder, engine.Cluster(workers=REAL_WORKERS), check=check_worker) as session:
        list(session.map(build_solver, model, range(REAL_WORKERS)))
        check_initial_meshes(session, model, only_warn=False)
        with recorder.recording():
            stopwatch = Stopwatch()
            reduce(session, campaign, engine.run_solver(session, model, campaign.table), 1e-3, 1e-3)
            driver_seconds = stopwatch.processor_seconds()
        upkeep = idle_load(session)

    # Two workers take longer than 256 would, and the driver's upkeep while it waits goes with the time.
    spans = np.array(recorder.spans)
    in_maps = np.array(recorder.processor_seconds)
    extra_waiting = np.array(recorder.wall_seconds) - spans
    return Timing(recorder.maps, spans, in_maps - upkeep * extra_waiting, driver_seconds - in_maps.sum())


def growing_work(maps: MapsByKind) -> float:
    """Return the seconds of the tasks that grow with the trajectories: of kinds with an item for every worker."""
    wide_kinds = [kind for kind in maps if sum(task.items for task in maps[kind][0]) >= WORKERS]
    return sum(task.seconds for kind in wide_kinds for tasks in maps[kind] for task in tasks)


def show_projection(timing: Timing) -> None:
    """Print the time of each kind of map, and the campaign's projected time and efficiency with their bounds."""
    for kind, maps in timing.maps.items():
        task_count = sum(len(tasks) for tasks in maps)
        seconds = sum(span(tasks) for tasks in maps)
        print(f"  {kind}: {len(maps)} map(s), {task_count} tasks, {seconds:.1f} s")

    work = growing_work(timing.maps)
    driver = timing.driver_in_maps.sum() + timing.driver_between_maps
    print(f"per trajectory: workers {1e3 * work / TRAJECTORIES:.0f} ms, driver {1e3 * driver / TRAJECTORIES:.2f} ms")
    print(f"each of {WORKERS} workers has {work / WORKERS:.1f} s of the work that grows with the trajectories")

    totals = {
        "projected": np.maximum(timing.spans, timing.driver_in_maps).sum() + timing.driver_between_maps,
        "  if the driver never worked while a worker does": timing.spans.sum() + driver,
        "  if the driver cost nothing": timing.spans.sum(),
    }
    for name, total in totals.items():
        print(f"{name}: {total:.0f} s, {work / WORKERS / total:.0%}")


if __name__ == "__main__":
    with scratch() as folder:
        paper = time_campaign(folder / "paper", ["training.sampling=sobol", "training.count=160"])
        tiny = time_campaign(folder / "tiny", ["mesh.nodes=37", "time.steps=32", "training.points=10"], paper.maps)
    show_projection(tiny)
