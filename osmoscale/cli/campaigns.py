"""The commands that need workers."""

import argparse
from pathlib import Path

from osmoscale import api
from osmoscale.cli.printing import Command, add_json, show
from osmoscale.host.cluster_options import Cluster, checked_timeout
from osmoscale.host.extras import needs
from osmoscale.host.files import read_json
from osmoscale.host.progress import duration, say, size
from osmoscale.report.text import emulator_lines, verdict_lines


def register(command: Command) -> None:
    parsers = {run: command(run) for run in (train, plan, validate, doctor)}
    for run in (train, plan):
        add = parsers[run].add_argument
        add("campaign", nargs="?", type=Path, metavar="CAMPAIGN.toml", help="default: the paper's case")
        add("--out", type=Path, required=run is train, metavar="DIR", help="the campaign folder")
        add("--set", action="append", default=[], metavar="KEY=VALUE", help="change a setting: training.points=5")
    add = parsers[train].add_argument
    add("--skip-failed", action="store_true", help="train on the rest if some solves fail")
    add("--dry-run", action="store_true", help="check the input, print the job script of --cluster, and stop")
    add = parsers[plan].add_argument
    add("--workers", type=int, metavar="N", help="default: this machine's cores")
    add("--ranks-per-solve", type=int, default=1, metavar="N", help="each worker leads N MPI ranks")
    add("--memory-limit", metavar="SIZE", help="of each worker; default: its share of this machine")
    add = parsers[validate].add_argument
    add("folder", type=Path, metavar="DIR")
    add("--count", type=int, default=100, help="random parameters, stored ones included (default: 100)")
    add("--seed", type=int, default=0)
    add("--table", "--file", type=Path, metavar="FILE.csv", help="these parameters instead of random ones")
    for run in (train, validate):
        parsers[run].add_argument(
            "--solve-timeout", type=float, metavar="SECONDS", help="end a solve after that long, and count it as failed"
        )
    parsers[doctor].add_argument("--out", type=Path, default=Path(), metavar="DIR", help="the campaign folder")
    for run, parser in parsers.items():
        add_json(parser)
        parser.add_argument(
            "--store", metavar="URL", help="s3://bucket/prefix or a folder, for snapshots and checkpoints"
        )
        if run is not plan:
            Cluster.add_arguments(parser)


def train(options: argparse.Namespace) -> None:
    """Train a campaign, or go on with one."""
    cluster, out = Cluster.from_arguments(options), options.out
    timeout = checked_timeout(options.solve_timeout)
    if options.dry_run:
        return _dry_run(options, cluster)
    rom = api.train(
        options.campaign,
        out,
        cluster,
        overrides=options.set,
        skip_failed=options.skip_failed,
        store=options.store,
        solve_timeout=timeout,
    )
    show(options, read_json(out / "summary.json"), api.closing_lines(out, rom))


def _dry_run(options: argparse.Namespace, cluster: Cluster) -> None:
    with needs("train"):
        from osmoscale.engine.execution.clusters.connection import Folders
        from osmoscale.engine.execution.clusters.slurm.script import job_script
        from osmoscale.engine.execution.clusters.slurm.settings import read_settings
        from osmoscale.engine.storage.location import locate
        from osmoscale.training.campaign import Campaign
        from osmoscale.training.checks import check_worker
        from osmoscale.training.config import read_config
        from osmoscale.training.probing.check import check_corners
        from osmoscale.training.probing.prober import Prober
        from osmoscale.training.workers import MOST_CELLS_HERE, Workers

    with Workers() as here:
        prober = Prober(here.for_probes, checked_timeout(options.solve_timeout))
        campaign = Campaign.from_config(read_config(options.campaign, options.set), options.out, prober)
        objects = locate(options.out, options.store)
        footprint = campaign.footprint(objects)
        problem = campaign.problem
        if not problem.is_round and len(problem.mesh.cells) <= MOST_CELLS_HERE and not check_worker():
            check_corners(prober, campaign, objects, only_warn=options.skip_failed)
    if cluster.slurm:
        print(
            job_script(
                read_settings(Path(cluster.slurm), cluster.ranks_per_solve), Folders.of(options.out.absolute(), objects)
            ),
            end="",
        )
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
    objects = locate(options.out, options.store) if options.out else options.store and objects_at(options.store)
    cost = planning.plan(campaign, objects, cluster)
    room = ""
    if (free := cost["free_disk_bytes"]) is not None:
        room = f", with {size(free)} free{'' if cost['disk_bytes'] <= free else ': it does not fit'}"
    ranks = f", {size(cost['ranks_memory_bytes'])} of it for its ranks" if cost["ranks_per_solve"] > 1 else ""
    lines = {
        "Trajectories": "{trajectories:,} for training and {validation_trajectories:,} for validation; "
        "{to_solve:,} still to solve".format(**cost),
        "Snapshots": "{snapshots:,} of {nodes:,} nodes".format(**cost),
        "Disk": f"about {size(cost['disk_bytes'])} more{room}",
        "Files": f"about {cost['files']:,} more",
        "Memory": f"give each worker {size(cost['worker_memory_bytes'])}{ranks}; "
        f"the solver took {size(cost['solver_memory_bytes'])}; the driver needs {size(cost['driver_memory_bytes'])}",
        "Time": f"about {duration(cost['seconds'])} on {cost['workers']} worker(s), "
        f"at {cost['seconds_per_trajectory']:.3g} s a solve",
        "Serial": f"{duration(cost['serial_seconds'])} of that, however many workers there are",
    }
    for stage, its in cost["stages"].items():
        if its["seconds"]:
            memory, disk = size(its["memory_bytes"]), size(its["disk_bytes"])
            lines[f"  {stage}"] = f"{duration(its['seconds'])}, {memory} a worker, {disk} of disk"
    lines |= solver_lines(cost["discretization"], campaign.config.as_used())
    if campaign.config.online.error or campaign.config.online.emulator:
        lines["Online"] = "not counted: some hundred solves of the ROM, whose size is not known yet"
    if cost["max_trajectories"]:
        lines["Rounds"] = f"this is the first; target_error may go on to {cost['max_trajectories']:,} trajectories"
    show(options, cost, lines)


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
    lines = verdict_lines(verdict) | emulator_lines(emulator, options.folder / "emulator.npz")
    show(options, verdict, lines | trust_lines(options.folder))


def doctor(options: argparse.Namespace) -> None:
    """Check that the workers have all that training needs."""
    say("Starting workers, to check them.")
    with needs("train"):
        from osmoscale.engine.execution.doctor import examine
        from osmoscale.training.checks import check_worker, trial_solve

    cluster = Cluster.from_arguments(options)
    reports = examine(cluster, options.out, options.store, check_worker, trial_solve)
    passed = "same osmoscale, real-valued DOLFINx, C compiler, access to the store"
    lines = {report["address"]: f"ok: {passed}" for report in reports}
    lines["Trial task"] = "compiled the forms and solved a small cell"
    if cluster.ranks_per_solve > 1:
        lines["MPI launcher"] = f"ok: {cluster.ranks_per_solve} ranks took part in that solve"
    show(options, reports, lines)
