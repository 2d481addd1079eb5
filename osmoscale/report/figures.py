"""The report's plots."""

from dataclasses import replace
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from osmoscale import drawing
from osmoscale.model.time_grid import TimeGrid
from osmoscale.online.operators import Operators
from osmoscale.report.series import Series
from osmoscale.training.summary import ROUND_ERRORS
from osmoscale.training.validation.comparison import Comparison

ERROR_LABELS = ("concentration u", "transformation Ψ")  # along the second axis of a comparison's errors
MAX_MARKERS = 1000  # of one kind, in a scatter plot
ROUND_OFF = 1e-14  # a relative error up to this is not drawn
EVOLUTION_TIMES = (0, 0.1, 0.4, 1)  # as shares of the whole time


class _Column(NamedTuple):
    """One column of the pictures of the cell's evolution."""

    title: str
    frames: drawing.Frames
    scale: ScalarMappable
    scale_label: str


def evolution(full: Series, reduced: Series | None) -> list[Figure]:
    """Draw the full-order solution, the ROM's and their difference, for each of four times in turn.

    The first two share their colour scale. Without `reduced`, there is only the first.
    """
    times = np.unique(drawing.frame_times(full.grid, [share * full.grid.end for share in EVOLUTION_TIMES]))
    exact = full.frames(times)
    scale = drawing.colours(exact.shown)
    columns = [_Column("full order", exact, scale, "concentration u")]
    if reduced:
        approximate = reduced.frames(times)
        difference = replace(exact, values=approximate.values - exact.values)
        signed_scale = drawing.colours(difference.shown, signed=True)
        columns.append(_Column("ROM", approximate, scale, "concentration u"))
        columns.append(_Column("difference", difference, signed_scale, "u: ROM − full order"))

    return [_cell_picture(column, index) for index in range(len(times)) for column in columns]


def volume_over_time(times: np.ndarray, volumes: dict[str, np.ndarray], dimension: int) -> Figure:
    """Plot up to three curves of the volume, by their labels. The first is broad and pale, so the others show on it."""
    figure, axes = _chart("time t", "volume" if dimension == 3 else "volume (the area, in 2D)", "linear")
    for (label, values), style, width in zip(volumes.items(), ("-", "--", ":"), (4, 1.5, 1.5)):
        axes.plot(times, values, style, linewidth=width, alpha=0.5 if style == "-" else 1, label=label)
    axes.legend()
    return figure


def singular_values(operators: Operators, tolerance: float) -> Figure:
    """Plot each field's singular values relative to its first, with the POD's `tolerance`."""
    figure, axes = _chart("mode k", "singular value σₖ / σ₁")
    for name, space in operators.spaces.items():
        values = space.singular_values
        first = values[:1].sum()  # there may be none
        label = f"{name.replace('_', ' ')} ({operators.dimensions[name]} kept)"
        axes.plot(np.arange(1, len(values) + 1), values / first, label=label)
    axes.axhline(tolerance, color="grey", linestyle="--", label="tolerance")
    axes.legend()
    return figure


def interpolation_decay(operators: Operators, tolerance: float) -> Figure:
    """Plot each coefficient's EI error against its number of points, with the EI's `tolerance`."""
    figure, axes = _chart("interpolation points", "largest relative training error")
    for form, reduced in operators.longest_forms.items():
        axes.plot(reduced.sizes, _with_gaps(reduced.errors), ".-", label=f"{form} ({len(reduced.matrix)})")
    axes.axhline(tolerance, color="grey", linestyle="--", label="tolerance")
    axes.legend(ncols=2)
    return figure


def error_over_time(comparison: Comparison, grid: TimeGrid) -> Figure:
    """Plot the largest and the median error of the unseen trajectories at each time step."""
    figure, axes = _chart("time t", "relative H¹ error")
    axes.set_xscale("linear" if grid.grading == 1 else "log")
    times = grid.times[1:]  # the start is all but exact, and would flatten the rest
    for field, label in enumerate(ERROR_LABELS):
        errors = comparison.errors[:, field, 1:]
        (line,) = axes.plot(times, _with_gaps(errors.max(axis=0)), label=f"{label}, largest")
        axes.plot(times, _with_gaps(np.median(errors, axis=0)), "--", color=line.get_color(), label="median")
    _legend_above(axes)
    return figure


def error_over_parameters(comparison: Comparison, scales: dict[str, str]) -> list[Figure]:
    """Plot the unseen trajectories' largest errors against each parameter, on its scale of "linear" or "log"."""
    errors = comparison.errors.max(axis=2)
    worst_first = np.argsort(-errors.max(axis=1))
    stride = ceil(len(worst_first) / MAX_MARKERS)
    shown = worst_first[::stride]  # an even share, and always the worst

    figures = []
    for (name, scale), values in zip(scales.items(), comparison.parameters.T):
        figure, axes = _chart(name, "largest relative H¹ error")
        axes.set_xscale(scale)
        for field_errors, label, marker in zip(errors.T, ERROR_LABELS, ("o", "s")):
            axes.plot(values[shown], _with_gaps(field_errors[shown]), marker, markersize=4, alpha=0.7, label=label)
        _legend_above(axes)
        figures.append(figure)
    return figures


def rounds(adaptive: dict[str, Any]) -> Figure:
    """Plot the errors of an adaptive training against its solves, from the summary's entry "adaptive"."""
    figure, axes = _chart("full-order training solves", "largest relative H¹ error")
    for (key, label), style in zip(ROUND_ERRORS.items(), ("s:", "o-", "^:", "*"), strict=True):
        entries = [entry for entry in adaptive["rounds"] if key in entry]
        solves = [entry["solves"] for entry in entries]
        errors = [entry[key] for entry in entries]
        axes.plot(solves, _with_gaps(errors), style, label=f"at {label} parameters")
    axes.axhline(adaptive["target_error"], color="grey", linestyle="--", label="target")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend()
    return figure


def stage_times(seconds: dict[str, float]) -> Figure:
    """Draw a bar for the wall time of each stage."""
    figure, axes = _chart("wall time (s)", "stage", "linear")
    bars = axes.barh(list(seconds), list(seconds.values()))
    axes.bar_label(bars, fmt="%.1f", padding=3)
    axes.invert_yaxis()
    axes.margins(x=0.18)  # room for the labels
    return figure


def stage_memory(peaks: dict[str, dict[str, int]]) -> Figure:
    """Draw a pair of bars for each stage, from its `peaks` in bytes for the "driver" and the largest "worker"."""
    figure, axes = _chart("peak memory by the end of the stage (MB)", "stage", "linear")
    positions = np.arange(len(peaks))
    for shift, process, label in ((-0.2, "driver", "driver"), (0.2, "worker", "largest worker")):
        megabytes = [peak[process] / 1e6 for peak in peaks.values()]
        axes.barh(positions + shift, megabytes, height=0.4, label=label)
    axes.set_yticks(positions, list(peaks))
    axes.invert_yaxis()
    _legend_above(axes)
    return figure


def _cell_picture(column: _Column, index: int) -> Figure:
    """Draw the cell at the `index`th time of a column, with its colour bar."""
    is_flat = column.frames.dimension == 2
    figure = Figure(figsize=(3.9, 2.5 if is_flat else 3.0), layout="constrained")
    (axes,) = drawing.panels(figure, column.frames, 1)
    drawing.draw(axes, column.frames, index, column.scale)
    axes.set_title(f"{column.title}, t = {column.frames.times[index]:.3g}")
    figure.colorbar(column.scale, ax=axes, label=column.scale_label, shrink=0.8, pad=0.03 if is_flat else 0.17)
    return figure


def _chart(xlabel: str, ylabel: str, yscale: str = "log") -> tuple[Figure, Any]:
    """Return an empty chart in the report's size and style, and its axes."""
    figure = Figure(figsize=(5.2, 3.6), layout="constrained")
    axes = figure.add_subplot(xlabel=xlabel, ylabel=ylabel, yscale=yscale)
    axes.grid(alpha=0.25)
    axes.set_axisbelow(True)
    return figure, axes


def _legend_above(axes: Any) -> None:
    axes.legend(ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)


def _with_gaps(errors: Any) -> np.ndarray:
    """Return `errors` with NaN for round-off, zeros and divergence, which a logarithmic axis then shows as gaps."""
    errors = np.array(errors, dtype=float)
    return np.where(np.isfinite(errors) & (errors > ROUND_OFF), errors, np.nan)
