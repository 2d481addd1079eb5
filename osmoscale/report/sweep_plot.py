"""A picture of a sweep: curves over one parameter, maps over a grid in two, and scatter plots otherwise."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from osmoscale.host.files import replacing
from osmoscale.host.spacing import even_indices

MAX_TIMES = 6  # that are drawn, each as a map or a curve of its own


class _Axis(NamedTuple):
    """A parameter that changes in the sweep."""

    name: str
    values: np.ndarray  # (rows,)
    scale: str  # "linear" or "log"


def plot_sweep(
    path: Path,
    parameters: dict[str, np.ndarray],
    times: np.ndarray,
    name: str,
    values: np.ndarray,
    logarithmic: tuple[str, ...],
) -> None:
    """Draw one output of a sweep, and save the picture in the format that the ending of `path` names.

    Args:
        path: The file to write.
        parameters: The columns of the sweep's table, by name.
        times: Those at which the output was taken.
        name: That of the output.
        values: The output, (rows, times).
        logarithmic: The parameters that get a logarithmic axis, if they are positive.
    """
    swept = []
    for parameter, column in parameters.items():
        if np.ptp(column) > 0:
            is_log = parameter in logarithmic and column.min() > 0
            swept.append(_Axis(parameter, column, "log" if is_log else "linear"))

    shown = even_indices(len(times), MAX_TIMES)
    is_grid = len(swept) == 2 and len(np.unique(swept[0].values)) * len(np.unique(swept[1].values)) == len(values)
    draw = _maps if is_grid else _curves
    figure = draw(swept, times[shown], name, values[:, shown])

    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)


def _maps(swept: list[_Axis], times: np.ndarray, name: str, values: np.ndarray) -> Figure:
    """Draw `values` (rows, times) over a grid in two parameters: a map for each time, on one colour scale."""
    x, y = swept
    x_ticks = np.unique(x.values)
    y_ticks = np.unique(y.values)
    edges = (_edges(x_ticks, x.scale == "log"), _edges(y_ticks, y.scale == "log"))
    x_fastest = np.lexsort((x.values, y.values))

    finite = values[np.isfinite(values)]
    limits = {"vmin": finite.min(), "vmax": finite.max()} if finite.size else {}

    figure, panels = _row_of_panels(len(times))
    for index, axes in enumerate(panels):
        grid = values[x_fastest, index].reshape(len(y_ticks), -1)
        image = axes.pcolormesh(*edges, grid, **limits)
        axes.set(xscale=x.scale, yscale=y.scale)
        axes.set(xlabel=x.name, ylabel=y.name, title=f"t = {times[index]:.3g}")
    figure.colorbar(image, ax=panels, label=name)
    return figure


def _curves(swept: list[_Axis], times: np.ndarray, name: str, values: np.ndarray) -> Figure:
    """Draw `values` (rows, times) against each swept parameter, or against the row if none is.

    The points are joined to curves only if just one parameter changes.
    """
    style = ".-" if len(swept) == 1 else "."
    if not swept:
        swept = [_Axis("row", np.arange(len(values)), "linear")]

    figure, panels = _row_of_panels(len(swept))
    for axes, x in zip(panels, swept):
        order = np.argsort(x.values)
        for index, time in enumerate(times):
            axes.plot(x.values[order], values[order, index], style, label=f"t = {time:.3g}")
        axes.set(xlabel=x.name, ylabel=name, xscale=x.scale)
    panels[0].legend()
    return figure


def _row_of_panels(count: int) -> tuple[Figure, Any]:
    """Return a figure with so many panels side by side, which share their y axis; and the array of these."""
    figure = Figure(figsize=(3.8 * count + 1.2, 3.7), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False, sharey=True)[0]


def _edges(centres: np.ndarray, is_log: bool) -> np.ndarray:
    """Return the edges of the intervals around ascending `centres`, which lie halfway between them on that scale."""
    if is_log:
        return np.exp(_edges(np.log(centres), is_log=False))
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2
