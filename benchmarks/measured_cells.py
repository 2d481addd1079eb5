"""Count how many measured cells finish with mesh.smoothing = "auto", how far that changes them, and how long it takes.

    python benchmarks/measured_cells.py FOLDER [shocks] [euler] [surfaces] [emulators]

Give a folder of outlines and surfaces, then the parts, or none for all. Each cell is scaled to a radius of 10 µm.
The units are µm, s and mM.
"""

import statistics
import sys
import warnings
from contextlib import redirect_stderr
from io import StringIO
from pathlib import Path
from typing import Any

import meshio
import numpy as np
from harness import run_parts, seconds_of, timed

import osmoscale
from osmoscale import engine
from osmoscale.host.spacing import even_indices
from osmoscale.model.geometry.meshing import radius_of
from osmoscale.model.geometry.outlines import SURFACE_SUFFIXES, read_outline
from osmoscale.model.geometry.rounding import changed_share
from osmoscale.model.mesh import Mesh

RADIUS = 10.0
NODES = {2: 600, 3: 2000}  # by dimension
BDF2 = {"end": 900, "steps": 100, "scheme": "bdf2", "grading": 3}
EULER = {"end": 900, "steps": 200}
FIXED = {"alpha": 300, "gamma": 5e-4, "u_init": 300}
SHOCKS = {"beta": [0.01, 0.01, 0.05], "u_ext": [200, 450, 300]}  # swelling, shrinking, and tension alone
SHOCKS_BOX = {"beta": [0.01, 0.05], "u_ext": [200, 450]}
SURFACES_BOX = {"beta": 0.01, "u_ext": [232, 342]}  # the volume goes a little more than a quarter up and an eighth down
WITH_AN_EMULATOR = {
    "training": {"points": 5, "density": "arcsine"},
    "reduction": {"pod_tolerance": 1e-5, "ei_tolerance": 1e-4},
    "online": {"emulator": True},
}


def cell_files(dimension: int) -> list[Path]:
    """Return the outlines (2D) or the surfaces (3D) under the folder that the command line names."""
    suffixes = (".csv", ".txt") if dimension == 2 else SURFACE_SUFFIXES
    return sorted(path for path in Path(sys.argv[1]).rglob("*") if path.suffix.lower() in suffixes)


def scaled_outline(path: Path) -> Mesh:
    """Read a cell's membrane, and scale it to `RADIUS`."""
    outline = read_outline(path, is_smoothed=True)
    return Mesh(outline.points * RADIUS / radius_of(outline), outline.cells, is_membrane=True)


def save_outline(outline: Mesh, name: str, folder: Path) -> Path:
    """Write the membrane to a file that a campaign can read, and return its path."""
    if outline.dimension == 2:
        path = folder / f"{name}.csv"
        closed_ring = outline.points[[*outline.cells[:, 0], 0]]
        np.savetxt(path, closed_ring, delimiter=",", header="x,y", comments="")
    else:
        path = folder / f"{name}.obj"
        meshio.write_points_cells(path, outline.points, [("triangle", outline.cells)])
    return path


def campaign_of(outline: Mesh, name: str, folder: Path, time: dict[str, Any], box: dict[str, Any]) -> dict[str, Any]:
    """Return a campaign with automatic smoothing for that membrane, which is saved in `folder` for it."""
    mesh = {"outline": save_outline(outline, name, folder), "nodes": NODES[outline.dimension], "smoothing": "auto"}
    return {"mesh": mesh, "time": time, "parameters": FIXED | box}


def solve_all(dimension: int, folder: Path, time: dict[str, Any], box: dict[str, Any], table: dict[str, Any]) -> None:
    """Solve each cell at the rows of `table`, and print a line for each and then the totals.

    A cell's time runs from reading its scaled file to its last solve.
    """
    paths = cell_files(dimension)
    seconds = []
    changes = []
    for path in paths:
        try:
            outline = scaled_outline(path)
            campaign = campaign_of(outline, path.stem, folder, time, box)
            with redirect_stderr(StringIO()) as messages:
                setup_seconds, model = timed(osmoscale.full_order_model, campaign)
            solve_seconds, solutions = timed(model.solve_many, table)
        except osmoscale.OsmoscaleError as error:
            print(f"{path.name}: FAILED. {error}", flush=True)
            continue
        seconds.append(setup_seconds + solve_seconds)
        changes.append(changed_share(outline, Mesh(model.points, model.cells).boundary))

        volumes = ", ".join(f"{ratio:.3f}" for ratio in solutions.volume[:, -1] / solutions.volume[:, 0])
        lines = messages.getvalue().splitlines()
        choice = " ".join(line for line in lines if line.startswith(('"auto"', "Note: the")))
        print(f"{path.name}: {seconds[-1]:.1f} s, {changes[-1]:.1%} changed, volumes {volumes}. {choice}", flush=True)

    print(f"{len(seconds)} of {len(paths)} finish.")
    if seconds:
        print(f"Changed: {statistics.median(changes):.1%} at the median, {max(changes):.1%} at most.")
        print(f"Over 10 %: {sum(change > 0.1 for change in changes)} cells.")
        print(f"Time: {statistics.median(seconds):.1f} s at the median, {max(seconds):.1f} s at most.", flush=True)


def shocks(folder: Path) -> None:
    """Solve three shocks for each outline, with graded BDF2 steps."""
    solve_all(2, folder, BDF2, SHOCKS_BOX, SHOCKS)


def euler(folder: Path) -> None:
    """Solve the same shocks with the paper's scheme."""
    solve_all(2, folder, EULER, SHOCKS_BOX, SHOCKS)


def surfaces(folder: Path) -> None:
    """Let each cell in 3D swell and shrink."""
    solve_all(3, folder, BDF2, SURFACES_BOX, {"u_ext": SURFACES_BOX["u_ext"]})


def emulators(folder: Path) -> None:
    """Train an emulator for ten outlines, spread evenly over the folder, and for all surfaces."""
    if outlines := cell_files(2):
        for index in even_indices(len(outlines), 10):
            emulate(outlines[index], folder, SHOCKS_BOX)
    for path in cell_files(3):
        emulate(path, folder, SURFACES_BOX | {"beta": [0.005, 0.02]})


def emulate(path: Path, folder: Path, box: dict[str, Any]) -> None:
    """Train one cell's emulator, and print its largest error in the volume, at the corners and 12 random points."""
    campaign = campaign_of(scaled_outline(path), path.stem, folder, BDF2, box) | WITH_AN_EMULATOR
    out = folder / path.stem
    try:
        with redirect_stderr(StringIO()):
            seconds = seconds_of(osmoscale.train, campaign, out, engine.Cluster(workers=2))
    except osmoscale.OsmoscaleError as error:
        print(f"{path.name}: FAILED. {error}", flush=True)
        return

    emulator = osmoscale.load_rom(out / "emulator.npz")
    table = engine.sample(list(emulator.parameter_ranges.values()), "random", 16, seed=1, corners=True)
    emulated = emulator.solve_many(table).volume
    exact = osmoscale.full_order_model(emulator).solve_many(table).volume
    volume_error = np.abs(emulated / exact - 1).max()
    print(f"{path.name}: {seconds:.0f} s; the emulator's volume is within {volume_error:.1e}", flush=True)


if __name__ == "__main__":
    if len(sys.argv) < 2 or not Path(sys.argv[1]).is_dir():
        sys.exit(__doc__)
    warnings.simplefilter("ignore", osmoscale.OsmoscaleWarning)
    run_parts(sys.argv[2:], shocks, euler, surfaces, emulators)
