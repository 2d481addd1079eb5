"""The commands that look into a campaign folder."""

import argparse
import time
from pathlib import Path

from osmoscale.cli.printing import Command, add_json, show
from osmoscale.errors import InputError
from osmoscale.host import incidents
from osmoscale.host.extras import needs
from osmoscale.host.progress import Bar, duration


def register(command: Command) -> None:
    for run in (status, verify, report):
        parser = command(run)
        parser.add_argument("folder", type=Path, metavar="DIR")
        if run is not report:
            add_json(parser)


def status(options: argparse.Namespace) -> None:
    """Show how far a campaign has come."""
    with needs("train"):
        from osmoscale.engine.execution.journal import describe_failure, read_status

    now = read_status(options.folder)
    running = now["state"] == "running"
    advice = "" if running or now["state"] == "finished" else "; run the same command again to go on"
    lines = {"State": f"{now['state']}{advice} (process {now['pid']} on {now['host']})", "Stage": now["stage"]}
    if now["silent_seconds"]:
        lines["Driver"] = f"silent for {duration(now['silent_seconds'])}: killed, stalled or cut off"
    if running and now["waiting"]:
        lines["Waiting"] = f"for workers: {now['waiting']}"
    if now["activity"]:
        lines["Progress"] = "{activity}: {done}/{total}".format(**now)
    if running:
        lines["Rate"] = f"{now['rate']:.3g}/s on {now['workers']} worker(s)"
        lines["Time left"] = f"{duration(now['seconds_left'])} in this stage" if now["seconds_left"] else "not known"
    if running and now["slow"]:
        lines["Slow"] = "\n".join(now["slow"][:20])
    if incidents.counts(now):
        lines["Workers"] = incidents.text(now)
    lines["Failures"] = "\n".join([str(now["failed"]), *map(describe_failure, now["failures"][:20])])
    if now["message"] and not now["failed"]:
        lines["Message"] = now["message"]
    lines["Updated"] = f"{duration(max(0, time.time() - now['updated']))} ago; the log is {options.folder / 'log.txt'}"
    show(options, now, lines)


def verify(options: argparse.Namespace) -> int:
    """Check every stored chunk, and list what is damaged."""
    with needs("train"):
        from osmoscale.engine.storage.audit import audit
        from osmoscale.engine.storage.location import stores_at
        from osmoscale.engine.storage.metadata import row_count

    folder = options.folder
    if not (stores := stores_at(folder)):
        raise InputError(f"{folder} holds no snapshot store. Give the folder that was passed as --out.")
    results, lines = {}, {}
    for store in stores:
        name = f"{store.name}.zarr"
        with Bar(f"checking {name}", row_count(store)) as bar:
            results[name] = found = audit(store, bar.advance)
        text = ["{} intact, {} damaged, {} unfinished, {} failed".format(
            found["intact"], *(len(found[kind]) for kind in ("damaged", "unfinished", "failed"))
        )]  # fmt: skip
        for entry in found["damaged"]:
            text.append(
                entry["cause"] if entry["trajectory"] is None else "trajectory {trajectory}: {cause}".format(**entry)
            )
        for kind in ("unfinished", "failed"):
            if rows := found[kind]:
                text.append(f"{kind}: trajectory {', '.join(map(str, rows[:20]))}{', ...' if rows[20:] else ''}")
        lines[name] = "\n".join(text)
    if damaged := any(found["damaged"] for found in results.values()):
        lines["Repair"] = "run the same training command again"
    show(options, results, lines)
    return int(damaged)


def report(options: argparse.Namespace) -> None:
    """Write a campaign's report.html again."""
    with needs("train"):
        from osmoscale.report.page import write_report

    print(write_report(options.folder))
