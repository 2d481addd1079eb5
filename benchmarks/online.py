"""Measure the errors and the online time of shrunk ROMs and emulators, and how often a poorly trained ROM diverges.

    python benchmarks/online.py [tenth] [hundredth] [seven] [stability]

Name the parts to run, or none for all. `tenth` also draws docs/images/error_against_time.png.
"""

import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rivals
import xarray
from converged import Converged, Trajectory, corners_of, format_errors, solve_full_order, solve_reduced
from harness import IMAGES, TWO_WORKERS, WORKFLOWS, median_seconds, run_parts, seconds_of, show, train, without_online
from matplotlib.figure import Figure
from projected import Projected
from threadpoolctl import threadpool_limits

import osmoscale
from osmoscale import engine
from osmoscale.model.round_meshes import round_mesh
from osmoscale.model.time_grid import TimeGrid
from osmoscale.online.storage import load, load_rom_only
from osmoscale.training.campaign import Campaign
from osmoscale.training.config import read_config
from osmoscale.training.osmosis import OsmosisModel
from osmoscale.training.reduction.assembly import reduce
from osmoscale.training.validation.timing import full_order_seconds

BEYOND_PAPER = WORKFLOWS / "beyond_paper.toml"
ROUNDS = 5  # of the timing of a model
CONVERGED_COUNT = 40  # so many of the unseen parameters get a converged solve
STABILITY_SOLVES = 120  # for each ROM


class Point(NamedTuple):
    """One model in the picture: the time of one solve, and its errors against converged solves."""

    seconds: float
    concentration_error: float
    transformation_error: float


def train_and_show(label: str, campaign_file: Path, folder: Path, *settings: str) -> dict[str, Any]:
    """Train, print the summary with what shrinking and emulating added to the time, and return it."""
    summary = train(folder, *settings, flags=(str(campaign_file), *TWO_WORKERS))
    show(label, summary)

    added_seconds = summary["seconds"].get("shrinking", 0) + summary["seconds"].get("emulating", 0)
    print(f"  shrinking and emulating over the rest: {added_seconds / (summary['wall'] - added_seconds):.2f}")
    if emulator := summary.get("emulator"):
        verdict = "within" if emulator["reached"] else "not within"
        print(f"  emulator: {emulator['samples']} samples, {verdict} its error")
    return summary


def full_order_model_of(folder: Path) -> OsmosisModel:
    """Return the full-order model that a campaign's ROM was trained on."""
    return OsmosisModel(load_rom_only(folder).problem)


@threadpool_limits.wrap(1)
def time_model(path: Path, full_order: OsmosisModel) -> float:
    """Print the speed of a ROM or an emulator over the solver's, on one core. Return the seconds of one solve.

    Each round times the solver too, so that a drifting machine favours neither.
    """
    model = osmoscale.load_rom(path)
    is_rom = bool(model.interpolation_points)
    repeats = 5 if is_rom else 201
    table = engine.sample(list(model.parameter_ranges.values()), "random", 128 if is_rom else 2500, corners=False)
    point = dict(zip(model.parameter_names, table[0]))

    one = np.empty(ROUNDS)
    solver = np.empty(ROUNDS)
    each_of_many = np.empty(ROUNDS)
    for number in range(ROUNDS):
        one[number] = median_seconds(lambda: model.solve(**point), repeats)
        solver[number] = full_order_seconds(full_order, full_order.problem.space.box.mean(axis=1))
        each_of_many[number] = seconds_of(model.solve_many, table, allow_diverged=True) / len(table)

    print(
        f"  {path.name}, {path.stat().st_size / 1e6:.1f} MB: "
        f"one solve {1e3 * np.median(one):.3g} ms, {np.median(solver / one):.1f} times "
        f"the solver's {np.median(solver):.3f} s; "
        f"each of many {1e3 * np.median(each_of_many):.3g} ms, {np.median(solver / each_of_many):.1f} times",
        flush=True,
    )
    return np.median(one)


class ErrorAgainstTime:
    """Measures the models of one trained campaign against converged solves, prints each, and draws them all."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.full_order = full_order_model_of(folder)
        self.problem = self.full_order.problem
        self.unseen = xarray.open_zarr(folder / "validation.zarr").parameters.values[:CONVERGED_COUNT]
        self.curves: dict[str, list[Point]] = {}  # by the label in the legend

        corners = corners_of(self.problem)
        with engine.Session(folder / "converged", engine.Cluster(workers=2)) as session:
            self.inside = Converged(session, self.problem, self.unseen)
            self.at_corners = Converged(session, self.problem, corners)
            finer = replace(self.problem, mesh=round_mesh(2, 4 * self.problem.mesh.vertex_count).quadratic())
            self.on_finer_mesh = Converged(session, finer, corners, refinement=4, with_fields=False)

    def add_solver(self, label: str, grid: TimeGrid) -> None:
        """Add the full-order solver with that time grid."""
        with threadpool_limits(1):
            seconds = median_seconds(lambda: list(OsmosisModel(self.problem).solver()(self.unseen[0], grid)), 5)
            self._add(label, seconds, partial(solve_full_order, self.problem, grid=grid))

    def add_file(self, label: str, name: str) -> Point:
        """Add the ROM or emulator that the folder holds under that name, and return its point."""
        solve = partial(solve_reduced, osmoscale.load_rom(self.folder / name), self.problem.grid)
        point = self._add(label, time_model(self.folder / name, self.full_order), solve)
        whole_errors = self.on_finer_mesh.errors(solve)
        print(f"  with the mesh's error, at the corners: {format_errors(whole_errors)}", flush=True)
        return point

    def add_emulator(self) -> None:
        """Add the emulator twice: timed for its outputs alone, and with all coordinates, which the others give too."""
        point = self.add_file("emulator, outputs", "emulator.npz")
        emulator = load(self.folder / "emulator.npz")
        with threadpool_limits(1):
            seconds = median_seconds(lambda: emulator.solve(self.unseen[:1]).as_trajectories(), 101)
        self.curves["emulator, coordinates"] = [point._replace(seconds=seconds)]

    def add_rivals(self) -> None:
        """Add other libraries' surrogates, in the bases of the ROM that the folder holds."""
        rom = load_rom_only(self.folder)
        training = Projected.of(rom, self.folder / "snapshots.zarr")
        test = Projected.of(rom, self.folder / "validation.zarr")
        with threadpool_limits(1):
            for label, surrogate in rivals.surrogates(training, test).items():
                concentration_error, transformation_error = test.errors(surrogate)
                print(f"{label}, against the solver: u {concentration_error:.2e}, Ψ {transformation_error:.2e}")
                seconds = median_seconds(partial(surrogate, test.points[0]), 101)
                self._add(label, seconds, partial(rivals.solve_surrogate, rom, surrogate))

    def draw(self) -> Figure:
        """Return the picture of all that was added, with a panel for u and one for Ψ."""
        figure = Figure(figsize=(9.6, 3.8), layout="constrained")
        panels = {"u": "concentration_error", "Ψ": "transformation_error"}
        for axes, (symbol, member) in zip(figure.subplots(1, 2), panels.items()):
            for (label, points), marker in zip(self.curves.items(), "DXo*Ps^v"):
                milliseconds = [1e3 * point.seconds for point in points]
                errors = [getattr(point, member) for point in points]
                axes.loglog(milliseconds, errors, marker + "-", label=label, markersize=8)
            axes.set(xlabel="time of one solve (ms)", ylabel=f"H¹ error in {symbol}, against a converged solve")
            axes.grid(alpha=0.25)
        figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
        return figure

    def _add(self, label: str, seconds: float, solve: Callable[[np.ndarray], Trajectory]) -> Point:
        """Print a model's errors inside the box and at its corners. Those inside join the curve of that label."""
        inside = self.inside.errors(solve)
        at_corners = self.at_corners.errors(solve)
        print(f"{label}, {1e3 * seconds:.3g} ms: {format_errors(inside)}; at the corners {format_errors(at_corners)}")

        point = Point(seconds, inside["u"], inside["Ψ"])
        self.curves.setdefault(label, []).append(point)
        return point


def tenth(folder: Path) -> None:
    """Train beyond_paper.toml, and compare the solver, its ROMs, its emulator and other libraries' surrogates.

    The errors that it lists by model are against solves that are converged in time.
    """
    train_and_show("beyond_paper.toml", BEYOND_PAPER, folder)
    comparison = ErrorAgainstTime(folder)
    comparison.add_solver("solver, BDF2", comparison.problem.grid)
    comparison.add_solver("solver, even Euler steps", TimeGrid(1.0, 100))
    comparison.add_file("shrunk ROMs", "rom.npz")
    comparison.add_emulator()

    # Each further training replaces rom.npz.
    for error in ("[5e-3, 1.1e-3]", "[2e-2, 4.4e-3]"):
        train_and_show(f"error {error}", BEYOND_PAPER, folder, "online.emulator=false", f"online.error={error}")
        comparison.add_file("shrunk ROMs", "rom.npz")
    train_and_show("unshrunk", without_online("beyond_paper.toml", folder), folder)
    comparison.add_file("large ROM", "rom.npz")
    comparison.add_rivals()

    comparison.draw().savefig(IMAGES / "error_against_time.png", dpi=110)


def hundredth(folder: Path) -> None:
    """Train hundredth.toml with the paper's mesh and steps, and time its ROM and its emulator.

    With the file's own mesh and steps, two workers need more than 24 GB between them.
    """
    settings = ["mesh.nodes=3988", "mesh.degree=1", "time.scheme=euler", "time.grading=1"]
    summary = train_and_show("hundredth.toml", WORKFLOWS / "hundredth.toml", folder, *settings)
    print(f"  {summary['online']}")
    for name in ("rom.npz", "emulator.npz"):
        time_model(folder / name, full_order_model_of(folder))


def seven(folder: Path) -> None:
    """Let three more parameters vary, on a coarse mesh. Time an emulator with too few samples, and one with enough."""
    settings = ["parameters.gamma=[0.05, 0.1]", "parameters.u_ext=[0, 0.5]", "parameters.u_init=[0.6, 1.2]"]
    settings += ["mesh.nodes=300", "mesh.degree=1", "time.scheme=euler", "time.grading=1"]
    settings += ["training.count=256", "online.error=[5e-3, 1e-3]"]
    for max_samples in (1024, 4096):
        label = f"at most {max_samples} samples"
        train_and_show(label, BEYOND_PAPER, folder, *settings, f"online.max_samples={max_samples}")
        time_model(folder / "emulator.npz", full_order_model_of(folder))
    time_model(folder / "rom.npz", full_order_model_of(folder))


def stability(folder: Path) -> None:
    """Count divergences of ROMs with few trajectories, no corners, and an EI 10 to 100 times looser than the POD."""
    warnings.simplefilter("ignore", osmoscale.OsmoscaleWarning)
    bdf2 = ["time.scheme=bdf2", "time.grading=3"]
    count_divergences(folder / "euler", range(20))
    count_divergences(folder / "bdf2", range(20), *bdf2)
    count_divergences(folder / "bdf2, further seeds", range(20, 40), *bdf2)


def count_divergences(folder: Path, seeds: range, *settings: str) -> None:
    """Train a ROM for each seed, and print how many of its solves diverge, at the corners and at random parameters."""
    campaign = Campaign.from_config(read_config(None, ["mesh.nodes=1000", *settings]))
    box = campaign.problem.space.box
    total = 0
    with engine.Session(folder, engine.Cluster(workers=2)) as session:
        for seed in seeds:
            # The seed also cycles through the sizes and the tolerances, each with a period of its own.
            count = (6, 12, 18, 24)[seed % 4]
            pod_tolerance = (1e-5, 1e-4)[seed // 4 % 2]
            ei_tolerance = (100, 100, 30, 100, 10)[seed % 5] * pod_tolerance

            table = engine.sample(box, "sobol", count, seed=seed, corners=False)
            snapshots = engine.run_solver(session, OsmosisModel(campaign.problem), table)
            rom = reduce(session, campaign, snapshots, pod_tolerance, ei_tolerance)

            halves = np.split(engine.sample(box, "random", STABILITY_SOLVES, seed=seed), 2)
            diverged = sum(session.map(lambda rom, half: rom.solve(half).diverged.sum(), rom, halves))
            label = f"seed {seed}: {count} trajectories, POD {pod_tolerance:g}, EI {ei_tolerance:g}"
            print(f"{label}: {diverged} diverged", flush=True)
            total += diverged

    solves = len(seeds) * STABILITY_SOLVES
    print(f"{folder.name}: {total} of {solves} solves diverged, at the 16 corners and at random parameters")


if __name__ == "__main__":
    run_parts(sys.argv[1:], tenth, hundredth, seven, stability)
