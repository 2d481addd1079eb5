"""Results on stdout: aligned lines for people, JSON for scripts."""

import argparse
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from osmoscale.host.progress import size

Command = Callable[[Any], argparse.ArgumentParser]


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def show(options: argparse.Namespace, result: Any, lines: dict[str, str]) -> None:
    if options.json:
        print(json.dumps(result, indent=1))
        return
    width = max(map(len, lines))
    for label, text in lines.items():
        print(f"{label:<{width}}  {text}".replace("\n", "\n" + " " * (width + 2)))


def verdict_lines(verdict: dict[str, Any] | None) -> dict[str, str]:
    if not verdict:
        return {"Errors": "not measured; osmoscale validate does that"}
    lines = {"Errors": _errors(verdict, "unseen parameters, not a bound")}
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
    errors += ", volume {volume:.1e}, variance {variance:.1e}".format(**found)
    diverged = f"; diverged at {found['diverged']} more" if found["diverged"] else ""
    return f"{errors}:\nthe largest at {found['count'] - found['diverged']} {place}{diverged}"


def _speedup(verdict: dict[str, Any]) -> str:
    times = f"{1e3 * verdict['rom_seconds']:.3g} ms against {verdict['full_order_seconds']:.3g} s"
    return f"{float(format(verdict['speedup'], '.3g')):,g}x ({times})"
