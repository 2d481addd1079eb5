"""The report's plots."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from osmoscale import drawing
from osmoscale.model.time_grid import TimeGrid
from osmoscale.online.operators import Operators
from osmoscale.report.series import Series
from osmoscale.training.summary import ROUND_ERRORS
from osmoscale.training.validation.comparison import Comparison

ERROR_LABELS = ("concentration u", "transformation Ψ")
MAX_MARKERS = 1000


def _chart(xlabel: str, ylabel: str, yscale: str = "log") -> tuple[Figure, Any]:
    figure = Figure(figsize=(5.2, 3.6), layout="constrained")
    axes = figure.add_subplot(xlabel=xlabel, ylabel=ylabel, yscale=yscale)
    axes.grid(alpha=0.25)
    axes.set_axisbelow(True)
    return figure, axes


def _positive(values: Any) -> np.ndarray:
    """Round-off, zeros and divergence as gaps, which a logarithmic axis can show."""
    values = np.array(values, dtype=float)
    return np.where(np.isfinite(values) & (values > 1e-14), values, np.nan)


def evolution(full: Series, reduced: Series | None) -> list[Figure]:
    """For each of four times: full order, ROM and their difference, on common scales."""
    times = np.unique(drawing.frame_times(full.grid, [part * full.grid.end for part in (0, 0.1, 0.4, 1)]))
    exact = full.frames(times)
    scale = drawing.colours(exact.shown)
    columns = [("full order", exact, scale)]
    if reduced:
        approximate = reduced.frames(times)
        difference = replace(exact, values=approximate.values - exact.values)
        columns += [
            ("ROM", approximate, scale),
            ("difference", difference, drawing.colours(difference.shown, signed=True)),
        ]
    figures = []
    for (index, time), (title, frames, colours) in product(enumerate(exact.times), columns):
        figure = Figure(figsize=(3.9, 2.5 if exact.dimension == 2 else 3.0), layout="constrained")
        (axes,) = drawing.panels(figure, exact, 1)
        drawing.draw(axes, frames, index, colours)
        axes.set_title(f"{title}, t = {time:.3g}")
        label = "concentration u" if colours is scale else "u: ROM − full order"
        figure.colorbar(colours, ax=axes, label=label, shrink=0.8, pad=0.03 if exact.dimension == 2 else 0.17)
        figures.append(figure)
    return figures


def volume_over_time(times: np.ndarray, volumes: dict[str, np.ndarray], dimension: int) -> Figure:
    figure, axes = _chart("time t", "volume" if dimension == 3 else "volume (the area, in 2D)", "linear")
    for (label, values), style, width in zip(volumes.items(), ("-", "--", ":"), (4, 1.5, 1.5)):
        axes.plot(times, values, style, linewidth=width, alpha=0.5 if style == "-" else 1, label=label)
    axes.legend()
    return figure


def singular_values(operators: Operators, tolerance: float) -> Figure:
    figure, axes = _chart("mode k", "singular value σₖ / σ₁")
    for name, space in operators.spaces.items():
        values = space.singular_values
        label = f"{name.replace('_', ' ')} ({operators.dimensions[name]} kept)"
        axes.plot(np.arange(1, len(values) + 1), values / values[:1].sum(), label=label)
    axes.axhline(tolerance, color="grey", linestyle="--", label="tolerance")
    axes.legend()
    return figure


def interpolation_decay(operators: Operators, tolerance: float) -> Figure:
    figure, axes = _chart("interpolation points", "largest relative training error")
    for form, reduced in operators.longest_forms.items():
        axes.plot(reduced.sizes, _positive(reduced.errors), ".-", label=f"{form} ({len(reduced.matrix)})")
    axes.axhline(tolerance, color="grey", linestyle="--", label="tolerance")
    axes.legend(ncols=2)
    return figure


def error_over_time(comparison: Comparison, grid: TimeGrid) -> Figure:
    figure, axes = _chart("time t", "relative H¹ error")
    axes.set_xscale("linear" if grid.grading == 1 else "log")
    times = grid.times[1:]  # the start is all but exact, and would flatten the rest
    for errors, label in zip(comparison.errors[:, :, 1:].swapaxes(0, 1), ERROR_LABELS):
        (line,) = axes.plot(times, _positive(errors.max(axis=0)), label=f"{label}, largest")
        axes.plot(times, _positive(np.median(errors, axis=0)), "--", color=line.get_color(), label="median")
    axes.legend(ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return figure


def error_over_parameters(comparison: Comparison, scales: dict[str, str]) -> list[Figure]:
    errors = comparison.errors.max(axis=2)
    ranked = np.argsort(-errors.max(axis=1))
    shown = ranked[:: -(-len(ranked) // MAX_MARKERS)]  # an even share, and always the worst
    figures = []
    for (name, scale), values in zip(scales.items(), comparison.parameters.T):
        figure, axes = _chart(name, "largest relative H¹ error")
        axes.set_xscale(scale)
        for column, label, marker in zip(errors.T, ERROR_LABELS, "os"):
            axes.plot(values[shown], _positive(column[shown]), marker, markersize=4, alpha=0.7, label=label)
        axes.legend(ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
        figures.append(figure)
    return figures


def rounds(adaptive: dict[str, Any]) -> Figure:
    figure, axes = _chart("full-order training solves", "largest relative H¹ error")
    for (key, label), style in zip(ROUND_ERRORS.items(), ("s:", "o-", "^:", "*"), strict=True):
        entries = [entry for entry in adaptive["rounds"] if key in entry]
        axes.plot(
            [e["solves"] for e in entries], _positive([e[key] for e in entries]), style, label=f"at {label} parameters"
        )
    axes.axhline(adaptive["target_error"], color="grey", linestyle="--", label="target")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend()
    return figure


def stage_times(seconds: dict[str, float]) -> Figure:
    figure, axes = _chart("wall time (s)", "stage", "linear")
    axes.bar_label(axes.barh(list(seconds), list(seconds.values())), fmt="%.1f", padding=3)
    axes.invert_yaxis()
    axes.margins(x=0.18)
    return figure


def stage_memory(peaks: dict[str, dict[str, int]]) -> Figure:
    figure, axes = _chart("peak memory by the end of the stage (MB)", "stage", "linear")
    places = np.arange(len(peaks))
    for shift, who, label in ((-0.2, "driver", "driver"), (0.2, "worker", "largest worker")):
        axes.barh(places + shift, [peak[who] / 1e6 for peak in peaks.values()], 0.4, label=label)
    axes.set_yticks(places, list(peaks))
    axes.invert_yaxis()
    axes.legend(ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return figure
