"""Time the full-order solver on one core: the disk against a new LU each step, and the ball as its mesh grows.

    python benchmarks/solver.py

For the ball it also prints the time of the set-up and the peak of the memory.
"""

import multiprocessing
import statistics

import numpy as np
from harness import WORKFLOWS, seconds_of, timed
from threadpoolctl import threadpool_limits

from osmoscale.engine.execution.task import peak_memory
from osmoscale.fom.linear import FormSolver
from osmoscale.fom.solver import Solver
from osmoscale.training.campaign import Campaign
from osmoscale.training.config import read_config


def last_concentration(solver: Solver, parameters: np.ndarray) -> np.ndarray:
    """Solve one trajectory, and keep only its last concentration, (nodes,)."""
    for state in solver(parameters):
        u = state["concentration"]
    return u


def disk() -> None:
    """Solve every eighth row of the paper's grid, by turns with our solver and with a new LU for u in each step."""
    campaign = Campaign.from_config(read_config(None))
    ours = Solver(campaign.problem)
    plain = Solver(campaign.problem)
    system = plain.concentration
    system.solver = FormSolver("concentration", system.form, system.domain.partition, "preonly", "lu")

    our_times = []
    plain_times = []
    differences = []
    for row in campaign.table[::8]:
        our_seconds, our_u = timed(last_concentration, ours, row)
        plain_seconds, plain_u = timed(last_concentration, plain, row)
        our_times.append(our_seconds)
        plain_times.append(plain_seconds)
        differences.append(np.abs(our_u - plain_u).max())

    our_median = statistics.median(our_times)
    plain_median = statistics.median(plain_times)
    ratio = plain_median / our_median
    print(f"disk: {our_median:.3f} s; a new LU each step {plain_median:.3f} s, {ratio:.2f} times that")
    print(f"  the two differ by {max(differences):.1e}")


@threadpool_limits.wrap(1)
def ball(nodes: int) -> None:
    """Solve 100 even Euler steps in the middle of the ball's box, on about so many nodes."""
    settings = [f"mesh.nodes={nodes}", "mesh.degree=1", "time.steps=100", "time.scheme=euler", "time.grading=1"]
    problem = Campaign.from_config(read_config(WORKFLOWS / "ball.toml", settings)).problem
    setup_seconds, solver = timed(Solver, problem)
    seconds = seconds_of(last_concentration, solver, problem.space.box.mean(axis=1))

    count = len(problem.mesh.points)
    print(f"ball, {count} nodes: {seconds:.1f} s, {1e3 * seconds / count:.2f} ms a node")
    print(f"  set-up {setup_seconds:.1f} s; peak {peak_memory() / 1e6:.0f} MB", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        disk()
    for nodes in (2900, 29_000, 101_000):  # the last takes the multigrid path
        process = multiprocessing.get_context("spawn").Process(target=ball, args=(nodes,))  # for a peak of its own
        process.start()
        process.join()
