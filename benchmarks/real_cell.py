"""Measure the shipped cell's training, its volume at rest against the analytic one, and fits to noisy volumes.

    python benchmarks/real_cell.py [outline] [disk] [delay]

Name the parts to run, or none for all. `outline` also draws docs/images/fit.png. The units are µm, s and mM.
"""

import shutil
import subprocess
import sys
import tomllib
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np
from harness import IMAGES, TWO_WORKERS, WORKFLOWS, run_parts, seconds_of, show, train
from scipy.integrate import solve_ivp

import osmoscale
from osmoscale import engine

CAMPAIGN = WORKFLOWS / "real_cell.toml"
U_INIT = 300  # as in the campaign
RADIUS = 10.0  # of the disk
TIMES = np.arange(0, 601, 10)  # at which the volume is measured
NOISE = 0.005  # the relative standard deviation of a measured volume
FITS = 100


def random_table(model: osmoscale.ReducedModel, count: int, *, corners: bool) -> np.ndarray:
    """Return seeded random parameters in the model's box, each on its own scale. The corners count among them."""
    box = list(model.parameter_ranges.values())
    scales = list(model.parameter_scales.values())
    return engine.sample(box, "random", count, seed=1, corners=corners, scale=scales)


def error_at_rest(model: osmoscale.ReducedModel) -> float:
    """Return how far the last volume is from that of the disk at rest, at the corners and 500 random parameters."""
    solutions = model.solve_many(random_table(model, 16 + 500, corners=True))
    beta = solutions.parameters["beta"]
    gamma = solutions.parameters["gamma"]
    u_ext = solutions.parameters["u_ext"]

    # At rest, u_ext + β / (γ R) = mass / (π R²). That is R² + 2 p R = q.
    p = beta / gamma / u_ext / 2
    q = U_INIT * solutions.volume[:, 0] / np.pi / u_ext
    radius = np.sqrt(p**2 + q) - p
    return np.abs(solutions.volume[:, -1] / (np.pi * radius**2) - 1).max()


def show_coverage(emulator: osmoscale.ReducedModel, volumes_of: Callable[[dict[str, float]], np.ndarray]) -> None:
    """Fit to noisy volumes many times, and print how often each interval holds the true value.

    Each draw has other true parameters and other noise. `volumes_of` gives the exact volumes at `TIMES`.
    """
    holding = Counter[str]()
    closed = Counter[str]()
    warned = 0
    for seed, row in enumerate(random_table(emulator, FITS, corners=False)):
        truth = dict(zip(emulator.parameter_names, row))
        volumes = volumes_of(truth) * np.random.default_rng(seed).normal(1, NOISE, len(TIMES))
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = osmoscale.fit(emulator, {"time": TIMES, "volume": volumes})

        holding.update(name for name, (low, high) in fit.intervals.items() if low <= truth[name] <= high)
        closed.update(name for name, open_ends in fit.open_ends.items() if not any(open_ends))
        if caught:
            warned += 1

    for name in emulator.parameter_names:
        print(
            f"  {name}: {holding[name]} of {FITS} intervals hold the true value; "
            f"{closed[name]} are closed on both sides"
        )
    print(f"  {warned} fits warn", flush=True)


def well_mixed_area(truth: dict[str, float]) -> np.ndarray:
    """Return the exact disk's area at `TIMES`, from its differential equation in continuous time."""

    def speed(_: float, radius: np.ndarray) -> np.ndarray:
        return truth["gamma"] * (U_INIT * (RADIUS / radius) ** 2 - truth["u_ext"]) - truth["beta"] / radius

    radii = solve_ivp(speed, (0, TIMES[-1]), [RADIUS], method="LSODA", t_eval=TIMES, rtol=1e-10).y[0]
    return np.pi * radii**2


def outline(folder: Path) -> None:
    """Train real_cell.toml, test its models at rest, time the manual's fit, and fit to the solver's volumes."""
    show("real_cell.toml", train(folder, flags=(str(CAMPAIGN), *TWO_WORKERS)))
    for name in ("rom.npz", "emulator.npz"):
        print(f"{name} ends within {error_at_rest(osmoscale.load_rom(folder / name)):.2%} of the equilibrium")

    arguments = [folder / "emulator.npz", WORKFLOWS / "real_cell_volumes.csv", "--plot", folder / "fit.png"]
    seconds = seconds_of(subprocess.check_call, [sys.executable, "-m", "osmoscale", "fit", *arguments])
    print(f"The whole command of the fit: {seconds:.1f} s", flush=True)
    shutil.copyfile(folder / "fit.png", IMAGES / "fit.png")

    emulator = osmoscale.load_rom(folder / "emulator.npz")
    full_order = osmoscale.full_order_model(emulator)
    print("Fits to the solver's volumes:")
    show_coverage(emulator, lambda truth: full_order.solve(**truth).at(TIMES).volume)


def disk(folder: Path) -> None:
    """Train the same campaign on a disk of about 300 nodes, whose area is 0.2 % too small, and fit to the exact one."""
    campaign = tomllib.loads(CAMPAIGN.read_text())
    campaign |= {"mesh": {"radius": RADIUS, "nodes": 300}, "shapes": {}}
    osmoscale.train(campaign, folder, engine.Cluster(workers=2))

    print("Fits to the well-mixed disk:")
    show_coverage(osmoscale.load_rom(folder / "emulator.npz"), well_mixed_area)


def delay(folder: Path) -> None:
    """Fit to a cell that is first seen 2 s after the shock, and to the same cell seen in time, with the same noise."""
    osmoscale.train(CAMPAIGN, folder, engine.Cluster(workers=2))
    emulator = osmoscale.load_rom(folder / "emulator.npz")
    solution = osmoscale.full_order_model(emulator).solve(alpha=300, beta=0.01, gamma=5e-4, u_ext=400)

    times = TIMES[:-1]  # so that the late ones are within the model's too
    noise = np.random.default_rng(0).normal(1, NOISE, len(times))
    for seconds in (0, 2):
        fit = osmoscale.fit(emulator, {"time": times, "volume": solution.at(times + seconds).volume * noise})
        print(f"Seen {seconds} s late, with {len(fit.doubts)} warnings:\n{fit}", flush=True)


if __name__ == "__main__":
    run_parts(sys.argv[1:], outline, disk, delay)
