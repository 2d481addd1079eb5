"""What the commands' arguments have in common: how a command gets its parser, and the form NAME=VALUE."""

import argparse
from collections.abc import Callable
from typing import Any

from osmoscale.errors import InputError

# Adds a function as the command of that name, with its docstring as the help, and returns the command's parser.
AddCommand = Callable[[Any], argparse.ArgumentParser]

PLOT_SUFFIXES = (".png", ".pdf", ".svg")


def assignments(texts: list[str], example: str) -> dict[str, str]:
    """Return arguments of the form NAME=VALUE as a dict.

    Raises:
        InputError: One has no "=", or repeats a name. The message ends with "Give each" and the `example`.
    """
    assigned: dict[str, str] = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not equals or name in assigned:
            raise InputError(f"Cannot use {text!r}. Give each {example}.")
        assigned[name] = value
    return assigned
