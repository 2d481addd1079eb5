"""The picture of an outline over the mesh that was made of it."""

from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from osmoscale.model.mesh import Mesh
from osmoscale.training.outline import stored_mesh

OUTLINE, MESH = "tab:red", "tab:blue"
MOST_EDGES_DRAWN = 20_000  # cells; more would be a blot


def outline_picture(folder: Path, mesh: Mesh) -> Figure | None:
    """None unless the folder keeps the outline of that `mesh`."""
    stored = stored_mesh(folder)
    if not stored or not stored.outline or not np.array_equal(stored.mesh.points, mesh.points[: mesh.vertex_count]):
        return None
    return outline_over_mesh(stored.outline, stored.mesh)


def outline_over_mesh(outline: Mesh, mesh: Mesh) -> Figure:
    """In 3D, as three cuts through the centroid."""
    is_flat = mesh.dimension == 2
    figure = Figure(figsize=(5.2, 4.6) if is_flat else (10.4, 3.9), layout="constrained")
    views = [(0, 1)] if is_flat else [(0, 1), (0, 2), (1, 2)]
    for axes, (right, up) in zip(figure.subplots(1, len(views), squeeze=False)[0], views):
        if is_flat and len(mesh.cells) <= MOST_EDGES_DRAWN:
            axes.triplot(*mesh.points.T, mesh.cells, color=MESH, linewidth=0.3)
        across = 3 - right - up
        for label, membrane, colour in (("mesh", mesh.boundary, MESH), ("outline", outline, OUTLINE)):
            segments = membrane.points[membrane.cells] if is_flat else _cut(membrane, across, mesh.centroid[across])
            axes.add_collection(LineCollection(list(segments[..., [right, up]]), color=colour, lw=1, label=label))
        axes.set(xlabel="xyz"[right], ylabel="xyz"[up])
        axes.set_aspect("equal", adjustable="datalim")
        axes.autoscale()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return figure


def _cut(surface: Mesh, axis: int, level: float) -> np.ndarray:
    """(segments, 2, 3): where the triangles pass through that plane."""
    starts = surface.points[surface.cells]
    ends = np.roll(starts, -1, axis=1)
    crosses = (starts[..., axis] > level) != (ends[..., axis] > level)  # two edges of a triangle, or none
    starts, ends = starts[crosses], ends[crosses]
    shares = (level - starts[:, axis]) / (ends[:, axis] - starts[:, axis])
    return (starts + shares[:, None] * (ends - starts)).reshape(-1, 2, 3)
