"""Pictures of the cell on its moving mesh. A 3D cell is shown by its surface."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from osmoscale.errors import InputError
from osmoscale.host.extras import needs
from osmoscale.host.spacing import even_indices
from osmoscale.model.mesh import Mesh
from osmoscale.model.time_grid import TimeGrid

with needs("plot"):
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LightSource, Normalize
    from matplotlib.figure import Figure
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

QUADRATIC_PIECES = [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]  # the flat triangles that stand for one of six nodes
STRIP = 5  # frames in a strip, unless times are asked for
MARGIN = 0.04  # around the cell, as a share of its width along each axis
EVEN_SPREAD = 1e-9  # relative: values that differ by less are drawn in one colour


@dataclass(frozen=True, eq=False)
class Frames:
    """A field to draw at some `times`: its `values` (times, nodes), on a mesh at `positions` (times, nodes, d)."""

    cells: np.ndarray
    times: np.ndarray
    positions: np.ndarray
    values: np.ndarray

    @property
    def dimension(self) -> int:
        """The cell's dimension d, which is 2 or 3."""
        return self.positions.shape[2]

    @cached_property
    def triangles(self) -> np.ndarray:
        """The nodes of the flat triangles that are drawn, (triangles, 3): of the cell in 2D, of its surface in 3D."""
        mesh = Mesh(self.positions[0], self.cells)
        triangles = mesh.cells if self.dimension == 2 else mesh.boundary_nodes[mesh.boundary.cells]
        return triangles if mesh.degree == 1 else triangles[:, QUADRATIC_PIECES].reshape(-1, 3)

    @cached_property
    def extent(self) -> np.ndarray:
        """The limits of the axes, (d, 2), which are the same at all times."""
        low = self.positions.min(axis=(0, 1))
        high = self.positions.max(axis=(0, 1))
        return np.column_stack([low, high]) + MARGIN * np.outer(high - low, [-1, 1])

    @property
    def shown(self) -> np.ndarray:
        """The values at the nodes that are drawn, (times, those nodes). In 3D, they leave out the inside."""
        return self.values[:, np.unique(self.triangles)]


def nearest_steps(available: np.ndarray, times: Sequence[float] | None) -> np.ndarray:
    """Return the index of the `available` time that is nearest to each of `times`; without any, evenly spaced ones."""
    if times is None:
        return even_indices(len(available), STRIP)
    if not len(times) or not all(0 <= time <= available.max() for time in times):
        raise InputError(f"Times must lie between 0 and {available.max():g}, not {list(times)}.")
    return np.abs(available - np.array(times)[:, None]).argmin(axis=1)


def frame_times(grid: TimeGrid, times: Sequence[float] | None) -> np.ndarray:
    """Return the times to draw: those asked for, or those of a strip. Of even Euler steps, the nearest stand in."""
    if times is None:
        return grid.even_times(STRIP)
    nearest = grid.times[nearest_steps(grid.times, times)]  # this also refuses times outside the grid
    return nearest if grid.is_even_euler else np.array(times, dtype=float)


def colours(values: np.ndarray, *, signed: bool = False) -> ScalarMappable:
    """Return a colour scale that spans the `values`. A `signed` one is symmetric about zero, from blue to red."""
    magnitude = float(np.abs(values).max())
    if magnitude == 0:
        magnitude = 1.0

    if signed:
        low = -magnitude
        high = magnitude
    else:
        low = values.min()
        high = values.max()

    # The scale of an even field is widened, or its round-off would be drawn in all colours.
    padding = 0.01 * magnitude if high - low < EVEN_SPREAD * magnitude else 0.0
    return ScalarMappable(Normalize(low - padding, high + padding), "RdBu_r" if signed else "viridis")


def panels(figure: Any, frames: Frames, count: int) -> list[Any]:
    """Add a row of `count` axes to the figure, of the frames' dimension, and return them."""
    options = {"projection": "3d"} if frames.dimension == 3 else {}
    return list(figure.subplots(1, count, squeeze=False, subplot_kw=options)[0])


def draw(axes: Any, frames: Frames, index: int, scale: ScalarMappable) -> None:
    """Draw the frame of that `index` on the `axes`, in the colours of `scale`, with its time as the title."""
    positions = frames.positions[index]
    values = frames.values[index]
    triangles = frames.triangles

    if frames.dimension == 2:
        axes.tripcolor(*positions.T, triangles, values, shading="gouraud", norm=scale.norm, cmap=scale.cmap)
    else:
        axes.add_collection3d(_lit_surface(positions[triangles], values[triangles].mean(axis=1), scale))
        axes.set_box_aspect(np.ptp(frames.extent, axis=1), zoom=0.85)
        axes.locator_params(nbins=3)

    for name, limits in zip("xyz", frames.extent):
        axes.set(**{f"{name}lim": limits, f"{name}label": name})
    axes.set(aspect="equal", title=f"t = {frames.times[index]:.3g}")


def _lit_surface(corners: np.ndarray, values: np.ndarray, scale: ScalarMappable) -> Poly3DCollection:
    """Return triangles with `corners` (triangles, 3, 3), each in the colour of its value, and shaded to show depth."""
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    light = LightSource(azdeg=150, altdeg=45).direction
    brightness = 0.85 + 0.15 * normals @ light / np.linalg.norm(normals, axis=1)  # from 0.7 to 1

    paint = scale.to_rgba(values)[:, :3] * brightness[:, None]
    return Poly3DCollection(corners, facecolors=paint, edgecolors=paint, linewidths=0.2)


def draw_row(figure: Any, frames: Frames, scale: ScalarMappable, label: str) -> None:
    """Draw all frames side by side, with one colour bar that has this `label`."""
    row = panels(figure, frames, len(frames.times))
    for index, axes in enumerate(row):
        draw(axes, frames, index, scale)
        if index > 0 and frames.dimension == 2:
            axes.set(ylabel="", yticklabels=[])

    gap = 0.015 if frames.dimension == 2 else 0.06
    figure.colorbar(scale, ax=row, label=label, shrink=0.8, aspect=12, pad=gap)


class _ShownOnce(Figure):
    """A figure that appears once in a notebook, although that shows a result and then all that pyplot holds."""

    def _ipython_display_(self) -> None:
        """Show the figure, and take it from pyplot. IPython calls this."""
        from IPython.display import display_png
        from matplotlib import pyplot

        pyplot.close(self)
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        display_png(picture.getvalue(), raw=True)


def strip(frames: Frames, *, interactive: bool = False) -> Figure:
    """Return a figure of the concentration's frames, side by side.

    An `interactive` figure is known to pyplot, so `plt.show()` shows it.
    """
    width = 2.3 * len(frames.times) + 1.2  # inches, for the frames and the colour bar
    options: dict[str, Any] = {"figsize": (width, 2.6), "layout": "constrained"}
    if interactive:
        from matplotlib import pyplot

        if "inline" in pyplot.get_backend():
            options["FigureClass"] = _ShownOnce
        figure = pyplot.figure(**options)
    else:
        figure = Figure(**options)

    draw_row(figure, frames, colours(frames.shown), "concentration u")
    return figure
