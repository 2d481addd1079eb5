"""Measure the time, memory and errors of whole campaigns, as the trajectories and the mesh grow.

    python benchmarks/campaigns.py [reduction] [grids] [million] [fine] [accuracy] [processors] [ball]

Name the parts to run, or none for all. `grids` needs 8 GB of disk under TMPDIR, and `million` 10 GB.
"""

import os
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import xarray
from harness import (
    TWO_WORKERS,
    WORKFLOWS,
    median_seconds,
    reduction_seconds,
    restarts,
    run_parts,
    seconds_of,
    show,
    train,
    without_online,
)
from projected import Projected
from threadpoolctl import threadpool_limits

import osmoscale
from osmoscale import engine
from osmoscale.online.storage import load_rom_only

ROUNDS = 9  # of the timing of ROMs
NO_VALIDATION = "validation.count=0"
TWO_WORKERS_OF_2_GB = (*TWO_WORKERS, "--memory-limit", "2GB")


def seconds_per_solve(rom: osmoscale.ReducedModel) -> tuple[float, float]:
    """Return a ROM's time on one core: for one solve, and for each of many."""
    table = engine.sample(list(rom.parameter_ranges.values()), "random", 256, corners=False)
    with threadpool_limits(1):
        one = median_seconds(lambda: rom.solve(**dict(zip(rom.parameter_names, table[0]))), 21)
        return one, seconds_of(rom.solve_many, table, allow_diverged=True) / len(table)


def time_roms(folders: dict[str, Path]) -> None:
    """Print the sizes and the times of these campaigns' ROMs. They take turns, so a drifting machine favours none."""
    roms = {name: osmoscale.load_rom(folder) for name, folder in folders.items()}
    rounds = [[seconds_per_solve(rom) for rom in roms.values()] for _ in range(ROUNDS)]

    for (name, rom), (one, each_of_many) in zip(roms.items(), np.median(rounds, axis=0)):
        sizes = (list(rom.dimensions.values()), sum(rom.interpolation_points.values()))
        print(f"ROM of {name} {sizes}: one solve {1e3 * one:.1f} ms, each of many {1e3 * each_of_many:.2f} ms")


def show_limit_of_basis(folder: Path) -> None:
    """Print the largest error in Ψ that any field in the ROM's basis must have at the unseen parameters, and where."""
    store = folder / "validation.zarr"
    projected = Projected.of(load_rom_only(folder), store).displacement
    errors = (np.sqrt(projected.squared_residuals) / projected.norms).max(axis=1)
    worst = xarray.open_zarr(store).parameters.values[errors.argmax()]
    print(f"  the basis alone leaves {errors.max():.2e} in Ψ, at {worst.round(3)}", flush=True)


def reduction(folder: Path) -> None:
    """Compare the reduction's time with the snapshots': at the paper's tolerances, and at beyond_paper.toml's."""
    for name in ("paper.toml", "beyond_paper.toml"):
        campaign_file = without_online(name, folder)
        summary = train(folder / name, NO_VALIDATION, flags=(str(campaign_file), *TWO_WORKERS))
        show(name, summary)
        ratio = reduction_seconds(summary) / summary["seconds"]["snapshots"]
        print(f"  reduction over snapshots: {ratio:.2f}", flush=True)


def grids(folder: Path) -> None:
    """Train on the paper's grid of 3⁴ parameters, and on one of 5⁴."""
    small = train(folder / "3", NO_VALIDATION)
    show("3^4", small)

    large = train(folder / "5", NO_VALIDATION, "training.points=5")
    show("5^4", large)
    print(f"  over 3^4: {large['wall'] / small['wall']:.2f}")


def million(folder: Path) -> None:
    """Train on a million snapshots of a coarse mesh, and compare the cost with that of a tenth as many."""
    small = train(folder / "1000", NO_VALIDATION, "mesh.nodes=300", "training.sampling=sobol", "training.count=1000")
    show("1,000 trajectories", small)
    large = train(folder / "10000", NO_VALIDATION, "mesh.nodes=300", "training.points=10")
    show("10^4", large)

    small_peaks = small["peak_memory_bytes"]
    memory = {who: round(peak / small_peaks[who], 2) for who, peak in large["peak_memory_bytes"].items()}
    print(f"  ratios: time per trajectory {large['wall'] / 10 / small['wall']:.2f}, memory {memory}")
    print(f"  report: {(folder / '10000' / 'report.html').stat().st_size / 1e6:.2f} MB")


def fine(folder: Path) -> None:
    """Train 16 trajectories on 40,000 nodes within 2 GB a worker, and time its ROM against two of the paper's mesh."""
    summary = train(folder / "fine", NO_VALIDATION, "mesh.nodes=40000", "training.points=2", flags=TWO_WORKERS_OF_2_GB)
    show("40,000 nodes", summary)
    print(f"  workers restarted: {restarts(folder / 'fine')}")

    train(folder / "2", NO_VALIDATION, "training.points=2")
    train(folder / "3", NO_VALIDATION)
    time_roms({"3^4": folder / "3", "2^4": folder / "2", "2^4 on 40,000 nodes": folder / "fine"})


def accuracy(folder: Path) -> None:
    """Validate the paper's campaign at 100 unseen parameters, for three seeds."""
    for seed in range(3):
        summary = train(folder / "disk", "validation.count=100", f"validation.seed={seed}")
        show(f"paper.toml, seed {seed}", summary)
        if seed == 0:  # later, the store holds the parameters of several seeds
            show_limit_of_basis(folder / "disk")


def processors(folder: Path) -> None:
    """Train one campaign with the round-off of three kinds of processor, by OpenBLAS's kernels for them."""
    tolerances = ["reduction.pod_tolerance=5e-6", "reduction.ei_tolerance=5e-5"]
    sampling = ["training.sampling=sobol", "training.count=144", "training.density=arcsine", "validation.count=100"]
    for kind in ("Haswell", "Sandybridge", "Nehalem"):
        with mock.patch.dict(os.environ, OPENBLAS_CORETYPE=kind):
            show(kind, train(folder / kind, *tolerances, *sampling))


def ball(folder: Path) -> None:
    """Train the shipped campaign in 3D, within 2 GB a worker."""
    summary = train(folder, flags=(str(WORKFLOWS / "ball.toml"), *TWO_WORKERS_OF_2_GB))
    show("ball.toml", summary)


if __name__ == "__main__":
    run_parts(sys.argv[1:], reduction, grids, million, fine, accuracy, processors, ball)
