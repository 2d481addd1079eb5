"""The solver's own error, and how well training estimates it. Name the parts to run, or none for all."""

import statistics
import sys
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from converged import Converged, corners_of, listed, solved
from harness import ROOT, run_parts, timed
from threadpoolctl import threadpool_limits

from osmoscale import engine
from osmoscale.model.problem import Problem
from osmoscale.model.time_grid import BDF2, TimeGrid
from osmoscale.training.campaign import problem_of
from osmoscale.training.config import Config, read_config
from osmoscale.training.discretization.estimate import estimate_solver_error
from osmoscale.training.osmosis import OsmosisModel

GRIDS = [
    TimeGrid(1.0, 100),
    TimeGrid(1.0, 100, grading=3),
    TimeGrid(1.0, 100, BDF2),
    TimeGrid(1.0, 50, BDF2, 3),
    TimeGrid(1.0, 100, BDF2, 3),
]
SCHEMES = {"Euler": ["time.scheme=euler", "time.grading=1"], "BDF2": ["time.scheme=bdf2", "time.grading=3"]}
# The campaign file, the vertices for degree 1 and 2, and the mesh that stands for the exact cell.
CELLS = {
    "disk": ("paper.toml", (1000, 300), ["mesh.nodes=3000", "mesh.degree=2"]),
    "ball": ("ball.toml", (550, 55), ["mesh.nodes=550", "mesh.degree=2"]),
    "outline": ("real_cell.toml", (300, 300), ["mesh.nodes=8000", "mesh.degree=1"]),
}


def campaign(name: str, *settings: str) -> tuple[Config, Problem]:
    config = read_config(ROOT / "workflows" / name, settings)
    return config, problem_of(config, None)[0]


def schemes(folder: Path) -> None:
    """On the paper's mesh, at the corners and the middle of its box, against 1,200 graded steps."""
    _, problem = campaign("paper.toml")
    table = np.vstack([corners_of(problem), problem.space.middle])
    with engine.Session(folder, engine.Cluster(workers=2)) as session:
        converged = Converged(session, problem, table, times=12)

    solver = OsmosisModel(problem).solver()
    with threadpool_limits(1):
        seconds = np.array([[timed(list, solver(row, grid))[0] for grid in GRIDS] for row in table])
        for grid, ratios in zip(GRIDS, (seconds / seconds[:, :1]).T):
            errors = converged.errors(partial(solved, problem, grid=grid))
            print(
                f"{grid}: {listed(errors)}; {np.median(ratios):.2f} times the first's cost, at most {ratios.max():.2f}"
            )


def _outputs(problem: Problem, job: tuple[np.ndarray, int]) -> np.ndarray:
    """Volume and variance at the problem's times, (steps + 1, 2): by its own steps, or by so many `times` as many."""
    parameters, times = job
    grid = replace(problem.grid, steps=times * problem.grid.steps, scheme=BDF2, grading=3) if times else problem.grid
    found = solved(problem, parameters, grid)
    return found.at(problem.grid.times, found.moments)[:, 1:]


def estimates(folder: Path) -> None:
    """Each estimate over the largest true error at all corners of the box."""
    with engine.Session(folder, engine.Cluster(workers=2)) as session:

        def outputs(problem: Problem, times: int = 0) -> np.ndarray:
            jobs = [(corner, times) for corner in corners_of(problem)]
            return np.array(list(session.map(_outputs, problem, jobs, costly=True)))

        for (cell, (name, sizes, finest)), (scheme, settings) in product(CELLS.items(), SCHEMES.items()):
            settings = [*settings, "time.steps=100" if cell == "outline" else "time.steps=40"]
            in_space = outputs(campaign(name, *settings, *finest)[1])
            for degree, nodes in enumerate(sizes, 1):
                config, problem = campaign(name, *settings, f"mesh.nodes={nodes}", f"mesh.degree={degree}")
                found, ours, ratios = estimate_solver_error(session, problem, config.mesh), outputs(problem), []
                for part, true in (("time", outputs(problem, times=6)), ("mesh", in_space)):
                    volume = np.abs(ours[..., 0] / true[..., 0] - 1).max()
                    variance = np.abs(ours[..., 1] - true[..., 1]).max() / true[..., 1].max()
                    ratios.append(
                        f"{part} {found[part]['volume'] / volume:.2f}, {found[part]['variance'] / variance:.2f}"
                    )
                print(f"{cell}, {scheme}, degree {degree}, in volume and variance: {'; '.join(ratios)}", flush=True)


def _solve_seconds(problem: Problem, parameters: np.ndarray) -> float:
    solver = OsmosisModel(problem).solver()
    return timed(list, solver(parameters))[0]


def cost(folder: Path) -> None:
    """Of the estimate for each shipped campaign, in solves at its corners, on one worker."""
    with engine.Session(folder, engine.Cluster(workers=1)) as session:
        for name in ("paper.toml", "beyond_paper.toml", "ball.toml", "real_cell.toml"):
            config, problem = campaign(name)
            solve = statistics.mean(session.map(_solve_seconds, problem, corners_of(problem)[::3]))
            seconds, _ = timed(estimate_solver_error, session, problem, config.mesh)
            print(f"{name}: {seconds:.1f} s, or {seconds / solve:.1f} solves", flush=True)


if __name__ == "__main__":
    run_parts(sys.argv[1:], schemes, estimates, cost)
