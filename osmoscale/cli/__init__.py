"""The command line: arguments in, text out. Exit status 0 is done, 1 failed work, 2 bad input."""

import argparse
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from osmoscale.cli import campaigns, fits, folders, roms
from osmoscale.errors import DamageError, InputError, OsmoscaleError, OsmoscaleWarning, suggestion
from osmoscale.host.progress import say
from osmoscale.host.signals import interruptible
from osmoscale.version import VERSION


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    try:
        with interruptible(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            options = _parse(list(sys.argv[1:] if arguments is None else arguments))
            status = options.run(options)
            return 0 if status is None else status
    except KeyboardInterrupt:
        say("Stopped. Finished work is kept: run the same command again to go on.")
        return 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # spares the flush at exit
        return 1
    except OsmoscaleError as error:
        lacks_advice = isinstance(error, DamageError) and not str(error).endswith(".")
        advice = ". Run the training command again to repair it." if lacks_advice else ""
        say(f"Error: {error}{advice}")
        return 2 if isinstance(error, InputError) else 1
    except OSError as error:
        place = f" ({error.filename})" if error.filename else ""
        say(f"Error: {error.strerror or error}{place}. Check the path, its permissions and the free space.")
        return 1
    except MemoryError:
        say("Error: out of memory. Use a coarser mesh or a machine with more.")
        return 1


def _parse(arguments: list[str]) -> argparse.Namespace:
    """Return the options of the command that is asked for, with its function as `run`."""
    parser, commands = _parsers()
    if not arguments or arguments[0].startswith("-"):
        return parser.parse_args(arguments)

    name = arguments[0]
    if name not in commands:
        raise InputError(f"Unknown command {name!r}. {suggestion(name, commands)}")
    _refuse_unknown_flags(commands[name], arguments)
    return commands[name].parse_intermixed_args(arguments[1:])


def _parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    """Return the program's parser, and that of each command by its name."""
    parser = argparse.ArgumentParser(prog="osmoscale", description="Train and use reduced models of an osmotic cell.")
    parser.add_argument("--version", action="version", version=f"osmoscale {VERSION}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def add_command(run: Callable[[argparse.Namespace], int | None]) -> argparse.ArgumentParser:
        # No abbreviations: a new flag would break the scripts that use them.
        command = subparsers.add_parser(run.__name__, help=run.__doc__, description=run.__doc__, allow_abbrev=False)
        command.set_defaults(run=run)
        return command

    for module in (campaigns, folders, roms, fits):
        module.register(add_command)
    return parser, subparsers.choices


def _refuse_unknown_flags(command: argparse.ArgumentParser, arguments: list[str]) -> None:
    """Raise an `InputError` that suggests the nearest flag, which argparse's own error would not."""
    flags = list(command._option_string_actions)  # noqa: SLF001
    for argument in arguments:
        flag = argument.partition("=")[0]
        if flag.startswith("--") and flag != "--" and flag not in flags:
            raise InputError(f"Unknown option {flag!r}. {suggestion(flag, flags)}")


def _show_warning(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
    """Print a warning without the file and the line of code that Python would add."""
    kind = "Warning" if issubclass(category, OsmoscaleWarning) else category.__name__
    say(f"{kind}: {message}")
