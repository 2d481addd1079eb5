"""Results on stdout: aligned lines for people, JSON for scripts."""

import argparse
import json
from collections.abc import Callable
from typing import Any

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
    lines = (
        {"Diverged": f"at {verdict['diverged']} of {verdict['count']} unseen parameters"} if verdict["diverged"] else {}
    )
    if verdict["concentration"] is None:
        return lines
    return lines | {
        "Errors": f"{verdict['concentration']:.2e} (u), {verdict['transformation']:.2e} (transformation): "
        f"the largest measured at {verdict['count'] - verdict['diverged']} unseen parameters, not a bound",
        "Mass drift": f"{verdict['mass_drift']:.1e}",
        "Speed-up": f"{verdict['speedup']:.3g}x ({1e3 * verdict['rom_seconds']:.3g} ms against "
        f"{verdict['full_order_seconds']:.3g} s)",
    }
