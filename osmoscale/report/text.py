"""A campaign's summary in lines for people, which fit 80 columns.

The functions that end in `_lines` return a dict of texts by their labels, which `aligned` lays out.
"""

import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from osmoscale.host import incidents
from osmoscale.host.progress import STAGE_WORDS, format_bytes, format_seconds

WIDTH = 80  # characters
NO_BREAK_SPACE = "\xa0"  # keeps words on one line, and is printed as a plain space


def aligned(lines: dict[str, str]) -> str:
    """Lay out each text beside its label, wrapped to the width. A path is never broken."""
    indent = max(len(label) for label in lines) + 2
    wrapper = textwrap.TextWrapper(WIDTH - indent, break_long_words=False, break_on_hyphens=False)

    rows = []
    for label, text in lines.items():
        parts = []
        for paragraph in text.split("\n"):
            parts += wrapper.wrap(paragraph) or [""]
        rows.append(label.ljust(indent) + parts[0])
        rows += [" " * indent + part for part in parts[1:]]
    return "\n".join(rows).replace(NO_BREAK_SPACE, " ")


def summary_lines(
    summary: dict[str, Any], folder: Path, trust: dict[str, str], *, can_validate: bool
) -> dict[str, str]:
    """Return the lines on a finished training. Those of `trust` come last but for the report's path."""
    counts = "{total}: {solved} solved, {reused} reused, {failed} failed".format(**summary["trajectories"])
    lines = {"Trajectories": counts}
    if incidents.counts(summary):
        lines["Workers"] = incidents.text(summary, max_listed=3)
    if summary.get("smoothing"):
        lines["Smoothing"] = _smoothing(summary["smoothing"])

    stages = [
        (STAGE_WORDS.get(stage, stage), format_seconds(time)) for stage, time in summary["seconds"].items() if time
    ]
    lines["Dimensions"] = _listed(summary["dimensions"].items())
    lines["EI points"] = _listed(summary["interpolation_points"].items())
    lines["Time"] = _listed(stages)

    if summary["validation"]:
        lines |= verdict_lines(summary["validation"])
    elif can_validate:
        lines["Errors"] = "not measured; osmoscale validate does that"
    else:
        lines["Errors"] = "not measured; all parameters are fixed, so none is unseen"

    lines["ROM"] = _path_and_size(folder / "rom.npz")
    lines |= emulator_lines(summary.get("emulator"), folder / "emulator.npz")
    lines |= trust
    lines["Report"] = str(folder / "report.html")
    return lines


def verdict_lines(verdict: dict[str, Any]) -> dict[str, str]:
    """Return the lines on a ROM's validation: its errors inside the box and on its faces, and its speed-up."""
    lines = {"Errors": _errors(verdict, "unseen parameters, against the solver; not a bound")}
    if verdict["surface"]:
        lines["Surface"] = _errors(verdict["surface"], "faces, edges and corners of the box")
    if verdict["mass_drift"] is not None:
        lines["Mass drift"] = f"{verdict['mass_drift']:.1e}"
    lines["Speed-up"] = _speedup(verdict)
    return lines


def emulator_lines(emulator: dict[str, Any] | None, path: Path) -> dict[str, str]:
    """Return the lines on the emulator at `path`, from its entry in the summary. Without one there are none."""
    if not emulator or not path.exists():
        return {}

    lines = [f"{_path_and_size(path)}, from {emulator['samples']:,} ROM solves"]
    verdict = emulator["validation"]
    if verdict:
        lines.append(_errors(verdict, "unseen parameters"))
        if verdict["surface"]:
            lines.append(_errors(verdict["surface"], "faces, edges and corners"))
        lines.append(f"speed-up {_speedup(verdict)}")
    return {"Emulator": "\n".join(lines)}


def _listed(pairs: Iterable[tuple[str, Any]]) -> str:
    """Return names and values as "name value, name value", which is wrapped only after a comma."""
    phrases = [f"{name} {value}".replace("_", " ") for name, value in pairs]
    return ", ".join(phrase.replace(" ", NO_BREAK_SPACE) for phrase in phrases)


def _path_and_size(path: Path) -> str:
    return f"{path} ({format_bytes(path.stat().st_size)})"


def _smoothing(smoothing: dict[str, Any]) -> str:
    """Say how the outline was rounded off, and how the mesh moves."""
    sliding = ", with sliding" if smoothing["sliding"] else ""
    return "{length:g}, which changed {changed:.1%} of the cell; {extension} extension".format(**smoothing) + sliding


def _errors(measured: dict[str, Any], place: str) -> str:
    """Say what the largest errors of a validation were, and at how many parameters of that `place` it diverged."""
    if measured["concentration"] is None:
        return f"diverged at all {measured['count']} {place}"

    errors = "u {concentration:.2e}, transformation {transformation:.2e}".format(**measured)
    errors += ",\nvolume {volume:.1e}, variance {variance:.1e}".format(**measured)
    diverged = f"; diverged at {measured['diverged']} more" if measured["diverged"] else ""
    return f"{errors}: the largest at {measured['count'] - measured['diverged']} {place}{diverged}"


def _speedup(verdict: dict[str, Any]) -> str:
    """Say how much faster a model is than the solver, as in "1,230x (2.5 ms against 3.08 s)"."""
    factor = float(f"{verdict['speedup']:.3g}")  # three digits, which are then printed without an exponent
    times = f"{1e3 * verdict['rom_seconds']:.3g} ms against {verdict['full_order_seconds']:.3g} s"
    return f"{factor:,g}x ({times})"
