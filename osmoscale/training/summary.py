"""`summary.json`: what the latest training did."""

from pathlib import Path
from typing import Any

from osmoscale import engine
from osmoscale.errors import refuse_if_newer
from osmoscale.host.files import read_json, write_json
from osmoscale.online.reduced import Rom

FORMAT_VERSION = 1
STAGES = ("discretization", "snapshots", "pod", "interpolation", "projection")
# The errors of an adaptive round, and the parameters that each is measured at.
ROUND_ERRORS = {
    "training_error": "training",
    "steering_error": "worst-ranked",
    "extreme_error": "extreme",
    "unseen_error": "unseen",
}


def summarise(session: engine.Session, rom: Rom, snapshots: engine.Snapshots, **more: Any) -> dict[str, Any]:
    counts = {"solved": snapshots.solved, "reused": snapshots.reused, "failed": len(snapshots.failures)}
    seconds = dict.fromkeys(STAGES, 0.0) | session.seconds
    validating = seconds.pop("validation", 0.0)  # comes last, also if rounds of training did some
    return {
        "format_version": FORMAT_VERSION,
        "trajectories": {"total": sum(counts.values()), **counts},
        "dimensions": rom.operators.dimensions,
        "interpolation_points": rom.operators.interpolation_points,
        "seconds": seconds | {"validation": validating},
        "peak_memory_bytes": {who: max(p[who] for p in session.peaks.values()) for who in ("driver", "worker")},
        "peak_memory_bytes_after": session.peaks,
        "workers": session.workers,
        **session.journal.incidents,
        "ranks_per_solve": session.ranks_per_solve,
        "validation": rom.info["validation"],
        "discretization": rom.info["discretization"],
        **more,
    }


def shortfall(summary: dict[str, Any]) -> str | None:
    """What the campaign asked for and did not get, with the way to get it."""
    if (adaptive := summary.get("adaptive")) and not adaptive["reached"]:
        last = adaptive["rounds"][-1]
        reached = f"an error of {last['unseen_error']:.2e}" if last["unseen_error"] else "a ROM that diverges"
        fix = "Raise training.max_trajectories" if last["lacks"] == "data" else "No tolerance is tight enough"
        return (
            f"target_error = {adaptive['target_error']:g} was not reached: {last['solves']} solves gave "
            f"{reached} at unseen parameters. {fix}; or ask for a larger error."
        )
    if (online := summary.get("online")) and not online["reached"]:
        found = "diverges"
        if None not in online["measured"]:
            found = f"has errors of {both_errors(online['measured'])}"
        return (
            f"online.error = {online['error']} was not reached: even the unshrunk ROM {found}. "
            "Train with more points and tighter tolerances; or ask for a larger error."
        )
    if "emulator" in summary and not summary["emulator"]:
        return (
            "No emulator was made, because the ROM diverges in a part of the box. "
            "Train with more points, or narrow the ranges."
        )
    return None


def both_errors(errors: Any) -> str:
    return "{:.2e} (u) and {:.2e} (transformation)".format(*errors)


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    write_json(folder / "summary.json", summary)


def summary_of_files(folder: Path) -> dict[str, Any]:
    """Without the account of an emulator whose file is gone."""
    summary = read_summary(folder)
    if summary.get("emulator") and not (folder / "emulator.npz").exists():
        del summary["emulator"]
    return summary


def read_summary(folder: Path) -> dict[str, Any]:
    """Empty if training has not finished here."""
    summary = read_json(folder / "summary.json")
    refuse_if_newer(folder, summary.get("format_version", 0), FORMAT_VERSION)
    return summary
