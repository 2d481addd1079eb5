"""Fit a cell's parameters to measured volumes, with an emulator. docs/fitting.md walks through it.

The CSV has the columns time and volume, in the campaign's units; in 2D the volume is an area.
The noise is taken to be independent, and the same share of every volume.
"""

import argparse
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy import optimize, special

import osmoscale
from osmoscale import InputError, OsmoscaleError
from osmoscale.host.text import read_text
from osmoscale.model import delimited

STARTS = 2000  # random parameters, from the best of which the search begins
STEP = 1e-6  # of a range, for derivatives


class Estimate(NamedTuple):
    """With its 95 % interval, and which of the interval's ends are merely those of the trained range."""

    value: float
    low: float
    high: float
    open_ends: tuple[bool, bool]


class Fit:
    """Least squares over the unit cube, which stands for the trained ranges of the parameters that are not `fixed`."""

    def __init__(self, model: osmoscale.ReducedModel, times: Any, volumes: Any, fixed: dict[str, float]) -> None:
        self.model, self.times, self.volumes, self.fixed = model, times, volumes, fixed
        self.names = [name for name in model.parameter_names if name not in fixed]
        self.freedom = len(times) - len(self.names)
        if not self.names or self.freedom < 3:
            raise InputError("A fit needs a free parameter, and three more measurements than those. Check --fix.")

        points = np.random.default_rng(0).random((STARTS, len(self.names)))
        starts = points[np.argsort((self.residuals(points) ** 2).sum(axis=1))[:3]]
        everything = np.ones(len(self.names), dtype=bool)
        self.least, self.best = min((self.minimum(start, everything) for start in starts), key=lambda found: found[0])
        self.noise = np.sqrt(self.least / self.freedom)

    def parameters(self, points: np.ndarray) -> dict[str, Any]:
        columns = {}
        for name, x in zip(self.names, points.T):
            (low, high), is_log = self.model.parameter_ranges[name], self.model.parameter_scales[name] == "log"
            columns[name] = low * (high / low) ** x if is_log else low + (high - low) * x
        return columns | self.fixed

    def residuals(self, points: np.ndarray) -> np.ndarray:
        """(points, measurements)."""
        return self.volumes / self.model.solve_many(self.parameters(points)).at(self.times).volume - 1

    def minimum(self, start: np.ndarray, free: np.ndarray) -> tuple[float, np.ndarray]:
        """The least sum of squares over the `free` coordinates, and where it is."""

        def point(x: np.ndarray) -> np.ndarray:
            whole = start.copy()
            whole[free] = x
            return whole

        def jacobian(x: np.ndarray) -> np.ndarray:
            steps = np.where(x < 0.5, STEP, -STEP)
            here, *moved = self.residuals(np.array([point(each) for each in (x, *(x + np.diag(steps)))]))
            return (np.array(moved) - here).T / steps

        if not free.any():
            return float((self.residuals(start[None]) ** 2).sum()), start
        found = optimize.least_squares(
            lambda x: self.residuals(point(x)[None])[0], start[free], jacobian, (0, 1), ftol=1e-5, gtol=1e-12
        )
        return 2 * found.cost, point(found.x)

    def estimate(self, name: str) -> Estimate:
        """By the profile likelihood: how far this parameter can go, while the others make up for it."""
        is_this = np.array([other == name for other in self.names])
        allowed = self.least + (special.stdtrit(self.freedom, 0.975) * self.noise) ** 2

        def excess(x: float) -> float:
            return self.minimum(np.where(is_this, x, self.best), ~is_this)[0] - allowed

        best, open_ends = self.best[is_this][0], (excess(0) <= 0, excess(1) <= 0)
        ends = [end if open_ends[end] else optimize.brentq(excess, best, end, xtol=1e-4) for end in (0, 1)]
        value, low, high = self.parameters(np.where(is_this, np.c_[[best, *ends]], self.best))[name]
        return Estimate(value, low, high, open_ends)

    def is_systematic(self) -> bool:
        """Whether residuals that follow each other are far more alike than noise would be."""
        residuals = self.residuals(self.best[None])[0][np.argsort(self.times)]
        return bool(residuals[1:] @ residuals[:-1] > 3 / np.sqrt(len(residuals)) * self.least)


def read_measurements(path: Path) -> np.ndarray:
    """Times and volumes. A column's name may carry a unit, as in "time (s)"."""

    def label(cell: str) -> str:
        return delimited.label(cell).partition("(")[0].partition("[")[0].partition("_")[0]

    names = ("time", "volume")
    sheet = delimited.with_header(path, read_text(path).split("\n"), names, label)
    if not sheet or [sheet.labels.count(name) for name in names] != [1, 1]:
        raise InputError(f"{path} needs a header with one column time and one column volume.")
    return delimited.numbers(path, sheet.rows, {name: sheet.labels.index(name) for name in names}).T


def describe(estimate: Estimate) -> str:
    value, low, high, open_ends = estimate
    if all(open_ends):
        return f"not determined: anything from {low:.3g} to {high:.3g} fits"
    if any(open_ends):
        bound = f"at most {high:.4g}" if open_ends[0] else f"at least {low:.4g}"
        return f"{bound}; the other limit is beyond the trained range (best {value:.4g})"
    return f"{value:.4g}, within {low:.4g} to {high:.4g}"


def plot(fit: Fit, fast: osmoscale.Solution, full: osmoscale.Solution) -> Figure:
    figure = Figure(figsize=(6.4, 5), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    above.plot(fit.times, fit.volumes, ".", color="black", label="measured")
    above.plot(full.times, full.volume, linewidth=4, alpha=0.4, label="full order, at the fit")
    above.plot(fast.times, fast.volume, "--", label="fit")
    above.set(ylabel="volume")
    above.legend()
    below.plot(fit.times, 100 * fit.residuals(fit.best[None])[0], ".", color="black")
    below.axhline(0, color="grey")
    below.set(xlabel="time", ylabel="residual (%)")
    return figure


def run(options: argparse.Namespace) -> None:
    model = osmoscale.load_rom(options.model)
    fit = Fit(model, *read_measurements(options.measurements), dict(options.fix))
    print(f"Noise: {fit.noise:.2%}, from {len(fit.times)} measurements. Intervals hold with 95 %.")
    for name in fit.names:
        print(f"{name}: {describe(fit.estimate(name))}")
    if fit.is_systematic():
        print(
            "Warning: the model misses these data systematically, so the intervals mean nothing. "
            "Check the units, the cell's size at time 0, and the trained ranges."
        )

    best = fit.parameters(fit.best)
    fast, full = model.solve(**best), osmoscale.full_order_model(model).solve(**best)
    gap = np.abs(fast.at(fit.times).volume / full.at(fit.times).volume - 1).max()
    # An error of one sign in all measurements shifts the fit as much as the noise of their mean.
    is_small = gap < fit.noise / np.sqrt(len(fit.times)) / 2
    verdict = "confirmed" if is_small else "too much for these data: train to a smaller online.error"
    print(f"The full-order solver differs from the fit by {gap:.1e}: {verdict}.")
    plot(fit, fast, full).savefig(options.plot, dpi=110)
    print(options.plot)


def assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    return name, float(value)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="emulator.npz")
    parser.add_argument("measurements", type=Path, help="a CSV file")
    parser.add_argument("--fix", type=assignment, action="append", default=[], metavar="NAME=VALUE", help="a known one")
    parser.add_argument("--plot", type=Path, default=Path("fit.png"), metavar="FILE.png")
    try:
        run(parser.parse_args())
    except (OsmoscaleError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
