"""The plan of a campaign: probe its solver on a worker, in a scratch folder, and add up the stages."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

from dask.system import CPU_COUNT

from osmoscale import engine
from osmoscale.engine.internal import DEFAULT_MEMORY, JOB_MEMORY, MIN_MEMORY, Folder, local_size
from osmoscale.engine.storage import checkpoints
from osmoscale.errors import InputError, OsmoscaleWarning
from osmoscale.host.progress import size
from osmoscale.training.campaign import Campaign
from osmoscale.training.checks import check_worker
from osmoscale.training.discretization.estimate import CHECKPOINT, estimate_solver_error
from osmoscale.training.osmosis import OsmosisModel
from osmoscale.training.planning.costs import Cost, Costs
from osmoscale.training.planning.probe import measure
from osmoscale.training.probing.check import check_corners
from osmoscale.training.probing.initial_meshes import check_initial_meshes
from osmoscale.training.probing.prober import Prober

SPARE = 1.25  # times the peak, for the limit to ask for: Dask ends a worker at 95 % of it


def plan(campaign: Campaign, objects: checkpoints.Objects | None, cluster: engine.Cluster) -> dict[str, Any]:
    """For the `cluster`'s workers, limit and ranks. What a store has counts as done; nothing is written to it."""
    problem, model, count = campaign.problem, OsmosisModel(campaign.problem), len(campaign.table)
    workers, limit, origin = _workers_and_limit(cluster)
    if cluster.ranks_per_solve > CPU_COUNT:
        raise InputError(
            f"plan times a solve on {cluster.ranks_per_solve} ranks, and this machine has {CPU_COUNT} core(s). "
            "Run it on a node with enough, or leave out --ranks-per-solve."
        )
    one_worker = engine.Cluster(workers=1, ranks_per_solve=cluster.ranks_per_solve)
    with tempfile.TemporaryDirectory(prefix="osmoscale-plan-") as scratch:
        footprint = campaign.footprint(objects or Folder(Path(scratch)))
        with engine.Session(scratch, one_worker, check=check_worker) as session:
            prober = Prober(lambda _: session)
            with session.stage("probe"):
                (measured,) = session.map(measure, model, [None], "probe solve")
                check_initial_meshes(session, model, only_warn=True)
                if not problem.is_round:
                    check_corners(prober, campaign, objects, only_warn=True)
            if objects and (probes := checkpoints.find(objects, CHECKPOINT)):
                checkpoints.save(session.objects, CHECKPOINT, probes)
            discretization = estimate_solver_error(session, problem, campaign.settled.mesh)
            if problem.is_round and not discretization["time"]:  # it is probed only once a solve has failed
                with session.stage("probe"):
                    check_corners(prober, campaign, objects, only_warn=True)

    solver_bytes, probes_bytes = (peaks["worker"] + measured.ranks_bytes for peaks in session.peaks.values())
    memory = min(limit, DEFAULT_MEMORY)
    seconds = session.seconds["discretization"]
    costs = Costs(campaign, footprint, measured, solver_bytes, seconds, probes_bytes, workers, memory)
    stages, config = costs.stages(), campaign.config
    found = {
        "nodes": len(problem.mesh.points),
        "trajectories": count,
        "snapshots": count * (problem.grid.steps + 1),
        "validation_trajectories": campaign.validation_count + campaign.faces_count,
        "to_solve": footprint.new_trajectories,
        "max_trajectories": config.training.max_trajectories if config.reduction.target_error else None,
        "disk_bytes": footprint.bytes + stages["interpolation"].disk_bytes + stages["projection"].disk_bytes,
        "free_disk_bytes": (objects or Folder(Path())).free_bytes(),
        "files": footprint.files,
        "solver_memory_bytes": solver_bytes,
        "ranks_memory_bytes": measured.ranks_bytes,
        "worker_memory_bytes": max(MIN_MEMORY, int(SPARE * max(cost.memory_bytes for cost in stages.values()))),
        "driver_memory_bytes": costs.driver_bytes,
        "seconds_per_trajectory": measured.solve,
        "discretization": discretization,
        "time_step_error": discretization["time"] and discretization["time"] | {"time": problem.grid.end},
        "workers": workers,
        "ranks_per_solve": cluster.ranks_per_solve,
        "seconds": sum(cost.seconds for cost in stages.values()),
        "serial_seconds": sum(cost.serial for cost in stages.values()),
        "stages": {
            name: {"seconds": cost.seconds, "memory_bytes": cost.memory_bytes, "disk_bytes": cost.disk_bytes}
            for name, cost in stages.items()
        },
    }
    uncounted = measured.ranks_bytes if cluster.memory_limit else 0  # Dask watches the worker's own process alone
    _warn_unless_memory_suffices(stages, uncounted, limit, origin)
    _warn_unless_disk_suffices(found["disk_bytes"], found["free_disk_bytes"])
    return found


def _workers_and_limit(cluster: engine.Cluster) -> tuple[int, int, str]:
    """And where that limit comes from. More workers than this machine has cores for are a cluster's."""
    workers, limit = local_size(cluster)
    if cluster.memory_limit:
        return workers, limit, "--memory-limit"
    if workers * cluster.ranks_per_solve > CPU_COUNT:
        return workers, JOB_MEMORY * cluster.ranks_per_solve, "the default of --cluster"
    return workers, limit, f"this machine's memory over {workers} worker(s)"


def _warn_unless_memory_suffices(stages: dict[str, Cost], uncounted: int, limit: int, origin: str) -> None:
    stage = max(stages, key=lambda name: stages[name].memory_bytes)
    peak = stages[stage].memory_bytes - uncounted
    if peak > 0.95 * limit:
        warnings.warn(
            f"This will not fit: a worker needs about {size(max(MIN_MEMORY, int(SPARE * peak)))} for the stage "
            f"{stage!r}, and {origin} is {size(limit)}. Give each worker more memory.",
            OsmoscaleWarning,
            stacklevel=1,
        )


def _warn_unless_disk_suffices(needed: int, free: int | None) -> None:
    if free is not None and needed > free:
        warnings.warn(
            f"This will not fit: it needs about {size(needed)} of disk, and {size(free)} are free. "
            'Use --store, or set snapshots.precision = "single".',
            OsmoscaleWarning,
            stacklevel=1,
        )
