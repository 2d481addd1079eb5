"""A campaign's summary in lines for people, which fit 80 columns."""

import textwrap
from pathlib import Path
from typing import Any

from osmoscale.host import incidents
from osmoscale.host.progress import STAGE_WORDS, duration, size

WIDTH = 80


def aligned(lines: dict[str, str]) -> str:
    """Each text beside its label. A path is never broken."""
    indent, rows = max(map(len, lines)) + 2, []
    for label, text in lines.items():
        options: dict[str, Any] = {"width": WIDTH - indent, "break_long_words": False, "break_on_hyphens": False}
        parts = [part for line in text.split("\n") for part in textwrap.wrap(line, **options) or [""]]
        rows += [f"{'' if index else label:<{indent}}{part}" for index, part in enumerate(parts)]
    return "\n".join(rows).replace("\xa0", " ")


def summary_lines(
    summary: dict[str, Any], folder: Path, trust: dict[str, str], *, can_validate: bool
) -> dict[str, str]:
    """With the lines of `trust` before the last."""

    def listed(pairs: Any) -> str:
        return ", ".join(f"{name} {value}".replace("_", " ").replace(" ", "\xa0") for name, value in pairs)

    stages = ((STAGE_WORDS.get(stage, stage), duration(time)) for stage, time in summary["seconds"].items() if time)
    unmeasured = "osmoscale validate does that" if can_validate else "all parameters are fixed, so none is unseen"
    return {
        "Trajectories": "{total}: {solved} solved, {reused} reused, {failed} failed".format(**summary["trajectories"]),
        **({"Workers": incidents.text(summary, most=3)} if incidents.counts(summary) else {}),
        **({"Smoothing": _smoothing(summary["smoothing"])} if summary.get("smoothing") else {}),
        "Dimensions": listed(summary["dimensions"].items()),
        "EI points": listed(summary["interpolation_points"].items()),
        "Time": listed(stages),
        **(
            verdict_lines(summary["validation"]) if summary["validation"] else {"Errors": f"not measured; {unmeasured}"}
        ),
        "ROM": f"{folder / 'rom.npz'} ({size((folder / 'rom.npz').stat().st_size)})",
        **emulator_lines(summary.get("emulator"), folder / "emulator.npz"),
        **trust,
        "Report": str(folder / "report.html"),
    }


def _smoothing(smoothing: dict[str, Any]) -> str:
    sliding = ", with sliding" if smoothing["sliding"] else ""
    return "{length:g}, which changed {changed:.1%} of the cell; {extension} extension".format(**smoothing) + sliding


def verdict_lines(verdict: dict[str, Any]) -> dict[str, str]:
    lines = {"Errors": _errors(verdict, "unseen parameters, against the solver; not a bound")}
    if verdict["surface"]:
        lines["Surface"] = _errors(verdict["surface"], "faces, edges and corners of the box")
    if verdict["mass_drift"] is not None:
        lines["Mass drift"] = f"{verdict['mass_drift']:.1e}"
    return lines | {"Speed-up": _speedup(verdict)}


def emulator_lines(account: dict[str, Any] | None, path: Path) -> dict[str, str]:
    if not account or not path.exists():
        return {}
    lines = [f"{path} ({size(path.stat().st_size)}), from {account['samples']:,} ROM solves"]
    if verdict := account["validation"]:
        lines.append(_errors(verdict, "unseen parameters"))
        if verdict["surface"]:
            lines.append(_errors(verdict["surface"], "faces, edges and corners"))
        lines.append(f"speed-up {_speedup(verdict)}")
    return {"Emulator": "\n".join(lines)}


def _errors(found: dict[str, Any], place: str) -> str:
    if found["concentration"] is None:
        return f"diverged at all {found['count']} {place}"
    errors = "u {concentration:.2e}, transformation {transformation:.2e}".format(**found)
    errors += ",\nvolume {volume:.1e}, variance {variance:.1e}".format(**found)
    diverged = f"; diverged at {found['diverged']} more" if found["diverged"] else ""
    return f"{errors}: the largest at {found['count'] - found['diverged']} {place}{diverged}"


def _speedup(verdict: dict[str, Any]) -> str:
    times = f"{1e3 * verdict['rom_seconds']:.3g} ms against {verdict['full_order_seconds']:.3g} s"
    return f"{float(format(verdict['speedup'], '.3g')):,g}x ({times})"
