"""`summary.json`: what the latest training did."""

from pathlib import Path
from typing import Any

from osmoscale import engine
from osmoscale.errors import refuse_if_newer
from osmoscale.host.files import read_json, write_json
from osmoscale.online.rom import Rom

FORMAT_VERSION = 1
# The stages that every summary times, also if they had nothing to do.
STAGES = ("discretization", "snapshots", "pod", "interpolation", "projection")
# The errors of an adaptive round, and the parameters that each is measured at.
ROUND_ERRORS = {
    "training_error": "training",
    "steering_error": "worst-ranked",
    "extreme_error": "extreme",
    "unseen_error": "unseen",
}


def summarise(session: engine.Session, rom: Rom, snapshots: engine.Snapshots, **more: Any) -> dict[str, Any]:
    """Return the summary of a training that has just ended, with `more` entries at its end."""
    counts = {"solved": snapshots.solved, "reused": snapshots.reused, "failed": len(snapshots.failures)}
    peak_memory = {process: max(peaks[process] for peaks in session.peaks.values()) for process in ("driver", "worker")}

    seconds = dict.fromkeys(STAGES, 0.0) | session.seconds
    validation_seconds = seconds.pop("validation", 0.0)  # it is listed last, also if rounds of training did some
    return {
        "format_version": FORMAT_VERSION,
        "trajectories": {"total": sum(counts.values()), **counts},
        "dimensions": rom.operators.dimensions,
        "interpolation_points": rom.operators.interpolation_points,
        "seconds": seconds | {"validation": validation_seconds},
        "peak_memory_bytes": peak_memory,
        "peak_memory_bytes_after": session.peaks,
        "workers": session.workers,
        **session.journal.incidents,
        "ranks_per_solve": session.ranks_per_solve,
        "validation": rom.info["validation"],
        "discretization": rom.info["discretization"],
        **more,
    }


def shortfall(summary: dict[str, Any]) -> str | None:
    """Return a message on what the campaign asked for and did not get, with the way to get it; or None."""
    adaptive = summary.get("adaptive")
    if adaptive and not adaptive["reached"]:
        return _missed_target(adaptive)

    online = summary.get("online")
    if online and not online["reached"]:
        return _missed_online_error(online)

    if "emulator" in summary and not summary["emulator"]:
        return (
            "No emulator was made, because the ROM diverges in a part of the box. "
            "Train with more points, or narrow the ranges."
        )
    return None


def _missed_target(adaptive: dict[str, Any]) -> str:
    """Return the message for a `target_error` that was not reached, from the summary's entry "adaptive"."""
    last = adaptive["rounds"][-1]
    result = f"an error of {last['unseen_error']:.2e}" if last["unseen_error"] else "a ROM that diverges"
    fix = "Raise training.max_trajectories" if last["lacks"] == "data" else "No tolerance is tight enough"
    return (
        f"target_error = {adaptive['target_error']:g} was not reached: {last['solves']} solves gave "
        f"{result} at unseen parameters. {fix}; or ask for a larger error."
    )


def _missed_online_error(online: dict[str, Any]) -> str:
    """Return the message for an `online.error` that was not reached, from the summary's entry "online"."""
    result = "diverges" if None in online["measured"] else f"has errors of {both_errors(online['measured'])}"
    return (
        f"online.error = {online['error']} was not reached: even the unshrunk ROM {result}. "
        "Train with more points and tighter tolerances; or ask for a larger error."
    )


def both_errors(errors: Any) -> str:
    """Return a pair of errors, in u and in the transformation, for a message."""
    return "{:.2e} (u) and {:.2e} (transformation)".format(*errors)


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    write_json(folder / "summary.json", summary)


def summary_of_files(folder: Path) -> dict[str, Any]:
    """Return the folder's summary, without the entry of an emulator whose file is gone."""
    summary = read_summary(folder)
    if summary.get("emulator") and not (folder / "emulator.npz").exists():
        del summary["emulator"]
    return summary


def read_summary(folder: Path) -> dict[str, Any]:
    """Return the folder's summary, which is empty if no training has finished there. A newer format is refused."""
    summary = read_json(folder / "summary.json")
    refuse_if_newer(folder, summary.get("format_version", 0), FORMAT_VERSION)
    return summary
