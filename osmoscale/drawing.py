"""Pictures of the cell on its moving mesh. A 3D cell is shown by its surface."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from osmoscale.errors import InputError
from osmoscale.host.extras import needs
from osmoscale.host.spacing import evenly
from osmoscale.model.mesh import Mesh
from osmoscale.model.time_grid import TimeGrid

with needs("plot"):
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LightSource, Normalize
    from matplotlib.figure import Figure
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

QUADRATIC_PIECES = [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]
STRIP = 5  # frames


@dataclass(frozen=True, eq=False)
class Frames:
    """Nodal `values` (times, nodes) on a mesh at `positions` (times, nodes, d)."""

    cells: np.ndarray
    times: np.ndarray
    positions: np.ndarray
    values: np.ndarray

    @property
    def dimension(self) -> int:
        return self.positions.shape[2]

    @cached_property
    def triangles(self) -> np.ndarray:
        mesh = Mesh(self.positions[0], self.cells)
        faces = mesh.cells if self.dimension == 2 else mesh.boundary_nodes[mesh.boundary.cells]
        return faces if mesh.degree == 1 else faces[:, QUADRATIC_PIECES].reshape(-1, 3)

    @cached_property
    def extent(self) -> np.ndarray:
        """(d, 2): the limits of the axes, the same at all times."""
        low, high = self.positions.min(axis=(0, 1)), self.positions.max(axis=(0, 1))
        return np.column_stack([low, high]) + 0.04 * np.outer(high - low, [-1, 1])

    @property
    def shown(self) -> np.ndarray:
        return self.values[:, np.unique(self.triangles)]


def nearest_steps(available: np.ndarray, times: Sequence[float] | None) -> np.ndarray:
    if times is None:
        return evenly(len(available), STRIP)
    if not len(times) or not all(0 <= time <= available.max() for time in times):
        raise InputError(f"Times must lie between 0 and {available.max():g}, not {list(times)}.")
    return np.abs(available - np.array(times)[:, None]).argmin(axis=1)


def frame_times(grid: TimeGrid, times: Sequence[float] | None) -> np.ndarray:
    """The `times` that were asked for, or those of a strip. Of even Euler steps, the nearest stand in."""
    if times is None:
        return grid.even_times(STRIP)
    nearest = grid.times[nearest_steps(grid.times, times)]
    return nearest if grid.is_even_euler else np.array(times, dtype=float)


def colours(values: np.ndarray, *, signed: bool = False) -> ScalarMappable:
    reach = float(np.abs(values).max()) or 1.0
    low, high = (-reach, reach) if signed else (values.min(), values.max())
    pad = 0.01 * reach if high - low < 1e-9 * reach else 0.0
    return ScalarMappable(Normalize(low - pad, high + pad), "RdBu_r" if signed else "viridis")


def panels(figure: Any, frames: Frames, count: int) -> list[Any]:
    options = {"projection": "3d"} if frames.dimension == 3 else {}
    return list(figure.subplots(1, count, squeeze=False, subplot_kw=options)[0])


def draw(axes: Any, frames: Frames, index: int, scale: ScalarMappable) -> None:
    positions, values, triangles = frames.positions[index], frames.values[index], frames.triangles
    if frames.dimension == 2:
        axes.tripcolor(*positions.T, triangles, values, shading="gouraud", norm=scale.norm, cmap=scale.cmap)
    else:
        faces = positions[triangles]
        normals = np.cross(faces[:, 1] - faces[:, 0], faces[:, 2] - faces[:, 0])
        light = 0.85 + 0.15 * normals @ LightSource(150, 45).direction / np.linalg.norm(normals, axis=1)
        paint = scale.to_rgba(values[triangles].mean(axis=1))[:, :3] * light[:, None]
        axes.add_collection3d(Poly3DCollection(faces, facecolors=paint, edgecolors=paint, linewidths=0.2))
        axes.set_box_aspect(np.ptp(frames.extent, axis=1), zoom=0.85)
        axes.locator_params(nbins=3)
    for name, limits in zip("xyz", frames.extent):
        axes.set(**{f"{name}lim": limits, f"{name}label": name})
    axes.set(aspect="equal", title=f"t = {frames.times[index]:.3g}")


def draw_row(figure: Any, frames: Frames, scale: ScalarMappable, label: str) -> None:
    row = panels(figure, frames, len(frames.times))
    for index, axes in enumerate(row):
        draw(axes, frames, index, scale)
        if index and frames.dimension == 2:
            axes.set(ylabel="", yticklabels=[])
    figure.colorbar(scale, ax=row, label=label, shrink=0.8, aspect=12, pad=0.015 if frames.dimension == 2 else 0.06)


class _ShownOnce(Figure):
    """A notebook shows a cell's result, and then all that pyplot holds."""

    def _ipython_display_(self) -> None:
        from IPython.display import display_png
        from matplotlib import pyplot

        pyplot.close(self)
        self.savefig(picture := io.BytesIO(), format="png")
        display_png(picture.getvalue(), raw=True)


def strip(frames: Frames, *, interactive: bool = False) -> Figure:
    """The frames side by side. An `interactive` figure is known to pyplot, so `plt.show()` shows it."""
    options: dict[str, Any] = {"figsize": (2.3 * len(frames.times) + 1.2, 2.6), "layout": "constrained"}
    if interactive:
        from matplotlib import pyplot

        if "inline" in pyplot.get_backend():
            options["FigureClass"] = _ShownOnce
    figure = pyplot.figure(**options) if interactive else Figure(**options)
    draw_row(figure, frames, colours(frames.shown), "concentration u")
    return figure
