"""A picture of a sweep: curves over one parameter, maps over a grid in two, and scatter plots otherwise."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from osmoscale.host.files import replacing
from osmoscale.host.spacing import evenly


def plot_sweep(
    path: Path,
    parameters: dict[str, np.ndarray],
    times: np.ndarray,
    name: str,
    values: np.ndarray,
    logarithmic: tuple[str, ...],
) -> None:
    """`values` is (rows, times) of the output `name`."""
    swept = {key: column for key, column in parameters.items() if np.ptp(column) > 0}
    scales = {key: "log" for key, column in swept.items() if key in logarithmic and column.min() > 0}
    axes_values = [np.unique(column) for column in swept.values()]
    shown = evenly(len(times), 6)
    is_map = len(swept) == 2 and len(axes_values[0]) * len(axes_values[1]) == len(values)
    count = len(shown) if is_map else max(1, len(swept))
    figure = Figure(figsize=(3.8 * count + 1.2, 3.7), layout="constrained")
    panels = figure.subplots(1, count, squeeze=False, sharey=True)[0]
    if is_map:
        (x, first), (y, second) = swept.items()
        finite = values[:, shown][np.isfinite(values[:, shown])]
        limits = {"vmin": finite.min(), "vmax": finite.max()} if finite.size else {}
        for axes, index in zip(panels, shown):
            grid = values[np.lexsort((first, second)), index].reshape(len(axes_values[1]), -1)
            edges = [_edges(each, key in scales) for key, each in zip(swept, axes_values)]
            image = axes.pcolormesh(*edges, grid, **limits)
            axes.set(xscale=scales.get(x, "linear"), yscale=scales.get(y, "linear"))
            axes.set(xlabel=x, ylabel=y, title=f"t = {times[index]:.3g}")
        figure.colorbar(image, ax=panels, label=name)
    else:
        for axes, (key, column) in zip(panels, (swept or {"row": np.arange(len(values))}).items()):
            order = np.argsort(column)
            for index in shown:
                style = ".-" if len(swept) == 1 else "."
                axes.plot(column[order], values[order, index], style, label=f"t = {times[index]:.3g}")
            axes.set(xlabel=key, ylabel=name, xscale=scales.get(key, "linear"))
        panels[0].legend()
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)


def _edges(centres: np.ndarray, is_log: bool) -> np.ndarray:
    """Of the cells around them."""
    if is_log:
        return np.exp(_edges(np.log(centres), False))
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2
