"""Writing a series for ParaView, as a strip of pictures, or as an animation."""

from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from osmoscale import drawing
from osmoscale.errors import InputError
from osmoscale.host.files import replacing
from osmoscale.host.progress import Bar
from osmoscale.report.series import Series

# meshio's name for a cell, by the dimension and the number of its nodes.
CELL_TYPES = {(2, 3): "triangle", (2, 6): "triangle6", (3, 4): "tetra", (3, 10): "tetra10"}
MAX_GIF_FRAMES = 51
FRAME_MILLISECONDS = 80


def export(series: Series, path: Path, times: Sequence[float] | None = None) -> None:
    """Write a series to `path`, whose ending picks the kind.

    Without `times`, ParaView gets all steps, and pictures get evenly spaced times.
    """
    kinds = {
        ".pvd": (_write_paraview, series.grid.times),
        ".png": (_write_strip, series.grid.even_times(drawing.STRIP)),
        ".gif": (_write_animation, series.grid.even_times(MAX_GIF_FRAMES)),
    }
    suffix = path.suffix.lower()
    if suffix not in kinds:
        raise InputError(f"Cannot export to {path}. End the name in .pvd (ParaView), .png or .gif.")

    write, default_times = kinds[suffix]
    frame_times = default_times if times is None else np.unique(drawing.frame_times(series.grid, times))
    write(series, frame_times, path)


def _write_paraview(series: Series, times: np.ndarray, path: Path) -> None:
    """Write one VTU file for each time into the folder `name_steps`, and then `name.pvd`, which lists them."""
    folder = path.with_name(f"{path.stem}_steps")
    folder.mkdir(parents=True, exist_ok=True)
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")

    dimension = series.points.shape[1]
    cells = [(CELL_TYPES[dimension, series.cells.shape[1]], series.cells)]
    points = _in_3d(series.points)
    with Bar("export", len(times)) as bar:
        for time, step in zip(times.tolist(), series.grid.places(times).tolist()):
            concentrations, displacements = series.fields_at(np.array([time]))
            displacement = _in_3d(displacements[0])
            fields = {"concentration": concentrations[0], "displacement": displacement}

            name = f"{step:016.9f}".rstrip("0").rstrip(".") + ".vtu"  # the step's number, with any fraction
            meshio.write(folder / name, meshio.Mesh(points + displacement, cells, point_data=fields))
            ElementTree.SubElement(collection, "DataSet", timestep=repr(time), part="0", file=f"{folder.name}/{name}")
            bar.advance()

    ElementTree.indent(root)
    with replacing(path) as file:
        ElementTree.ElementTree(root).write(file, encoding="utf-8", xml_declaration=True)


def _in_3d(vectors: np.ndarray) -> np.ndarray:
    """Return `vectors` (nodes, d) with three components, as VTK wants them. In 2D the third is zero."""
    return np.pad(vectors, [(0, 0), (0, 3 - vectors.shape[1])])


def _write_strip(series: Series, times: np.ndarray, path: Path) -> None:
    """Write a PNG with the cell at these times, side by side."""
    with replacing(path) as file:
        drawing.strip(series.frames(times)).savefig(file, format="png", dpi=110)


def _write_animation(series: Series, times: np.ndarray, path: Path) -> None:
    """Write a GIF that loops over these times, with one colour scale for all."""
    frames = series.frames(times)
    figure = Figure(figsize=(5.2, 4.0), dpi=90, layout="constrained")
    canvas = FigureCanvasAgg(figure)
    scale = drawing.colours(frames.shown)
    (axes,) = drawing.panels(figure, frames, 1)
    figure.colorbar(scale, ax=axes, label="concentration u", shrink=0.8)

    images = []
    with Bar("export", len(times)) as bar:
        for index in range(len(times)):
            axes.clear()
            drawing.draw(axes, frames, index, scale)
            canvas.draw()
            figure.set_layout_engine("none")  # the frames must not jitter
            images.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
            bar.advance()

    with replacing(path) as file:
        images[0].save(file, "GIF", save_all=True, append_images=images[1:], duration=FRAME_MILLISECONDS, loop=0)
