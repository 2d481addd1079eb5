"""Time a trained campaign's ROM in NumPy and compiled, against the solver. Everything runs on one core.

    python benchmarks/compiled.py FOLDER [--against CHECKOUT]

With --against, NumPy's solves are also timed in another checkout of osmoscale, such as an earlier release.
"""

import argparse
import importlib
import os
import sys
from pathlib import Path
from typing import Any
from unittest.mock import patch

os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})  # before any library counts the cores

import numpy as np  # noqa: E402
from harness import median_seconds, seconds_of  # noqa: E402

import osmoscale  # noqa: E402
from osmoscale.online.storage import load  # noqa: E402
from osmoscale.training.osmosis import OsmosisModel  # noqa: E402
from osmoscale.training.validation.timing import full_order_seconds  # noqa: E402

ROUNDS = 7  # each of which times everything once, so that a drifting machine favours nothing
REPEATS = 9  # of a single solve within a round
BATCH = 128  # the rows of a table of many solves


def random_table(model: osmoscale.ReducedModel) -> np.ndarray:
    """Return seeded random parameters in the model's box, (BATCH, parameters)."""
    lows, highs = np.transpose(list(model.parameter_ranges.values()))
    return np.random.default_rng(0).uniform(lows, highs, (BATCH, len(lows)))


def largest_difference(compiled: osmoscale.ReducedModel, plain: osmoscale.ReducedModel, table: np.ndarray) -> float:
    """Return how far the two models' outputs and fields differ, each relative to its largest value."""
    actual = compiled.solve_many(table)
    expected = plain.solve_many(table)
    pairs = [
        (actual.volume, expected.volume),
        (actual.variance, expected.variance),
        (actual.concentration(), expected.concentration()),
        (actual.displacement(), expected.displacement()),
    ]
    return max(np.abs(values - reference).max() / np.abs(reference).max() for values, reference in pairs)


def derivative_error(model: osmoscale.ReducedModel, point: dict[str, float]) -> float:
    """Return how far the derivatives are from central differences, each relative to its largest value over time.

    Mass is left out, since it does not depend on all parameters.
    """
    derivatives = model.derivatives(**point)
    errors = []
    for name, value in point.items():
        step = 1e-4 * value
        above = model.solve(**point | {name: value + step})
        below = model.solve(**point | {name: value - step})
        for output in ("volume", "mean", "variance", "membrane_area"):
            expected = (getattr(above, output) - getattr(below, output)) / (2 * step)
            errors.append(np.abs(derivatives[output][name] - expected).max() / np.abs(expected).max())
    return max(errors)


def against_the_solver(folder: Path) -> None:
    """Print what compiling costs, that it changes no result, and each kind of solve's speed over the solver's."""
    plain = osmoscale.load_rom(folder)
    compiled = osmoscale.load_rom(folder, compiled=True)
    table = random_table(plain)
    middle = np.mean(list(plain.parameter_ranges.values()), axis=1)
    point = dict(zip(plain.parameter_names, middle))

    print(f"Compiling takes {seconds_of(compiled.solve, **point):.1f} s", end="")
    print(f", and {seconds_of(compiled.derivatives, **point):.1f} s for the derivatives.")
    print(f"Compiled and NumPy differ by {largest_difference(compiled, plain, table[:4]):.1e}.")
    print(f"Derivatives and central differences differ by {derivative_error(compiled, point):.1e}.")

    solver = OsmosisModel(load(folder).problem)
    timers = {
        "the solver": lambda: full_order_seconds(solver, middle),
        "NumPy": lambda: median_seconds(lambda: plain.solve(**point), REPEATS),
        "compiled": lambda: median_seconds(lambda: compiled.solve(**point), REPEATS),
        "derivatives": lambda: median_seconds(lambda: compiled.derivatives(**point), 3),
        "each of 5": lambda: seconds_of(compiled.solve_many, table[:5]) / 5,
        "each of many": lambda: seconds_of(compiled.solve_many, table, allow_diverged=True) / BATCH,
    }
    rounds = np.array([[timer() for timer in timers.values()] for _ in range(ROUNDS)])
    solver_seconds = rounds[:, 0]
    for name, seconds in zip(timers, rounds.T):
        speedups = solver_seconds / seconds
        print(
            f"  {name}: {1e3 * np.median(seconds):.3g} ms, {np.median(speedups):.1f} times the solver's speed "
            f"({speedups.min():.1f} to {speedups.max():.1f})"
        )


def loaded_by(checkout: Path, folder: Path) -> Any:
    """Return the ROM as that checkout's code loads it. In one process solves can alternate, which evens out noise."""
    with patch.dict(sys.modules), patch.object(sys, "path", [str(checkout), *sys.path]):
        our_modules = [name for name in sys.modules if name.partition(".")[0] == "osmoscale"]
        for name in our_modules:
            del sys.modules[name]
        return importlib.import_module("osmoscale").load_rom(folder)


def against_checkout(folder: Path, checkout: Path) -> None:
    """Print the time of our NumPy solves over that of the other checkout's, for one solve and for many."""
    ours = osmoscale.load_rom(folder)
    theirs = loaded_by(checkout, folder)
    table = random_table(ours)
    point = dict(zip(ours.parameter_names, table[0]))

    one = np.median([seconds_of(ours.solve, **point) / seconds_of(theirs.solve, **point) for _ in range(101)])
    many = np.median([seconds_of(ours.solve_many, table) / seconds_of(theirs.solve_many, table) for _ in range(ROUNDS)])
    print(f"  NumPy's time over that in {checkout.name}: {one:.2f} for one solve, {many:.2f} for many")


def main() -> None:
    """Read the flags, and compare with the solver and then with each checkout."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="of a trained campaign")
    parser.add_argument("--against", type=Path, action="append", default=[], metavar="CHECKOUT")
    options = parser.parse_args()

    against_the_solver(options.folder)
    for checkout in options.against:
        against_checkout(options.folder, checkout)


if __name__ == "__main__":
    main()
