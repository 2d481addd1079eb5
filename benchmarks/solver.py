"""One trajectory on one core, against the same forms with a new LU each step; and the ball as its mesh grows."""

import multiprocessing
import statistics

import numpy as np
from harness import ROOT, timed
from threadpoolctl import threadpool_limits

from osmoscale.engine.execution.task import peak_memory
from osmoscale.fom.linear import FormSolver
from osmoscale.fom.solver import Solver
from osmoscale.training.campaign import Campaign
from osmoscale.training.config import read_config


def last_state(solver: Solver, parameters: np.ndarray) -> np.ndarray:
    for state in solver(parameters):
        u = state["concentration"]
    return u


def disk() -> None:
    campaign = Campaign.from_config(read_config(None))
    ours, plain = Solver(campaign.problem), Solver(campaign.problem)
    plain.concentration.solver = FormSolver("concentration", plain.concentration.form, "preonly", "lu")
    runs = [[timed(last_state, solver, row) for solver in (ours, plain)] for row in campaign.table[::8]]
    seconds = [statistics.median(run[which][0] for run in runs) for which in (0, 1)]
    difference = max(np.abs(a - b).max() for (_, a), (_, b) in runs)
    print(f"disk: {seconds[0]:.3f} s; a new LU each step {seconds[1]:.3f} s, {seconds[1] / seconds[0]:.2f} times that")
    print(f"  the two differ by {difference:.1e}")


@threadpool_limits.wrap(1)
def ball(nodes: int) -> None:
    settings = [f"mesh.nodes={nodes}", "mesh.degree=1", "time.steps=100", "time.scheme=euler", "time.grading=1"]
    problem = Campaign.from_config(read_config(ROOT / "workflows" / "ball.toml", settings)).problem
    setup, solver = timed(Solver, problem)
    seconds, _ = timed(last_state, solver, problem.space.box.mean(axis=1))
    count = len(problem.mesh.points)
    print(f"ball, {count} nodes: {seconds:.1f} s, {1e3 * seconds / count:.2f} ms a node")
    print(f"  set-up {setup:.1f} s; peak {peak_memory() / 1e6:.0f} MB", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        disk()
    for nodes in (2900, 29_000, 101_000):  # the last takes the multigrid path
        process = multiprocessing.get_context("spawn").Process(target=ball, args=(nodes,))  # for a peak of its own
        process.start()
        process.join()
