"""The command that fits a model to measurements."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from osmoscale.cli.arguments import PLOT_SUFFIXES, AddCommand, assignments
from osmoscale.errors import InputError, OsmoscaleError, SolveError
from osmoscale.fitting.api import best_fit
from osmoscale.host.extras import needs
from osmoscale.host.files import replacing
from osmoscale.online import storage

if TYPE_CHECKING:
    from osmoscale.fitting.results import Fit


def register(add_command: AddCommand) -> None:
    """Add the command `fit`, with its arguments."""
    add = add_command(fit).add_argument
    add("model", type=Path, metavar="MODEL", help="emulator.npz, which is fastest; or rom.npz, or its campaign folder")
    add("measurements", type=Path, metavar="DATA.csv", help="with columns for the time and the volume")
    add("--fix", action="append", default=[], metavar="NAME=VALUE", help="a parameter that is known; may be repeated")
    add("--relative", action="store_true", help="the volumes are V/V₀")
    add("--column", action="append", default=[], metavar="ROLE=TITLE", help="that for time, volume or deviation")
    add("--plot", type=Path, default=Path("fit.png"), metavar="FILE.png", help="default: fit.png")
    add("--no-confirm", action="store_true", help="skip the full-order solves that check the fit")


def fit(options: argparse.Namespace) -> None:
    """Fit a model's parameters to measured volumes, and check the fit with the full-order solver."""
    with needs("fit"):
        from osmoscale.fitting.confirmation import foreseen_doubt
        from osmoscale.fitting.results import Fit

    if options.plot.suffix.lower() not in PLOT_SUFFIXES or options.plot.is_dir():
        raise InputError(f"Cannot plot to {options.plot}. Name a file that ends in .png, .pdf or .svg.")
    fixed = assignments(options.fix, "parameter once, as in --fix beta=0.01")
    columns = assignments(options.column, "role once, as in --column time=seconds")
    likelihood = best_fit(storage.load(options.model), options.measurements, fixed, options.relative, columns)

    # The warnings are part of the result, so they are not kept apart on stderr.
    result = Fit(likelihood)
    print(result, *(f"Warning: {doubt}" for doubt in result.doubts), sep="\n", flush=True)
    with replacing(options.plot) as file:
        result.plot().savefig(file, format=options.plot.suffix[1:].lower(), dpi=110)

    is_checked = False if options.no_confirm else _print_confirmation(result)
    if not is_checked:
        doubt = foreseen_doubt(likelihood)
        if doubt:
            print(f"Warning: {doubt}")
    print(options.plot)


def _print_confirmation(result: "Fit") -> bool:
    """Check the fit with the full-order solver, and print the outcome.

    Return False if this machine has no solver, as a laptop may not.
    """
    try:
        print(result.confirm())
    except SolveError:
        raise
    except OsmoscaleError as lack:
        print(f"The fit was not checked against the full-order solver. {lack}")
        return False
    return True
