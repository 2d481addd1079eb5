"""Draw the pictures of docs/real-cells.md, from made-up cells that are traced in pixels.

    python benchmarks/cell_pictures.py

It replaces smoothing.png and beyond.png in docs/images. The units are µm, s and mM.
"""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from harness import IMAGES, scratch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from skimage.measure import find_contours

import osmoscale

PIXEL = 0.2  # µm
TIME = {"end": 900, "steps": 100, "scheme": "bdf2", "grading": 3}
FIXED = {"alpha": 300, "beta": 0.01, "gamma": 5e-4, "u_init": 300}
SWELLING = 200  # a u_ext below u_init
SHRINKING = 450  # and one above it


class Panel(NamedTuple):
    """One cell of a picture, and how it is solved and shown."""

    shape: shapely.Geometry
    u_ext: float
    title: str  # in which {t} stands for the time that is shown
    mesh_keys: dict[str, Any]  # of the campaign's [mesh]
    at_end: bool  # whether to show the last step that was reached, or the start


def disk(x: float, y: float, radius: float) -> shapely.Geometry:
    """Return the disk around (x, y)."""
    return shapely.Point(x, y).buffer(radius)


def stroke(points: Any, half_width: float) -> shapely.Geometry:
    """Return a thick line through the points, with round ends."""
    return shapely.LineString(points).buffer(half_width)


def trace(shape: shapely.Geometry, path: Path) -> np.ndarray:
    """Trace the shape from a mask of pixels, as a segmentation would. Save the outline, and return it: (points, 2)."""
    axis = np.arange(-30, 30, PIXEL)
    mask = shapely.contains_xy(shape, *np.meshgrid(axis, axis, indexing="ij"))
    longest_contour = max(find_contours(mask, 0.5), key=len)
    points = axis[0] + PIXEL * longest_contour
    np.savetxt(path, points, delimiter=",", header="x,y", comments="")
    return points


def draw_panel(axes: Axes, panel: Panel, folder: Path) -> None:
    """Solve the panel's cell at full order, and draw its first outline in red over its mesh in blue."""
    outline = trace(panel.shape, folder / "cell.csv")
    campaign = {
        "mesh": {"outline": folder / "cell.csv", "nodes": 600, **panel.mesh_keys},
        "time": TIME,
        "parameters": FIXED | {"u_ext": sorted([FIXED["u_init"], panel.u_ext])},
    }
    model = osmoscale.full_order_model(campaign)
    solution = model.solve_many({"u_ext": [panel.u_ext]}, allow_diverged=True)[0]

    step = np.isfinite(solution.volume).sum() - 1 if panel.at_end else 0
    positions = model.points + solution.displacement(step)
    axes.triplot(*positions.T, model.cells, color="tab:blue", linewidth=0.4)
    axes.plot(*outline.T, color="tab:red", linewidth=0.9)
    axes.set_title(panel.title.format(t=model.times[step]), fontsize=10)
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_axis_off()


def save_picture(name: str, panels: list[Panel], folder: Path) -> None:
    """Draw the panels side by side, as the manual's picture of that name. `folder` takes the traced outlines."""
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    for axes, panel in zip(figure.subplots(1, len(panels)), panels):
        draw_panel(axes, panel, folder)
    figure.savefig(IMAGES / name, dpi=100, metadata={"Software": None})


def what_smoothing_mends() -> list[Panel]:
    """Return the panels of a cell with two thin arms and a crack, which tangles unless it is smoothed."""
    body = disk(-2, 0, 8) | disk(4, 2, 7) | stroke([(0, 0), (-7, -8)], 2.5)
    with_arms = body | stroke([(8, 3), (13, 6), (15, 6)], 0.4) | stroke([(-5, 5), (-8, 10)], 0.3)
    crack = stroke([(4, -6), (3, -2)], 0.3)
    cell = with_arms - crack
    return [
        Panel(cell, SHRINKING, "As traced: it tangles after {t:.0f} s", {}, at_end=True),
        Panel(cell, SHRINKING, 'With smoothing = "auto"', {"smoothing": "auto"}, at_end=False),
        Panel(cell, SHRINKING, "The same after {t:.0f} s", {"smoothing": "auto"}, at_end=True),
    ]


def what_is_beyond_the_model() -> list[Panel]:
    """Return the panels of three cells that no smoothing can keep as they are."""
    angles = np.linspace(0.45, 2 * np.pi - 0.45, 100)
    horseshoe = stroke(10 * np.c_[np.cos(angles), np.sin(angles)], 3.5)
    dumbbell = disk(-9, 0, 7) | disk(9, 0, 7) | stroke([(-9, 0), (9, 0)], 0.9)
    legs = [stroke([(0, 0), (22 * np.cos(angle), 22 * np.sin(angle))], 0.7) for angle in range(5)]
    spider = shapely.union_all([disk(0, 0, 6), *legs])

    sliding = {"sliding": True}
    return [
        Panel(horseshoe, SWELLING, "It swells until it touches itself", {"smoothing": 0.3} | sliding, at_end=True),
        Panel(dumbbell, SHRINKING, "It shrinks until it pinches off", {"smoothing": 0.5} | sliding, at_end=True),
        Panel(spider, SHRINKING, 'It is mostly arms, which "auto" cuts', {"smoothing": "auto"}, at_end=False),
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", osmoscale.OsmoscaleWarning)
    with scratch() as folder:
        save_picture("smoothing.png", what_smoothing_mends(), folder)
        save_picture("beyond.png", what_is_beyond_the_model(), folder)
