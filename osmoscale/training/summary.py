"""`summary.json`: what the latest training did."""

from pathlib import Path
from typing import Any

from osmoscale import engine
from osmoscale.errors import FormatError
from osmoscale.host.files import read_json, write_json
from osmoscale.online.reduced import Rom

FORMAT_VERSION = 1
STAGES = ("snapshots", "pod", "interpolation", "projection", "validation")


def summarise(session: engine.Session, rom: Rom, trajectories: dict[str, int], **more: Any) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "trajectories": trajectories,
        "dimensions": rom.operators.dimensions,
        "interpolation_points": rom.operators.interpolation_points,
        "seconds": dict.fromkeys(STAGES, 0.0) | session.seconds,
        "peak_memory_bytes": {who: max(p[who] for p in session.peaks.values()) for who in ("driver", "worker")},
        "peak_memory_bytes_after": session.peaks,
        "workers": session.workers,
        "validation": rom.info["validation"],
        **more,
    }


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    write_json(folder / "summary.json", summary)


def read_summary(folder: Path) -> dict[str, Any]:
    """Empty if training has not finished here."""
    summary = read_json(folder / "summary.json")
    if (version := summary.get("format_version", 0)) > FORMAT_VERSION:
        raise FormatError(f"{folder} has format {version}, from a newer release. Upgrade osmoscale.")
    return summary
