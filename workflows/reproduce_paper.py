"""The experiments of section 5 of Lehrenfeld and Rave (2018), from osmoscale's public pieces.

    python workflows/reproduce_paper.py --out runs/reproduction

It writes a picture per experiment and `results.json`, takes the cluster flags of `osmoscale train`,
and goes on where it stopped. Start reading at `reproduce`.
"""

import argparse
import json
import sys
import time
import warnings
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import paper_figures as figures
import zarr
from matplotlib.tri import LinearTriInterpolator, Triangulation
from threadpoolctl import threadpool_limits

import osmoscale
from osmoscale.engine import Cluster

CAMPAIGN = Path(__file__).with_name("paper.toml")
EXAMPLE = {"alpha": 0.1, "beta": 0.1, "delta_1": 1.0, "delta_2": 1.0}  # the trajectory that the paper shows
VARIANCE_TIMES = [0.25, 0.5, 0.75]
EULERIAN_POINTS = 200  # along each side of the fixed grid


class Results:
    """Finished experiments, kept in a JSON file for as long as the settings stay the same."""

    def __init__(self, path: Path, settings: dict[str, Any]) -> None:
        saved = json.loads(path.read_text()) if path.exists() else {}
        self.path = path
        self.values = saved if saved.get("settings") == settings else {"settings": settings}

    def get(self, name: str, compute: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Return the result of that name. If there is none yet, call `compute` with the other arguments and save it."""
        if name not in self.values:
            print(f"== {name}", file=sys.stderr)
            self.values[name] = compute(*arguments, **options)
            self._save()
        return self.values[name]

    def _save(self) -> None:
        """Replace the file in one step, so that an interruption cannot leave half of it."""
        partial = self.path.with_suffix(".partial")
        partial.write_text(json.dumps(self.values, indent=1))
        partial.replace(self.path)


def example_trajectory(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Read the solver's concentration, (times, nodes), and displacement, (times, nodes, 2), at `EXAMPLE`.

    That is a corner of the training grid, so the campaign's store holds it.
    """
    store = zarr.open_group(folder / "snapshots.zarr", mode="r")
    distances = np.abs(store["parameters"][:] - list(EXAMPLE.values())).sum(axis=1)
    row = distances.argmin()
    return store["concentration"][row], store["displacement"][row]


def variance_steps(rom: osmoscale.ReducedModel) -> np.ndarray:
    """Return the numbers of the time steps at `VARIANCE_TIMES`."""
    return np.searchsorted(rom.times, np.array(VARIANCE_TIMES) - 1e-9)  # a step's time may be rounded down


def triangle_areas(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return the area of each triangle of a mesh, (cells,)."""
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    return np.linalg.det(edges) / 2


def lumped_masses(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return the diagonal of the lumped mass matrix, (nodes,). Each node gets a third of each of its triangles."""
    return np.bincount(cells.ravel(), np.repeat(triangle_areas(points, cells) / 3, 3))


def variance_of(u: np.ndarray, points: np.ndarray, cells: np.ndarray) -> float:
    """Return the variance over the mesh of the piecewise linear function with the nodal values `u`."""
    areas = triangle_areas(points, cells)
    at_corners = u[cells]
    deviations = at_corners - np.average(at_corners.mean(axis=1), weights=areas)

    # Over a triangle, the square of a linear function with the corner values vᵢ has the mean (Σ vᵢ² + (Σ vᵢ)²) / 12.
    mean_squares = ((deviations**2).sum(axis=1) + deviations.sum(axis=1) ** 2) / 12
    return np.average(mean_squares, weights=areas)


def describe_trajectory(rom: osmoscale.ReducedModel, u: np.ndarray, displacement: np.ndarray) -> dict[str, Any]:
    """Return each field's extremes over all nodes and steps, and the variance of u at `VARIANCE_TIMES`."""
    fields = {"u": u, "displacement_1": displacement[..., 0], "displacement_2": displacement[..., 1]}
    extremes = {name: [field.min(), field.max()] for name, field in fields.items()}
    variances = [variance_of(u[step], rom.points + displacement[step], rom.cells) for step in variance_steps(rom)]
    return {**extremes, "variance": variances}


def eulerian_snapshots(u: np.ndarray, positions: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return u on a fixed grid around the moving cell, and zero outside the cell: (times, y, x).

    The values are weighted so that their Euclidean norm is that of L². `positions` is (times, nodes, 2).
    """
    lowest = positions.min(axis=(0, 1))
    highest = positions.max(axis=(0, 1))
    x = np.linspace(lowest[0], highest[0], EULERIAN_POINTS)
    y = np.linspace(lowest[1], highest[1], EULERIAN_POINTS)
    grid = np.meshgrid(x, y)

    snapshots = []
    for points, values in zip(positions, u):
        interpolate = LinearTriInterpolator(Triangulation(*points.T, cells), values)
        snapshots.append(interpolate(*grid).filled(0))

    pixel_area = (x[1] - x[0]) * (y[1] - y[0])
    return np.array(snapshots) * np.sqrt(pixel_area)


def singular_values(rom: osmoscale.ReducedModel, u: np.ndarray, displacement: np.ndarray) -> dict[str, list[float]]:
    """Return one trajectory's singular values in L²: of its fields on the reference mesh, and of u on a fixed grid."""
    weights = np.sqrt(lumped_masses(rom.points, rom.cells))
    snapshots = {
        "concentration": u * weights,
        "displacement": displacement * weights[:, None],
        "Eulerian concentration": eulerian_snapshots(u, rom.points + displacement, rom.cells),
    }
    return {name: np.linalg.svdvals(field.reshape(len(field), -1)).tolist() for name, field in snapshots.items()}


def sizes(rom: osmoscale.ReducedModel, tolerances: np.ndarray) -> list[dict[str, Any]]:
    """Return, for each tolerance, the dimensions of the bases and the numbers of interpolation points."""
    rows = []
    for tolerance in tolerances:
        truncated = rom.truncate(pod_tolerance=tolerance, ei_tolerance=tolerance)
        rows.append({"tolerance": tolerance, **truncated.dimensions, **truncated.interpolation_points})
    return rows


def validate_truncations(
    results: Results, rom: osmoscale.ReducedModel, folder: Path, cluster: Cluster, tolerances: list[float], count: int
) -> figures.Validations:
    """Validate the ROM at each pair of tolerances, with and without its exact mass row, at `count` parameters."""
    validations = {}
    for pod_tolerance, ei_tolerance, conservative in product(tolerances, tolerances, (True, False)):
        with warnings.catch_warnings(action="ignore"):  # the unstable pairs are part of the experiment
            truncated = rom.truncate(pod_tolerance=pod_tolerance, ei_tolerance=ei_tolerance)

        mass_row = "exact" if conservative else "interpolated"
        name = f"pod {pod_tolerance:g}, ei {ei_tolerance:g}, {mass_row} mass row"
        validations[pod_tolerance, ei_tolerance, conservative] = results.get(
            name, osmoscale.validate, folder, cluster, rom=truncated, count=count, conservative=conservative
        )
    return validations


def variance_sweep(rom: osmoscale.ReducedModel, count: int) -> dict[str, Any]:
    """Solve on a grid of `count` × `count` shape parameters, on one core.

    Returns the seconds that this took, and the variances at `VARIANCE_TIMES`: at δ = (1, 1), and as (times, δ₁, δ₂).
    """
    deltas = np.linspace(0, 1, count)
    table = [[EXAMPLE["alpha"], EXAMPLE["beta"], delta_1, delta_2] for delta_1, delta_2 in product(deltas, deltas)]
    with threadpool_limits(1):
        start = time.perf_counter()
        variance = rom.solve_many(table).variance[:, variance_steps(rom)]
        seconds = time.perf_counter() - start
    return {
        "seconds": seconds,
        "at (1, 1)": variance[-1].tolist(),
        "values": variance.T.reshape(-1, count, count).tolist(),
    }


def reproduce(out: Path, cluster: Cluster, quick: bool) -> None:
    """Train once, and then run and draw each experiment. With `quick`, all of them are coarse."""
    tolerances = [1e-2, 1e-3] if quick else [1e-1, 1e-2, 1e-3, 1e-4]
    validation_count = 3 if quick else 100
    delta_count = 5 if quick else 50

    # The ROM at the tightest tolerances holds all the others, which `truncate` takes from it.
    tightest = tolerances[-1]
    overrides = [f"reduction.pod_tolerance={tightest}", f"reduction.ei_tolerance={tightest}", "validation.count=0"]
    if quick:
        overrides += ["mesh.nodes=200", "time.steps=20", "training.points=2"]

    out.mkdir(parents=True, exist_ok=True)
    folder = out / "campaign"
    results = Results(out / "results.json", {"overrides": overrides, "count": validation_count})
    results.get("training", lambda: osmoscale.train(CAMPAIGN, folder, cluster, overrides=overrides).dimensions)
    rom = osmoscale.load_rom(folder)

    # One trajectory of the solver, and how well it can be compressed.
    u, displacement = example_trajectory(folder)
    results.get("trajectory", describe_trajectory, rom, u, displacement)
    figures.trajectory(rom, u, displacement, out / "trajectory.png")
    decay = results.get("singular values", singular_values, rom, u, displacement)
    figures.singular_values(decay, out / "singular_values.png")

    # The ROM's sizes, errors and speed, over the tolerances.
    half_decades = np.geomspace(tolerances[0], tightest, 2 * len(tolerances) - 1)
    figures.sizes(results.get("sizes", sizes, rom, half_decades), out / "sizes.png")
    validations = validate_truncations(results, rom, folder, cluster, tolerances, validation_count)
    figures.tolerance_maps(validations, tolerances, out)

    # The variance over the shapes, by the ROM at the paper's tolerances.
    paper_rom = rom.truncate(pod_tolerance=1e-3, ei_tolerance=1e-3)
    sweep = results.get("variance", variance_sweep, paper_rom, delta_count)
    figures.variance(np.array(sweep["values"]), VARIANCE_TIMES, out / "variance.png")
    print(f"The pictures and results.json are in {out}")


def main() -> None:
    """Read the flags and run the experiments. An error of osmoscale ends the script with its message alone."""
    parser = argparse.ArgumentParser(description="Reproduce the experiments of Lehrenfeld and Rave (2018).")
    parser.add_argument("--out", type=Path, default=Path("runs/reproduction"))
    parser.add_argument("--quick", action="store_true", help="a coarse trial of the script")
    Cluster.add_arguments(parser)
    options = parser.parse_args()
    if options.mpi:
        sys.exit("This script opens several sessions, which one mpiexec cannot serve. Use --scheduler-file.")

    try:
        reproduce(options.out, Cluster.from_arguments(options), options.quick)
    except (osmoscale.OsmoscaleError, KeyboardInterrupt) as error:
        sys.exit(str(error) or "Stopped. Run the same command again to go on.")


if __name__ == "__main__":
    main()
