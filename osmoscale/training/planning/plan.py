"""The plan of a campaign: probe its solver on a worker, in a scratch folder, and add up the stages."""

import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from dask.system import CPU_COUNT

from osmoscale import engine
from osmoscale.engine.internal import DEFAULT_MEMORY, MEMORY_PER_CORE, MIN_MEMORY, Folder, local_size
from osmoscale.engine.storage import checkpoints
from osmoscale.errors import InputError, OsmoscaleWarning
from osmoscale.host.progress import format_bytes
from osmoscale.training.campaign import Campaign
from osmoscale.training.discretization.estimate import PROBES_CHECKPOINT, estimate_solver_error
from osmoscale.training.osmosis import OsmosisModel
from osmoscale.training.planning.costs import Cost, Costs
from osmoscale.training.planning.probe import Measured, measure
from osmoscale.training.probing.check import check_corners
from osmoscale.training.probing.initial_meshes import check_initial_meshes
from osmoscale.training.probing.prober import Prober
from osmoscale.training.requirements import check_worker

FATAL_SHARE = 0.95  # of its memory limit, at which Dask ends a worker
SPARE = 1.25  # the memory limit to ask for, over a worker's peak


class _Resources(NamedTuple):
    """The workers that are planned for, the bytes that each may use, and where that limit comes from, in words."""

    workers: int
    memory_limit: int
    limit_origin: str


class _Trial(NamedTuple):
    """What one worker has found out. `discretization` is the summary's entry, and `Costs` explains the others."""

    measured: Measured
    discretization: dict[str, Any]
    solver_bytes: int
    probes_seconds: float
    probes_bytes: int


def plan(campaign: Campaign, objects: checkpoints.Objects | None, cluster: engine.Cluster) -> dict[str, Any]:
    """Return the sizes, times, memory and solver's error that a campaign will have, and warn if it will not fit.

    Of the `cluster`, only the number of workers, their memory limit and their ranks are used. What the store's
    `objects` hold counts as done, and nothing is written to them.
    """
    resources = _resources(cluster)
    if cluster.ranks_per_solve > CPU_COUNT:
        raise InputError(
            f"plan times a solve on {cluster.ranks_per_solve} ranks, and this machine has {CPU_COUNT} core(s). "
            "Run it on a node with enough, or leave out --ranks-per-solve."
        )

    one_worker = engine.Cluster(workers=1, ranks_per_solve=cluster.ranks_per_solve)
    with tempfile.TemporaryDirectory(prefix="osmoscale-plan-") as scratch:
        footprint = campaign.footprint(objects or Folder(Path(scratch)))
        with engine.Session(scratch, one_worker, check=check_worker) as session:
            trial = _try_solver(session, campaign, objects)

    costs = Costs(
        campaign,
        footprint,
        trial.measured,
        trial.solver_bytes,
        trial.probes_seconds,
        trial.probes_bytes,
        resources.workers,
        memory_limit=min(resources.memory_limit, DEFAULT_MEMORY),
    )
    stages = costs.stages()
    free_bytes = (objects or Folder(Path())).free_bytes()
    figures = _figures(costs, stages, trial.discretization, free_bytes, cluster.ranks_per_solve)

    # Dask's limit is for the worker's own process, but the ranks too must fit the machine or the job.
    uncounted_bytes = trial.measured.ranks_bytes if cluster.memory_limit else 0
    _warn_unless_memory_suffices(stages, uncounted_bytes, resources)
    _warn_unless_disk_suffices(figures["disk_bytes"], free_bytes)
    return figures


def _resources(cluster: engine.Cluster) -> _Resources:
    """Return the workers to plan for. More than this machine has cores for are taken to be a cluster's."""
    workers, limit = local_size(cluster)
    if cluster.memory_limit:
        return _Resources(workers, limit, "--memory-limit")
    if workers * cluster.ranks_per_solve > CPU_COUNT:
        return _Resources(workers, MEMORY_PER_CORE * cluster.ranks_per_solve, "the default of --cluster")
    return _Resources(workers, limit, f"this machine's memory over {workers} worker(s)")


def _try_solver(session: engine.Session, campaign: Campaign, objects: checkpoints.Objects | None) -> _Trial:
    """Time the solver, make the checks that come before a training, and estimate the solver's error.

    The `session` is a scratch one. The probes that the campaign's `objects` hold are not run again.
    """
    problem = campaign.problem
    model = OsmosisModel(problem)
    prober = Prober(lambda _: session)

    with session.stage("probe"):
        (measured,) = session.map(measure, model, [None], "probe solve")
        check_initial_meshes(session, model, only_warn=True)
        if not problem.is_round:
            check_corners(prober, campaign, objects, only_warn=True)

    saved_probes = checkpoints.find(objects, PROBES_CHECKPOINT) if objects else {}
    if saved_probes:
        checkpoints.save(session.objects, PROBES_CHECKPOINT, saved_probes)
    discretization = estimate_solver_error(session, problem, campaign.resolved_config.mesh)

    if problem.is_round and not discretization["time"]:  # a disk or ball is probed only once a solve has failed
        with session.stage("probe"):
            check_corners(prober, campaign, objects, only_warn=True)

    return _Trial(
        measured,
        discretization,
        solver_bytes=session.peaks["probe"]["worker"] + measured.ranks_bytes,
        probes_seconds=session.seconds["discretization"],
        probes_bytes=session.peaks["discretization"]["worker"] + measured.ranks_bytes,
    )


def _figures(
    costs: Costs, stages: dict[str, Cost], discretization: dict[str, Any], free_bytes: int | None, ranks_per_solve: int
) -> dict[str, Any]:
    """Return the plan as JSON values."""
    campaign = costs.campaign
    config = campaign.config
    grid = campaign.problem.grid
    time_errors = discretization["time"]
    return {
        "nodes": len(campaign.problem.mesh.points),
        "trajectories": len(campaign.table),
        "snapshots": len(campaign.table) * (grid.steps + 1),
        "validation_trajectories": campaign.validation_count + campaign.faces_count,
        "to_solve": costs.footprint.new_trajectories,
        "max_trajectories": config.training.max_trajectories if config.reduction.target_error else None,
        "disk_bytes": costs.footprint.bytes + stages["interpolation"].disk_bytes + stages["projection"].disk_bytes,
        "free_disk_bytes": free_bytes,
        "files": costs.footprint.files,
        "solver_memory_bytes": costs.solver_bytes,
        "ranks_memory_bytes": costs.measured.ranks_bytes,
        "worker_memory_bytes": _limit_to_ask_for(max(cost.memory_bytes for cost in stages.values())),
        "driver_memory_bytes": costs.driver_bytes,
        "seconds_per_trajectory": costs.measured.solve,
        "discretization": discretization,
        "time_step_error": time_errors | {"time": grid.end} if time_errors else None,
        "workers": costs.workers,
        "ranks_per_solve": ranks_per_solve,
        "seconds": sum(cost.seconds for cost in stages.values()),
        "serial_seconds": sum(cost.serial for cost in stages.values()),
        "stages": {
            name: {"seconds": cost.seconds, "memory_bytes": cost.memory_bytes, "disk_bytes": cost.disk_bytes}
            for name, cost in stages.items()
        },
    }


def _limit_to_ask_for(peak_bytes: int) -> float:
    """Return the memory limit that leaves a worker with that peak some room."""
    return max(MIN_MEMORY, int(SPARE * peak_bytes))


def _warn_unless_memory_suffices(stages: dict[str, Cost], uncounted_bytes: int, resources: _Resources) -> None:
    """Warn if a worker would pass its limit in some stage. The limit does not count `uncounted_bytes` of a peak."""
    stage = max(stages, key=lambda name: stages[name].memory_bytes)
    peak = stages[stage].memory_bytes - uncounted_bytes
    if peak > FATAL_SHARE * resources.memory_limit:
        warnings.warn(
            f"This will not fit: a worker needs about {format_bytes(_limit_to_ask_for(peak))} for the stage {stage!r}, "
            f"and {resources.limit_origin} is {format_bytes(resources.memory_limit)}. Give each worker more memory.",
            OsmoscaleWarning,
            stacklevel=1,
        )


def _warn_unless_disk_suffices(needed: int, free: int | None) -> None:
    """Warn if more bytes are `needed` than are `free`, which is None where that is not known."""
    if free is not None and needed > free:
        warnings.warn(
            f"This will not fit: it needs about {format_bytes(needed)} of disk, and {format_bytes(free)} are free. "
            'Use --store, or set snapshots.precision = "single".',
            OsmoscaleWarning,
            stacklevel=1,
        )
