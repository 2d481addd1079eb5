"""The commands that look into a campaign folder."""

import argparse
import time
from pathlib import Path
from typing import Any

from osmoscale.cli.arguments import AddCommand
from osmoscale.cli.printing import add_json, show
from osmoscale.errors import InputError
from osmoscale.host import incidents
from osmoscale.host.extras import needs
from osmoscale.host.progress import Bar, format_seconds

MAX_LISTED = 20  # slow tasks, failures or rows, in the text for people


def register(add_command: AddCommand) -> None:
    """Add the commands of this module, with their arguments."""
    for run in (status, verify, report):
        parser = add_command(run)
        parser.add_argument("folder", type=Path, metavar="DIR")
        if run is not report:
            add_json(parser)


def status(options: argparse.Namespace) -> None:
    """Show how far a campaign has come."""
    with needs("train"):
        from osmoscale.engine.execution.journal import describe_failure, read_status

    current = read_status(options.folder)
    lines = _progress_lines(current)
    if incidents.counts(current):
        lines["Workers"] = incidents.text(current)

    failures = [describe_failure(failure) for failure in current["failures"][:MAX_LISTED]]
    lines["Failures"] = "\n".join([str(current["failed"]), *failures])
    if current["message"] and not current["failed"]:
        lines["Message"] = current["message"]

    age = max(0, time.time() - current["updated"])
    lines["Updated"] = f"{format_seconds(age)} ago; the log is {options.folder / 'log.txt'}"
    show(options, current, lines)


def _progress_lines(current: dict[str, Any]) -> dict[str, str]:
    """Return the texts on what the driver is doing, by their labels, from a campaign's `current` status."""
    state = current["state"]
    is_running = state == "running"
    advice = "" if is_running or state == "finished" else "; run the same command again to go on"
    lines = {"State": f"{state}{advice} (process {current['pid']} on {current['host']})", "Stage": current["stage"]}

    if current["silent_seconds"]:
        lines["Driver"] = f"silent for {format_seconds(current['silent_seconds'])}: killed, stalled or cut off"
    if is_running and current["waiting"]:
        lines["Waiting"] = f"for workers: {current['waiting']}"
    if current["activity"]:
        lines["Progress"] = f"{current['activity']}: {current['done']}/{current['total']}"
    if is_running:
        lines["Rate"] = f"{current['rate']:.3g}/s on {current['workers']} worker(s)"
        seconds_left = current["seconds_left"]
        lines["Time left"] = f"{format_seconds(seconds_left)} in this stage" if seconds_left else "not known"
        if current["slow"]:
            lines["Slow"] = "\n".join(current["slow"][:MAX_LISTED])
    return lines


def verify(options: argparse.Namespace) -> int:
    """Check every stored chunk, and list what is damaged."""
    with needs("train"):
        from osmoscale.engine.storage.audit import audit
        from osmoscale.engine.storage.location import stores_at
        from osmoscale.engine.storage.metadata import row_count

    stores = stores_at(options.folder)
    if not stores:
        raise InputError(f"{options.folder} holds no snapshot store. Give the folder that was passed as --out.")

    audits = {}
    for store in stores:
        name = f"{store.name}.zarr"
        with Bar(f"checking {name}", row_count(store)) as bar:
            audits[name] = audit(store, bar.advance)

    lines = {name: _audit_text(findings) for name, findings in audits.items()}
    is_damaged = any(findings["damaged"] for findings in audits.values())
    if is_damaged:
        lines["Repair"] = "run the same training command again"
    show(options, audits, lines)
    return 1 if is_damaged else 0


def _audit_text(findings: dict[str, Any]) -> str:
    """Return the audit of one store in words: its counts, each damage, and the first unfinished and failed rows."""
    counts = [f"{findings['intact']} intact"]
    counts += [f"{len(findings[kind])} {kind}" for kind in ("damaged", "unfinished", "failed")]
    lines = [", ".join(counts)]

    for damage in findings["damaged"]:
        place = "" if damage["trajectory"] is None else f"trajectory {damage['trajectory']}: "
        lines.append(place + damage["cause"])

    for kind in ("unfinished", "failed"):
        rows = findings[kind]
        if rows:
            listed = ", ".join(map(str, rows[:MAX_LISTED]))
            more = ", ..." if len(rows) > MAX_LISTED else ""
            lines.append(f"{kind}: trajectory {listed}{more}")
    return "\n".join(lines)


def report(options: argparse.Namespace) -> None:
    """Write a campaign's report.html again."""
    with needs("train"):
        from osmoscale.report.page import write_report

    print(write_report(options.folder))
