"""What a campaign will cost, from its sizes and a timed solve; and what error its solver will have."""

import tempfile
from math import ceil
from pathlib import Path
from typing import Any

from osmoscale import engine
from osmoscale.engine.ei.interpolation import MAX_POOL
from osmoscale.engine.storage.folder import Folder
from osmoscale.engine.storage.objects import Objects
from osmoscale.training.campaign import Campaign
from osmoscale.training.checks import check_worker
from osmoscale.training.discretization.estimate import SOLVES, estimate_solver_error
from osmoscale.training.osmosis import OsmosisModel
from osmoscale.training.reduction.sampled_coefficients import SampledCoefficients
from osmoscale.training.tangling import check_initial_meshes
from osmoscale.training.validation.timing import full_order_seconds

# As measured on the paper's case at tolerances 1e-3, by benchmarks/serial_share.py.
REDUCTION_SHARE = 0.5  # of the solver's time
NARROW_SOLVES = 15  # the steps that more workers do not shorten, in the time of a solve
DRIVER_SECONDS = 2e-3  # for each trajectory


def plan(campaign: Campaign, objects: Objects | None, workers: int) -> dict[str, Any]:
    """With a store, trajectories that are there already count as done. Nothing is written to it."""
    problem, model, count = campaign.problem, OsmosisModel(campaign.problem), len(campaign.table)
    with tempfile.TemporaryDirectory(prefix="osmoscale-plan-") as scratch:
        footprint = campaign.footprint(objects or Folder(Path(scratch)))
        with engine.Session(scratch, engine.Cluster(workers=1), check=check_worker) as session:
            with session.stage("probe"):
                check_initial_meshes(session, model, only_warn=True)
                (seconds,) = session.map(full_order_seconds, model, [problem.space.middle], "probe solve")
            discretization = estimate_solver_error(session, problem, campaign.config.mesh)
    solver_memory = session.peaks["probe"]["worker"]
    config, row = campaign.config, 8 * max(SampledCoefficients(problem).sizes.values())
    return {
        "nodes": len(problem.mesh.points),
        "trajectories": count,
        "snapshots": count * (problem.grid.steps + 1),
        "validation_trajectories": campaign.validation_count + campaign.surface_count,
        "to_solve": footprint.new_trajectories,
        "max_trajectories": config.training.max_trajectories if config.reduction.target_error else None,
        "disk_bytes": footprint.bytes,
        "free_disk_bytes": (objects or Folder(Path())).free_bytes(),
        "files": footprint.files,
        "solver_memory_bytes": solver_memory,
        # The EI pool and its new vectors shrink to a third of the limit, so twice the solver's need serves.
        "worker_memory_bytes": 2 * solver_memory + min(2 * MAX_POOL * row, 2**30),
        "seconds_per_trajectory": seconds,
        "discretization": discretization,
        "time_step_error": discretization["time"] and discretization["time"] | {"time": problem.grid.end},
        "workers": workers,
        **_times(seconds, footprint.new_trajectories + SOLVES, count, workers),
    }


def _times(solve_seconds: float, new: int, count: int, workers: int) -> dict[str, float]:
    """The whole time, and the part of it that is the driver's or that of a few tasks."""
    serial = NARROW_SOLVES * solve_seconds + DRIVER_SECONDS * count
    shared = solve_seconds * (ceil(new / workers) + REDUCTION_SHARE * ceil(count / workers))
    return {"seconds": shared + serial, "serial_seconds": serial}
