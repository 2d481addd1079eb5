"""The picture of an outline over the mesh that was made of it."""

from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from osmoscale.model.mesh import Mesh
from osmoscale.training.outline import stored_mesh

OUTLINE_COLOUR = "tab:red"
MESH_COLOUR = "tab:blue"
MAX_CELLS_DRAWN = 20_000  # the edges of more would be a blot


def outline_picture(folder: Path, mesh: Mesh) -> Figure | None:
    """Draw the outline that `mesh` was made of, or return None unless the campaign folder keeps that outline."""
    stored = stored_mesh(folder)
    if not stored or not stored.outline or not np.array_equal(stored.mesh.points, mesh.points[: mesh.vertex_count]):
        return None
    return outline_over_mesh(stored.outline, stored.mesh)


def outline_over_mesh(outline: Mesh, mesh: Mesh) -> Figure:
    """Draw an outline over the membrane of a mesh; in 3D, as three cuts through the centroid."""
    is_flat = mesh.dimension == 2
    figure = Figure(figsize=(5.2, 4.6) if is_flat else (10.4, 3.9), layout="constrained")
    views = [(0, 1)] if is_flat else [(0, 1), (0, 2), (1, 2)]  # the axes of space that point right and up
    panels = figure.subplots(1, len(views), squeeze=False)[0]

    for axes, (right, up) in zip(panels, views):
        if is_flat and len(mesh.cells) <= MAX_CELLS_DRAWN:
            axes.triplot(*mesh.points.T, mesh.cells, color=MESH_COLOUR, linewidth=0.3)

        across = 3 - right - up  # the remaining one of the axes 0, 1 and 2
        for label, membrane, colour in (("mesh", mesh.boundary, MESH_COLOUR), ("outline", outline, OUTLINE_COLOUR)):
            segments = membrane.points[membrane.cells] if is_flat else _cut(membrane, across, mesh.centroid[across])
            axes.add_collection(LineCollection(list(segments[..., [right, up]]), color=colour, lw=1, label=label))

        axes.set(xlabel="xyz"[right], ylabel="xyz"[up])
        axes.set_aspect("equal", adjustable="datalim")
        axes.autoscale()

    handles, labels = panels[-1].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=2, frameon=False)
    return figure


def _cut(surface: Mesh, axis: int, level: float) -> np.ndarray:
    """Return the segments in which the triangles meet the plane at `level` along `axis`, (segments, 2, 3)."""
    starts = surface.points[surface.cells]
    ends = np.roll(starts, -1, axis=1)
    crosses = (starts[..., axis] > level) != (ends[..., axis] > level)  # two edges of a triangle, or none
    starts = starts[crosses]
    ends = ends[crosses]

    shares = (level - starts[:, axis]) / (ends[:, axis] - starts[:, axis])
    return (starts + shares[:, None] * (ends - starts)).reshape(-1, 2, 3)
