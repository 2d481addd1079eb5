"""Results on stdout: aligned lines for people, JSON for scripts."""

import argparse
import json
from typing import Any

from osmoscale.report.text import aligned


def add_json(parser: argparse.ArgumentParser) -> None:
    """Give a command the flag --json, which `show` obeys."""
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def show(options: argparse.Namespace, result: Any, lines: dict[str, str]) -> None:
    """Print the `result` as JSON if --json was given, and otherwise each text in `lines` beside its label."""
    print(json.dumps(result, indent=1) if options.json else aligned(lines))
