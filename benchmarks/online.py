"""Shrunk ROMs and emulators: error against time. Name the parts to run, or none for all.

`tenth` also draws docs/images/error_against_time.png.
"""

import statistics
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import rivals
import xarray
from converged import Converged, Solved, corners_of, listed, solved, solved_by
from harness import ROOT, median_seconds, run_parts, show, timed, train, without_online
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import osmoscale
from osmoscale import engine
from osmoscale.model.round_meshes import round_mesh
from osmoscale.model.time_grid import TimeGrid
from osmoscale.online.storage import load, load_stepping
from osmoscale.training.campaign import Campaign
from osmoscale.training.config import read_config
from osmoscale.training.osmosis import OsmosisModel
from osmoscale.training.reduction.assembly import reduce
from osmoscale.training.validation.timing import full_order_seconds

Point = tuple[float, float, float]  # seconds, and the errors in u and Ψ
CONVERGED = 40  # of the unseen parameters


def flags(name: str) -> tuple[str, ...]:
    return str(ROOT / "workflows" / name), "--workers", "2"


def solver_of(folder: Path) -> Callable[[], float]:
    model = OsmosisModel(load_stepping(folder).problem)
    return lambda: full_order_seconds(model, model.problem.space.box.mean(axis=1))


@threadpool_limits.wrap(1)
def speed(path: Path, solver: Callable[[], float]) -> tuple[float, float]:
    """Five rounds, each with a full-order solve. Returns the seconds of that and of one solve."""
    model = osmoscale.load_rom(path)
    is_rom = bool(model.interpolation_points)
    table = engine.sample(list(model.parameter_ranges.values()), "random", 128 if is_rom else 2500, corners=False)
    point, rounds = dict(zip(model.parameter_names, table[0])), []
    for _ in range(5):
        one = median_seconds(lambda: model.solve(**point), 5 if is_rom else 201)
        rounds.append([solver(), one, timed(model.solve_many, table, allow_diverged=True)[0] / len(table)])
    full, one, each = np.median(rounds, axis=0)
    ratios = [statistics.median(row[0] / row[column] for row in rounds) for column in (1, 2)]
    print(
        f"  {path.name}, {path.stat().st_size / 1e6:.1f} MB: one solve {1e3 * one:.3g} ms, {ratios[0]:.1f} times the "
        f"solver's {full:.3f} s; each of many {1e3 * each:.3g} ms, {ratios[1]:.1f} times",
        flush=True,
    )
    return full, one


def trained(label: str, folder: Path, *settings: str, name: str) -> dict[str, Any]:
    summary = train(folder, *settings, flags=flags(name))
    show(label, summary)
    online = summary["seconds"].get("shrinking", 0) + summary["seconds"].get("emulating", 0)
    print(f"  shrinking and emulating over the rest: {online / (summary['wall'] - online):.2f}")
    if emulator := summary.get("emulator"):
        print(f"  emulator: {emulator['samples']} samples, {'' if emulator['reached'] else 'not '}within its error")
    return summary


def tenth(folder: Path) -> None:
    """The errors that it lists by model are against solves that are converged in time."""
    trained("beyond_paper.toml", folder, name="beyond_paper.toml")
    problem, solver = load_stepping(folder).problem, solver_of(folder)
    unseen = xarray.open_zarr(folder / "validation.zarr").parameters.values[:CONVERGED]
    with engine.Session(folder / "converged", engine.Cluster(workers=2)) as session:
        inside, corners = Converged(session, problem, unseen), Converged(session, problem, corners_of(problem))
        finer = replace(problem, mesh=round_mesh(2, 4 * problem.mesh.vertex_count).quadratic())
        equations = Converged(session, finer, corners.table, times=4, with_fields=False)
    points: dict[str, list[Point]] = {}

    def add(label: str, seconds: float, solve: Callable[[np.ndarray], Solved]) -> None:
        errors = inside.errors(solve)
        points.setdefault(label, []).append((seconds, errors["u"], errors["Ψ"]))
        print(f"{label}, {1e3 * seconds:.3g} ms: {listed(errors)}; at the corners {listed(corners.errors(solve))}")

    def add_file(label: str, name: str) -> None:
        model = osmoscale.load_rom(folder / name)
        add(label, speed(folder / name, solver)[1], partial(solved_by, model, problem.grid))
        whole = equations.errors(partial(solved_by, model, problem.grid))
        print(f"  with the mesh's error, at the corners: {listed(whole)}", flush=True)

    with threadpool_limits(1):
        for label, grid in (("solver, BDF2", problem.grid), ("solver, even Euler steps", TimeGrid(1.0, 100))):
            seconds = median_seconds(lambda g=grid: list(OsmosisModel(problem).solver()(unseen[0], g)), 5)
            add(label, seconds, partial(solved, problem, grid=grid))
    add_file("shrunk ROMs", "rom.npz")
    add_file("emulator, outputs", "emulator.npz")

    # The others give all reduced coordinates, so the emulator is timed with those too.
    emulator = load(folder / "emulator.npz")
    with threadpool_limits(1):
        seconds = median_seconds(lambda: emulator.solve(unseen[:1]).built(), 101)
    points["emulator, coordinates"] = [(seconds, *points["emulator, outputs"][0][1:])]

    for error in ("[5e-3, 1.1e-3]", "[2e-2, 4.4e-3]"):
        trained(f"error {error}", folder, "online.emulator=false", f"online.error={error}", name="beyond_paper.toml")
        add_file("shrunk ROMs", "rom.npz")
    trained("unshrunk", folder, name=str(without_online("beyond_paper.toml", folder)))
    add_file("large ROM", "rom.npz")

    large = load_stepping(folder)
    training, test = (rivals.Projected.of(large, folder / f"{name}.zarr") for name in ("snapshots", "validation"))
    with threadpool_limits(1):
        for label, surrogate in rivals.surrogates(training, test).items():
            print("{}, against the solver: u {:.2e}, Ψ {:.2e}".format(label, *test.errors(surrogate)))
            seconds = median_seconds(partial(surrogate, test.points[0]), 101)
            add(label, seconds, partial(rivals.solved_by, large, surrogate))
    draw(points).savefig(ROOT / "docs" / "images" / "error_against_time.png", dpi=110)


def draw(points: dict[str, list[Point]]) -> Figure:
    figure = Figure(figsize=(9.6, 3.8), layout="constrained")
    for column, (axes, name) in enumerate(zip(figure.subplots(1, 2), ("u", "Ψ")), 1):
        for (label, each), marker in zip(points.items(), "DXo*Ps^v"):
            axes.loglog(1e3 * np.array(each)[:, 0], np.array(each)[:, column], marker + "-", label=label, markersize=8)
        axes.set(xlabel="time of one solve (ms)", ylabel=f"H¹ error in {name}, against a converged solve")
        axes.grid(alpha=0.25)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def hundredth(folder: Path) -> None:
    print(f"  {trained('hundredth.toml', folder, name='hundredth.toml')['online']}")
    for name in ("rom.npz", "emulator.npz"):
        speed(folder / name, solver_of(folder))


def seven(folder: Path) -> None:
    """Three more parameters vary, on a coarse mesh."""
    settings = ["parameters.gamma=[0.05, 0.1]", "parameters.u_ext=[0, 0.5]", "parameters.u_init=[0.6, 1.2]"]
    settings += ["mesh.nodes=300", "mesh.degree=1", "time.scheme=euler", "time.grading=1"]
    settings += ["training.count=256", "online.error=[5e-3, 1e-3]"]
    for most in (1024, 4096):
        trained(f"at most {most} samples", folder, *settings, f"online.max_samples={most}", name="beyond_paper.toml")
        speed(folder / "emulator.npz", solver_of(folder))
    speed(folder / "rom.npz", solver_of(folder))


def stability(folder: Path) -> None:
    """Few trajectories, no corners, and an EI that is 10 to 100 times looser than the POD."""
    warnings.simplefilter("ignore", osmoscale.OsmoscaleWarning)
    count_divergences(folder / "euler", range(20))
    for name, seeds in (("bdf2", range(20)), ("bdf2, further seeds", range(20, 40))):
        count_divergences(folder / name, seeds, "time.scheme=bdf2", "time.grading=3")


def count_divergences(folder: Path, seeds: range, *settings: str) -> None:
    campaign, diverged = Campaign.from_config(read_config(None, ["mesh.nodes=1000", *settings])), 0
    box = campaign.problem.space.box
    with engine.Session(folder, engine.Cluster(workers=2)) as session:
        for seed in seeds:
            count, pod, ratio = 6 + 6 * (seed % 4), (1e-5, 1e-4)[seed // 4 % 2], (100, 100, 30, 100, 10)[seed % 5]
            table = engine.sample(box, "sobol", count, seed=seed, corners=False)
            snapshots = engine.run_solver(session, OsmosisModel(campaign.problem), table)
            rom = reduce(session, campaign, snapshots, pod, ratio * pod)
            parts = np.split(engine.sample(box, "random", 120, seed=seed), 2)
            failed = sum(session.map(lambda rom, part: rom.solve(part).diverged.sum(), rom, parts))
            print(f"seed {seed}: {count} trajectories, POD {pod:g}, EI {ratio * pod:g}: {failed} diverged", flush=True)
            diverged += failed
    print(
        f"{folder.name}: {diverged} of {len(seeds) * 120} solves diverged, at the 16 corners and at random parameters"
    )


if __name__ == "__main__":
    run_parts(sys.argv[1:], tenth, hundredth, seven, stability)
