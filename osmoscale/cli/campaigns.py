"""The commands that need workers."""

import argparse
from pathlib import Path
from typing import Any

from osmoscale import api
from osmoscale.cli.arguments import AddCommand
from osmoscale.cli.printing import add_json, show
from osmoscale.host.cluster_options import Cluster, checked_timeout
from osmoscale.host.extras import needs
from osmoscale.host.files import read_json
from osmoscale.host.progress import format_bytes, format_seconds, say
from osmoscale.report.text import emulator_lines, verdict_lines


def register(add_command: AddCommand) -> None:
    """Add the commands of this module, with their arguments."""
    _add_train_arguments(add_command(train))
    _add_plan_arguments(add_command(plan))
    _add_validate_arguments(add_command(validate))
    _add_doctor_arguments(add_command(doctor))


def _add_train_arguments(parser: argparse.ArgumentParser) -> None:
    _add_campaign(parser, needs_folder=True)
    add = parser.add_argument
    add("--skip-failed", action="store_true", help="train on the rest if some solves fail")
    add("--dry-run", action="store_true", help="check the input, print the job script of --cluster, and stop")
    _add_solve_timeout(parser)
    add_json(parser)
    _add_store(parser)
    Cluster.add_arguments(parser)


def _add_plan_arguments(parser: argparse.ArgumentParser) -> None:
    _add_campaign(parser, needs_folder=False)
    add = parser.add_argument
    add("--workers", type=int, metavar="N", help="default: this machine's cores")
    add("--ranks-per-solve", type=int, default=1, metavar="N", help="each worker leads N MPI ranks")
    add("--memory-limit", metavar="SIZE", help="of each worker; default: its share of this machine")
    add_json(parser)
    _add_store(parser)


def _add_validate_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR")
    add("--count", type=int, default=100, help="random parameters, stored ones included (default: 100)")
    add("--seed", type=int, default=0)
    add("--table", "--file", type=Path, metavar="FILE.csv", help="these parameters instead of random ones")
    _add_solve_timeout(parser)
    add_json(parser)
    _add_store(parser)
    Cluster.add_arguments(parser)


def _add_doctor_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, default=Path(), metavar="DIR", help="the campaign folder")
    add_json(parser)
    _add_store(parser)
    Cluster.add_arguments(parser)


def _add_campaign(parser: argparse.ArgumentParser, *, needs_folder: bool) -> None:
    """Add the arguments that say which campaign is meant: its file, its folder, and changes to its settings."""
    add = parser.add_argument
    add("campaign", nargs="?", type=Path, metavar="CAMPAIGN.toml", help="default: the paper's case")
    add("--out", type=Path, required=needs_folder, metavar="DIR", help="the campaign folder")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="change a setting: training.points=5")


def _add_solve_timeout(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--solve-timeout", type=float, metavar="SECONDS", help="end a solve after that long, and count it as failed"
    )


def _add_store(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--store", metavar="URL", help="s3://bucket/prefix or a folder, for snapshots and checkpoints")


def train(options: argparse.Namespace) -> None:
    """Train a campaign, or go on with one."""
    cluster = Cluster.from_arguments(options)
    timeout = checked_timeout(options.solve_timeout)
    if options.dry_run:
        _dry_run(options, cluster, timeout)
        return

    rom = api.train(
        options.campaign,
        options.out,
        cluster,
        overrides=options.set,
        skip_failed=options.skip_failed,
        store=options.store,
        solve_timeout=timeout,
    )
    show(options, read_json(options.out / "summary.json"), api.closing_lines(options.out, rom))


def _dry_run(options: argparse.Namespace, cluster: Cluster, timeout: float | None) -> None:
    """Check a campaign as far as this machine can, and print its job script or the number of its solves."""
    with needs("train"):
        from osmoscale.engine.execution.clusters.connection import Folders
        from osmoscale.engine.execution.clusters.slurm.script import job_script
        from osmoscale.engine.execution.clusters.slurm.settings import read_settings
        from osmoscale.engine.storage.location import locate
        from osmoscale.training.campaign import Campaign
        from osmoscale.training.config import read_config
        from osmoscale.training.probing.check import check_corners
        from osmoscale.training.probing.prober import Prober
        from osmoscale.training.requirements import check_worker
        from osmoscale.training.workers import MAX_LOCAL_PROBE_CELLS, Workers

    with Workers() as here:
        prober = Prober(here.for_probes, timeout)
        campaign = Campaign.from_config(read_config(options.campaign, options.set), options.out, prober)
        objects = locate(options.out, options.store)
        footprint = campaign.footprint(objects)
        problem = campaign.problem
        # `check_worker` returns what this machine lacks for a solve.
        if not problem.is_round and len(problem.mesh.cells) <= MAX_LOCAL_PROBE_CELLS and not check_worker():
            check_corners(prober, campaign, objects, only_warn=options.skip_failed)

    if cluster.slurm:
        settings = read_settings(Path(cluster.slurm), cluster.ranks_per_solve)
        folders = Folders.of(options.out.absolute(), objects)
        print(job_script(settings, folders), end="")
    else:
        print(f"Valid, with {footprint.new_trajectories} trajectories to solve. Only --cluster has a job script.")


def plan(options: argparse.Namespace) -> None:
    """Say what a campaign will cost and how far its solver errs, from probe solves."""
    say("Probing the solver.")
    with needs("train"):
        from osmoscale.engine.storage.location import locate, objects_at
        from osmoscale.report.whole_error import solver_lines
        from osmoscale.training.campaign import Campaign
        from osmoscale.training.config import read_config
        from osmoscale.training.planning import plan as planning

    cluster = Cluster.from_arguments(options)
    campaign = Campaign.from_config(read_config(options.campaign, options.set), options.out)
    objects = None
    if options.out:
        objects = locate(options.out, options.store)
    elif options.store:
        objects = objects_at(options.store)
    cost = planning.plan(campaign, objects, cluster)

    lines = _cost_lines(cost) | solver_lines(cost["discretization"], campaign.config.as_used())
    if campaign.config.online.error or campaign.config.online.emulator:
        lines["Online"] = "not counted: some hundred solves of the ROM, whose size is not known yet"
    if cost["max_trajectories"]:
        lines["Rounds"] = f"this is the first; target_error may go on to {cost['max_trajectories']:,} trajectories"
    show(options, cost, lines)


def _cost_lines(cost: dict[str, Any]) -> dict[str, str]:
    """Return the texts on what a planned campaign costs, by their labels: in all, and then by stage."""
    disk = f"about {format_bytes(cost['disk_bytes'])} more"
    free_bytes = cost["free_disk_bytes"]
    if free_bytes is not None:
        disk += f", with {format_bytes(free_bytes)} free"
        if cost["disk_bytes"] > free_bytes:
            disk += ": it does not fit"

    memory = f"give each worker {format_bytes(cost['worker_memory_bytes'])}"
    if cost["ranks_per_solve"] > 1:
        memory += f", {format_bytes(cost['ranks_memory_bytes'])} of it for its ranks"
    memory += f"; the solver took {format_bytes(cost['solver_memory_bytes'])}"
    memory += f"; the driver needs {format_bytes(cost['driver_memory_bytes'])}"

    lines = {
        "Trajectories": (
            f"{cost['trajectories']:,} for training and {cost['validation_trajectories']:,} for validation; "
            f"{cost['to_solve']:,} still to solve"
        ),
        "Snapshots": f"{cost['snapshots']:,} of {cost['nodes']:,} nodes",
        "Disk": disk,
        "Files": f"about {cost['files']:,} more",
        "Memory": memory,
        "Time": (
            f"about {format_seconds(cost['seconds'])} on {cost['workers']} worker(s), "
            f"at {cost['seconds_per_trajectory']:.3g} s a solve"
        ),
        "Serial": f"{format_seconds(cost['serial_seconds'])} of that, however many workers there are",
    }
    for name, stage in cost["stages"].items():
        if stage["seconds"]:
            lines[f"  {name}"] = (
                f"{format_seconds(stage['seconds'])}, {format_bytes(stage['memory_bytes'])} a worker, "
                f"{format_bytes(stage['disk_bytes'])} of disk"
            )
    return lines


def validate(options: argparse.Namespace) -> None:
    """Measure a campaign's ROM at more unseen parameters."""
    with needs("train"):
        from osmoscale.report.whole_error import trust_lines

    cluster = Cluster.from_arguments(options)
    verdict = api.validate(
        options.folder,
        cluster,
        count=options.count,
        seed=options.seed,
        table=options.table,
        store=options.store,
        solve_timeout=checked_timeout(options.solve_timeout),
    )

    emulator = read_json(options.folder / "summary.json").get("emulator")
    lines = verdict_lines(verdict)
    lines |= emulator_lines(emulator, options.folder / "emulator.npz")
    lines |= trust_lines(options.folder)
    show(options, verdict, lines)


def doctor(options: argparse.Namespace) -> None:
    """Check that the workers have all that training needs."""
    say("Starting workers, to check them.")
    with needs("train"):
        from osmoscale.engine.execution.doctor import try_cluster
        from osmoscale.training.requirements import check_worker, trial_solve

    cluster = Cluster.from_arguments(options)
    reports = try_cluster(cluster, options.out, options.store, check_worker, trial_solve)

    passed = "same osmoscale, real-valued DOLFINx, C compiler, access to the store"
    lines = {report["address"]: f"ok: {passed}" for report in reports}
    lines["Trial task"] = "compiled the forms and solved a small cell"
    if cluster.ranks_per_solve > 1:
        lines["MPI launcher"] = f"ok: {cluster.ranks_per_solve} ranks took part in that solve"
    show(options, reports, lines)
