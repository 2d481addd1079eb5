"""Measure the solver's own error, how well training estimates it, and what that estimate costs.

    python benchmarks/discretization.py [schemes] [estimates] [cost]

Name the parts to run, or none for all.
"""

import statistics
import sys
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from converged import Converged, corners_of, format_errors, solve_full_order
from harness import WORKFLOWS, run_parts, seconds_of
from threadpoolctl import threadpool_limits

from osmoscale import engine
from osmoscale.model.problem import Problem
from osmoscale.model.time_grid import BDF2, TimeGrid
from osmoscale.training.campaign import problem_of
from osmoscale.training.config import Config, read_config
from osmoscale.training.discretization.estimate import estimate_solver_error
from osmoscale.training.osmosis import OsmosisModel


class Cell(NamedTuple):
    """A cell on which the estimates are tested."""

    campaign_file: str
    steps: int
    vertices: dict[int, int]  # by the degree
    finest_mesh: list[str]  # the settings of the mesh that stands for the exact cell


CELLS = {
    "disk": Cell("paper.toml", 40, {1: 1000, 2: 300}, ["mesh.nodes=3000", "mesh.degree=2"]),
    "ball": Cell("ball.toml", 40, {1: 550, 2: 55}, ["mesh.nodes=550", "mesh.degree=2"]),
    "outline": Cell("real_cell.toml", 100, {1: 300, 2: 300}, ["mesh.nodes=8000", "mesh.degree=1"]),
}
SCHEMES = {"Euler": ["time.scheme=euler", "time.grading=1"], "BDF2": ["time.scheme=bdf2", "time.grading=3"]}
GRIDS = [
    TimeGrid(1.0, 100),  # the paper's, which the others' costs are relative to
    TimeGrid(1.0, 100, grading=3),
    TimeGrid(1.0, 100, BDF2),
    TimeGrid(1.0, 50, BDF2, 3),
    TimeGrid(1.0, 100, BDF2, 3),
]


def read_campaign(name: str, *settings: str) -> tuple[Config, Problem]:
    """Return the configuration of a shipped campaign file with those settings, and its problem."""
    config = read_config(WORKFLOWS / name, settings)
    problem, _ = problem_of(config, None)
    return config, problem


def schemes(folder: Path) -> None:
    """Print each time grid's errors and cost.

    The solves are on the paper's mesh, at the corners and the middle of its box, against 1,200 graded steps.
    """
    _, problem = read_campaign("paper.toml")
    table = np.vstack([corners_of(problem), problem.space.middle])
    with engine.Session(folder, engine.Cluster(workers=2)) as session:
        converged = Converged(session, problem, table, refinement=12)

    solver = OsmosisModel(problem).solver()
    with threadpool_limits(1):
        seconds = np.array([[seconds_of(list, solver(row, grid)) for grid in GRIDS] for row in table])
        relative_seconds = seconds / seconds[:, :1]
        for grid, ratios in zip(GRIDS, relative_seconds.T):
            errors = converged.errors(partial(solve_full_order, problem, grid=grid))
            print(
                f"{grid}: {format_errors(errors)}; "
                f"{np.median(ratios):.2f} times the first's cost, at most {ratios.max():.2f}"
            )


def _outputs(problem: Problem, parameters: np.ndarray, *, grid: TimeGrid) -> np.ndarray:
    """Solve on `grid`, and return volume and variance at the problem's own times: (times, 2)."""
    trajectory = solve_full_order(problem, parameters, grid)
    return trajectory.at(problem.grid.times, trajectory.moments)[:, 1:]


def outputs_at_corners(session: engine.Session, problem: Problem, grid: TimeGrid) -> np.ndarray:
    """Return `_outputs` at each corner of the box, (corners, times, 2)."""
    outputs = session.map(partial(_outputs, grid=grid), problem, corners_of(problem), costly=True)
    return np.array(list(outputs))


def estimate_over_error(estimate: dict[str, float], outputs: np.ndarray, truth: np.ndarray) -> str:
    """Divide the estimates for volume and variance by the true errors of `outputs`, and format the two ratios."""
    volume_error = np.abs(outputs[..., 0] / truth[..., 0] - 1).max()
    variance_error = np.abs(outputs[..., 1] - truth[..., 1]).max() / truth[..., 1].max()
    return f"{estimate['volume'] / volume_error:.2f}, {estimate['variance'] / variance_error:.2f}"


def estimates(folder: Path) -> None:
    """Print each estimate over the largest true error at all corners of the box.

    The truth is from six times the steps for the estimate in time, and from a much finer mesh for that in space.
    """
    with engine.Session(folder, engine.Cluster(workers=2)) as session:
        for (name, cell), scheme in product(CELLS.items(), SCHEMES):
            settings = [*SCHEMES[scheme], f"time.steps={cell.steps}"]
            _, finest = read_campaign(cell.campaign_file, *settings, *cell.finest_mesh)
            on_finest_mesh = outputs_at_corners(session, finest, finest.grid)

            for degree, vertices in cell.vertices.items():
                mesh = [f"mesh.nodes={vertices}", f"mesh.degree={degree}"]
                config, problem = read_campaign(cell.campaign_file, *settings, *mesh)
                estimate = estimate_solver_error(session, problem, config.mesh)
                outputs = outputs_at_corners(session, problem, problem.grid)
                fine_grid = replace(problem.grid, steps=6 * problem.grid.steps, scheme=BDF2, grading=3)
                with_fine_steps = outputs_at_corners(session, problem, fine_grid)

                in_time = estimate_over_error(estimate["time"], outputs, with_fine_steps)
                in_space = estimate_over_error(estimate["mesh"], outputs, on_finest_mesh)
                label = f"{name}, {scheme}, degree {degree}"
                print(f"{label}, in volume and variance: time {in_time}; mesh {in_space}", flush=True)


def _solve_seconds(problem: Problem, parameters: np.ndarray) -> float:
    """Time one full-order solve, without building the solver."""
    solver = OsmosisModel(problem).solver()
    return seconds_of(list, solver(parameters))


def cost(folder: Path) -> None:
    """Time the estimate for four shipped campaigns on one worker, also as a multiple of a solve at their corners."""
    with engine.Session(folder, engine.Cluster(workers=1)) as session:
        for name in ("paper.toml", "beyond_paper.toml", "ball.toml", "real_cell.toml"):
            config, problem = read_campaign(name)
            solve_seconds = statistics.mean(session.map(_solve_seconds, problem, corners_of(problem)[::3]))
            seconds = seconds_of(estimate_solver_error, session, problem, config.mesh)
            print(f"{name}: {seconds:.1f} s, or {seconds / solve_seconds:.1f} solves", flush=True)


if __name__ == "__main__":
    run_parts(sys.argv[1:], schemes, estimates, cost)
