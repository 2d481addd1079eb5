"""The experiments of section 5 of Lehrenfeld and Rave (2018), from osmoscale's public pieces.

    python workflows/reproduce_paper.py --out runs/reproduction

It writes a picture per experiment and `results.json`, takes the cluster flags of `osmoscale train`,
and goes on where it stopped.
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
STAR = {"alpha": 0.1, "beta": 0.1, "delta_1": 1.0, "delta_2": 1.0}
TIMES = [0.25, 0.5, 0.75]


class Results:
    """Finished experiments, kept in a JSON file for as long as the settings stay the same."""

    def __init__(self, path: Path, settings: dict[str, Any]) -> None:
        saved = json.loads(path.read_text()) if path.exists() else {}
        self.path, self.values = path, saved if saved.get("settings") == settings else {"settings": settings}

    def get(self, name: str, compute: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        if name not in self.values:
            print(f"== {name}", file=sys.stderr)
            self.values[name] = compute(*arguments, **options)
            self.path.with_suffix(".partial").write_text(json.dumps(self.values, indent=1))
            self.path.with_suffix(".partial").replace(self.path)
        return self.values[name]


def star_trajectory(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The full-order fields at (0.1, 0.1, 1, 1), a corner of the training grid."""
    store = zarr.open_group(folder / "snapshots.zarr", mode="r")
    row = np.abs(store["parameters"][:] - list(STAR.values())).sum(axis=1).argmin()
    return store["concentration"][row], store["displacement"][row]


def lumped_masses(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    areas = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) / 2
    return np.bincount(cells.ravel(), np.repeat(areas / 3, 3))


def describe_trajectory(rom: osmoscale.ReducedModel, u: np.ndarray, displacement: np.ndarray) -> dict[str, Any]:
    variances = []
    for step in np.searchsorted(rom.times, np.array(TIMES) - 1e-9):
        corners = (rom.points + displacement[step])[rom.cells]
        areas, values = np.linalg.det(corners[:, 1:] - corners[:, :1]) / 2, u[step][rom.cells]
        values = values - np.average(values.mean(axis=1), weights=areas)
        variances.append(np.average(((values**2).sum(axis=1) + values.sum(axis=1) ** 2) / 12, weights=areas))
    fields = {"u": u, "displacement_1": displacement[..., 0], "displacement_2": displacement[..., 1]}
    return {**{name: [field.min(), field.max()] for name, field in fields.items()}, "variance": variances}


def singular_values(rom: osmoscale.ReducedModel, u: np.ndarray, displacement: np.ndarray) -> dict[str, list[float]]:
    """Of the one trajectory, in L²: on the reference mesh, and extended by zero onto a fixed grid."""
    positions, weights = rom.points + displacement, np.sqrt(lumped_masses(rom.points, rom.cells))
    x, y = (np.linspace(low, high, 200) for low, high in zip(positions.min(axis=(0, 1)), positions.max(axis=(0, 1))))
    eulerian = [
        LinearTriInterpolator(Triangulation(*moved.T, rom.cells), values)(*np.meshgrid(x, y)).filled(0)
        for moved, values in zip(positions, u)
    ]
    snapshots = {
        "concentration": u * weights,
        "displacement": displacement * weights[:, None],
        "Eulerian concentration": np.array(eulerian) * np.sqrt((x[1] - x[0]) * (y[1] - y[0])),
    }
    return {name: np.linalg.svdvals(s.reshape(len(s), -1)).tolist() for name, s in snapshots.items()}


def sizes(rom: osmoscale.ReducedModel, tolerances: np.ndarray) -> list[dict[str, Any]]:
    smaller = [rom.truncate(pod_tolerance=t, ei_tolerance=t) for t in tolerances]
    return [{"tolerance": t, **s.dimensions, **s.interpolation_points} for t, s in zip(tolerances, smaller)]


def variance_surfaces(rom: osmoscale.ReducedModel, count: int) -> dict[str, Any]:
    table = [[0.1, 0.1, *deltas] for deltas in product(np.linspace(0, 1, count), repeat=2)]
    with threadpool_limits(1):
        start = time.perf_counter()
        variance = rom.solve_many(table).variance[:, np.searchsorted(rom.times, np.array(TIMES) - 1e-9)]
        seconds = time.perf_counter() - start
    return {
        "seconds": seconds,
        "at (1, 1)": variance[-1].tolist(),
        "values": variance.T.reshape(-1, count, count).tolist(),
    }


def reproduce(out: Path, cluster: Cluster, quick: bool) -> None:
    tolerances, count = ([1e-2, 1e-3], 3) if quick else ([1e-1, 1e-2, 1e-3, 1e-4], 100)
    # One ROM at the tightest tolerances holds all the others.
    overrides = [f"reduction.{kind}_tolerance={tolerances[-1]}" for kind in ("pod", "ei")] + ["validation.count=0"]
    overrides += ["mesh.nodes=200", "time.steps=20", "training.points=2"] if quick else []
    out.mkdir(parents=True, exist_ok=True)
    folder, results = (
        out / "campaign",
        Results(out / "results.json", {"overrides": overrides, "count": count}),
    )
    results.get("training", lambda: osmoscale.train(CAMPAIGN, folder, cluster, overrides=overrides).dimensions)
    rom = osmoscale.load_rom(folder)

    u, displacement = star_trajectory(folder)
    results.get("trajectory", describe_trajectory, rom, u, displacement)
    figures.trajectory(rom, u, displacement, out / "trajectory.png")
    figures.singular_values(
        results.get("singular values", singular_values, rom, u, displacement), out / "singular_values.png"
    )
    ladder = np.geomspace(tolerances[0], tolerances[-1], 2 * len(tolerances) - 1)
    figures.sizes(results.get("sizes", sizes, rom, ladder), out / "sizes.png")

    verdicts = {}
    for pod, ei, conservative in product(tolerances, tolerances, (True, False)):
        with warnings.catch_warnings(action="ignore"):  # the unstable pairs are part of the experiment
            small = rom.truncate(pod_tolerance=pod, ei_tolerance=ei)
        name = f"pod {pod:g}, ei {ei:g}, {'exact' if conservative else 'interpolated'} mass row"
        options = {"rom": small, "count": count, "conservative": conservative}
        verdicts[pod, ei, conservative] = results.get(name, osmoscale.validate, folder, cluster, **options)
    figures.tolerance_maps(verdicts, tolerances, out)

    paper_rom = rom.truncate(pod_tolerance=1e-3, ei_tolerance=1e-3)
    surfaces = results.get("variance", variance_surfaces, paper_rom, 5 if quick else 50)
    figures.variance(np.array(surfaces["values"]), TIMES, out / "variance.png")
    print(f"The pictures and results.json are in {out}")


def main() -> None:
    parser = argparse.ArgumentParser(description="Reproduce the experiments of Lehrenfeld and Rave (2018).")
    parser.add_argument("--out", type=Path, default=Path("runs/reproduction"))
    parser.add_argument("--quick", action="store_true", help="a coarse trial of the script")
    Cluster.add_arguments(parser)
    options = parser.parse_args()
    try:
        if options.mpi:
            sys.exit("This script opens several sessions, which one mpiexec cannot serve. Use --scheduler-file.")
        reproduce(options.out, Cluster.from_arguments(options), options.quick)
    except (osmoscale.OsmoscaleError, KeyboardInterrupt) as error:
        sys.exit(str(error) or "Stopped. Run the same command again to go on.")


if __name__ == "__main__":
    main()
