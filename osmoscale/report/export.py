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

CELL_TYPES = {(2, 3): "triangle", (2, 6): "triangle6", (3, 4): "tetra", (3, 10): "tetra10"}
MAX_GIF_FRAMES = 51


def export(series: Series, path: Path, times: Sequence[float] | None = None) -> None:
    """The ending of `path` picks the kind. Without `times`, ParaView gets all steps, and pictures even times."""
    kinds = {
        ".pvd": (_paraview, series.grid.times),
        ".png": (_strip, series.grid.even_times(drawing.STRIP)),
        ".gif": (_animation, series.grid.even_times(MAX_GIF_FRAMES)),
    }
    if path.suffix.lower() not in kinds:
        raise InputError(f"Cannot export to {path}. End the name in .pvd (ParaView), .png or .gif.")
    write, usual = kinds[path.suffix.lower()]
    write(series, usual if times is None else np.unique(drawing.frame_times(series.grid, times)), path)


def _paraview(series: Series, times: np.ndarray, path: Path) -> None:
    """`name.pvd`, which lists one VTU file per time in the folder `name_steps`."""
    folder = path.with_name(f"{path.stem}_steps")
    folder.mkdir(parents=True, exist_ok=True)
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    dimension = series.points.shape[1]
    cells = [(CELL_TYPES[dimension, series.cells.shape[1]], series.cells)]
    points = np.pad(series.points, [(0, 0), (0, 3 - dimension)])
    with Bar("export", len(times)) as bar:
        for time, place in zip(times.tolist(), series.grid.places(times).tolist()):
            (concentration,), (displacement,) = series.fields_at(np.array([time]))
            displacement = np.pad(displacement, [(0, 0), (0, 3 - dimension)])
            data = {"concentration": concentration, "displacement": displacement}
            name = f"{place:016.9f}".rstrip("0").rstrip(".") + ".vtu"  # the step's number, with any fraction
            meshio.write(folder / name, meshio.Mesh(points + displacement, cells, point_data=data))
            ElementTree.SubElement(collection, "DataSet", timestep=repr(time), part="0", file=f"{folder.name}/{name}")
            bar.advance()
    ElementTree.indent(root)
    with replacing(path) as file:
        ElementTree.ElementTree(root).write(file, encoding="utf-8", xml_declaration=True)


def _strip(series: Series, times: np.ndarray, path: Path) -> None:
    with replacing(path) as file:
        drawing.strip(series.frames(times)).savefig(file, format="png", dpi=110)


def _animation(series: Series, times: np.ndarray, path: Path) -> None:
    frames, images = series.frames(times), []
    figure = Figure(figsize=(5.2, 4.0), dpi=90, layout="constrained")
    canvas, scale = FigureCanvasAgg(figure), drawing.colours(frames.shown)
    (axes,) = drawing.panels(figure, frames, 1)
    figure.colorbar(scale, ax=axes, label="concentration u", shrink=0.8)
    with Bar("export", len(times)) as bar:
        for index in range(len(times)):
            axes.clear()
            drawing.draw(axes, frames, index, scale)
            canvas.draw()
            figure.set_layout_engine("none")  # the frames must not jitter
            images.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
            bar.advance()
    with replacing(path) as file:
        images[0].save(file, "GIF", save_all=True, append_images=images[1:], duration=80, loop=0)
