"""The pictures of docs/real-cells.md, from made-up cells that are traced in pixels. The units are µm, s and mM."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from harness import ROOT, scratch
from matplotlib.figure import Figure
from skimage.measure import find_contours

import osmoscale

PIXEL = 0.2
TIME = {"end": 900, "steps": 100, "scheme": "bdf2", "grading": 3}
FIXED = {"alpha": 300, "beta": 0.01, "gamma": 5e-4, "u_init": 300}


def disk(x: float, y: float, radius: float) -> Any:
    return shapely.Point(x, y).buffer(radius)


def stroke(points: Any, half_width: float) -> Any:
    return shapely.LineString(points).buffer(half_width)


def traced(shape: Any, path: Path) -> np.ndarray:
    axis = np.arange(-30, 30, PIXEL)
    mask = shapely.contains_xy(shape, *np.meshgrid(axis, axis, indexing="ij"))
    points = axis[0] + PIXEL * max(find_contours(mask, 0.5), key=len)
    np.savetxt(path, points, delimiter=",", header="x,y", comments="")
    return points


def panel(axes: Any, shape: Any, u_ext: float, title: str, folder: Path, *, at_end: bool, **keys: Any) -> None:
    """The outline in red, over the mesh at the start or at the last step that was reached."""
    outline = traced(shape, folder / "cell.csv")
    mesh = {"outline": folder / "cell.csv", "nodes": 600, **keys}
    box = {"u_ext": sorted([300, u_ext])}
    model = osmoscale.full_order_model({"mesh": mesh, "time": TIME, "parameters": FIXED | box})
    solution = model.solve_many({"u_ext": [u_ext]}, allow_diverged=True)[0]
    step = np.isfinite(solution.volume).sum() - 1 if at_end else 0
    axes.triplot(*(model.points + solution.displacement(step)).T, model.cells, color="tab:blue", linewidth=0.4)
    axes.plot(*outline.T, color="tab:red", linewidth=0.9)
    axes.set_title(title.format(t=model.times[step]), fontsize=10)
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_axis_off()


def saved(name: str, folder: Path, panels: list[tuple[Any, float, str, dict[str, Any]]]) -> None:
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    for axes, (shape, u_ext, title, keys) in zip(figure.subplots(1, 3), panels):
        panel(axes, shape, u_ext, title, folder, **keys)
    figure.savefig(ROOT / "docs" / "images" / name, dpi=100, metadata={"Software": None})


if __name__ == "__main__":
    warnings.simplefilter("ignore", osmoscale.OsmoscaleWarning)
    body = disk(-2, 0, 8) | disk(4, 2, 7) | stroke([(0, 0), (-7, -8)], 2.5)
    cell = (body | stroke([(8, 3), (13, 6), (15, 6)], 0.4) | stroke([(-5, 5), (-8, 10)], 0.3)) - stroke(
        [(4, -6), (3, -2)], 0.3
    )
    angles = np.linspace(0.45, 2 * np.pi - 0.45, 100)
    horseshoe = stroke(10 * np.c_[np.cos(angles), np.sin(angles)], 3.5)
    dumbbell = disk(-9, 0, 7) | disk(9, 0, 7) | stroke([(-9, 0), (9, 0)], 0.9)
    spider = shapely.union_all(
        [disk(0, 0, 6), *(stroke([(0, 0), (22 * np.cos(a), 22 * np.sin(a))], 0.7) for a in range(5))]
    )
    start, end = {"at_end": False, "smoothing": "auto"}, {"at_end": True}
    with scratch() as folder:
        saved(
            "smoothing.png",
            folder,
            [
                (cell, 450, "As traced: it tangles after {t:.0f} s", end),
                (cell, 450, 'With smoothing = "auto"', start),
                (cell, 450, "The same after {t:.0f} s", start | end),
            ],
        )
        saved(
            "beyond.png",
            folder,
            [
                (horseshoe, 200, "It swells until it touches itself", end | {"smoothing": 0.3, "sliding": True}),
                (dumbbell, 450, "It shrinks until it pinches off", end | {"smoothing": 0.5, "sliding": True}),
                (spider, 450, 'It is mostly arms, which "auto" cuts', start),
            ],
        )
