"""The shipped cell: its training, its volume at rest against the analytic one, and fits to noisy volumes."""

import subprocess
import sys

import numpy as np
from harness import ROOT, scratch, show, timed, train

import osmoscale
from osmoscale import engine

WORKFLOWS = ROOT / "workflows"
sys.path.append(str(WORKFLOWS))
from fit_volume import Fit  # noqa: E402

NOISE, TIMES, U_INIT = 0.005, np.arange(0, 601, 10), 300


def box_points(model: osmoscale.ReducedModel, count: int, *, corners: bool) -> np.ndarray:
    box, scale = list(model.parameter_ranges.values()), list(model.parameter_scales.values())
    return engine.sample(box, "random", count, seed=1, corners=corners, scale=scale)


def equilibrium(model: osmoscale.ReducedModel) -> float:
    """At rest, u_ext + β / (γ R) = mass / (π R²)."""
    many = model.solve_many(box_points(model, 516, corners=True))
    beta, gamma, u_ext = (many.parameters[name] for name in ("beta", "gamma", "u_ext"))
    half = beta / gamma / u_ext / 2
    radius = np.sqrt(half**2 + U_INIT * many.volume[:, 0] / np.pi / u_ext) - half
    return np.abs(many.volume[:, -1] / (np.pi * radius**2) - 1).max()


def coverage(emulator: osmoscale.ReducedModel) -> None:
    """Each draw has other true parameters and other noise."""
    full, held, closed = osmoscale.full_order_model(emulator), [], []
    for seed, row in enumerate(box_points(emulator, 100, corners=False)):
        truth = dict(zip(emulator.parameter_names, row))
        volumes = full.solve(**truth).at(TIMES).volume * np.random.default_rng(seed).normal(1, NOISE, len(TIMES))
        fit = Fit(emulator, TIMES, volumes, {})
        estimates = [fit.estimate(name) for name in truth]
        held.append([each.low <= value <= each.high for each, value in zip(estimates, row)])
        closed.append([not any(each.open_ends) for each in estimates])
    for name, count, bounded in zip(emulator.parameter_names, np.sum(held, axis=0), np.sum(closed, axis=0)):
        print(f"{name}: {count} of 100 intervals hold the true value; the data bound {bounded} on both sides")


if __name__ == "__main__":
    with scratch() as folder:
        show("real_cell.toml", train(folder, flags=(str(WORKFLOWS / "real_cell.toml"), "--workers", "2")))
        for name in ("rom.npz", "emulator.npz"):
            print(f"{name} ends within {equilibrium(osmoscale.load_rom(folder / name)):.2%} of the equilibrium")
        arguments = folder / "emulator.npz", WORKFLOWS / "real_cell_volumes.csv", "--plot", folder / "fit.png"
        seconds, _ = timed(subprocess.check_call, [sys.executable, WORKFLOWS / "fit_volume.py", *arguments])
        print(f"The whole command of the fit: {seconds:.1f} s", flush=True)
        (ROOT / "docs" / "images" / "fit.png").write_bytes((folder / "fit.png").read_bytes())
        coverage(osmoscale.load_rom(folder / "emulator.npz"))
