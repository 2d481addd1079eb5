"""Results on stdout: aligned lines for people, JSON for scripts."""

import argparse
import json
from collections.abc import Callable
from typing import Any

from osmoscale.report.text import aligned

Command = Callable[[Any], argparse.ArgumentParser]


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def show(options: argparse.Namespace, result: Any, lines: dict[str, str]) -> None:
    print(json.dumps(result, indent=1) if options.json else aligned(lines))
