"""Measure how busy the driver keeps 48 real workers, and what that costs it, under a soft limit of 128 open files.

    python benchmarks/many_workers.py [WORKERS]

The model's solves sleep, so two cores are enough; it needs about 7 GB. Each worker gets 40 trajectories, as it would
with 10⁴ on 256 workers. Like the osmotic cell, the model has three fields and seven functions to interpolate.
"""

import resource
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import ClassVar

import numpy as np
from harness import scratch

from osmoscale import engine
from osmoscale.engine.pod import pod_of_fields

WORKERS = 48
OPEN_FILES = 128
TRAJECTORIES_PER_WORKER = 40
SOLVE_SECONDS = 0.8
STEPS = 20
NODES = 100
TOLERANCE = 1e-3


class Sleeper:
    """A travelling pulse, whose solves take time but next to no work."""

    parameter_names = ("speed", "width")
    fields: ClassVar = {name: {"time": STEPS, "node": NODES} for name in "uvw"}

    def solver(self) -> Callable[[np.ndarray], Iterator[dict[str, np.ndarray]]]:
        """Return a function that sleeps, and then yields each state."""

        def solve(parameters: np.ndarray) -> Iterator[dict[str, np.ndarray]]:
            speed, width = parameters
            time.sleep(SOLVE_SECONDS)
            x = np.linspace(0, 1, NODES)
            for t in np.linspace(0, 1, STEPS):
                u = np.exp(-(((x - speed * t) / width) ** 2))
                yield {"u": u, "v": u**2, "w": t * u}

        return solve


def power(exponent: int, states: engine.States) -> np.ndarray:
    """Return a power of u, (steps, nodes). It stands for one of the cell's coefficients."""
    return states["u"] ** exponent


def main(workers: int) -> None:
    """Run snapshots, POD and EI, and print the snapshots' efficiency and this process's processor time in each."""
    _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (OPEN_FILES, hard_limit))
    table = engine.sample([[0, 1], [0.1, 0.3]], "sobol", TRAJECTORIES_PER_WORKER * workers)
    functions = {f"c{exponent}": partial(power, exponent) for exponent in range(1, 8)}

    with scratch() as folder, engine.Session(folder, engine.Cluster(workers=workers, memory_limit="2GB")) as session:
        processor_times = [time.process_time()]
        snapshots = engine.run_solver(session, Sleeper(), table)
        processor_times.append(time.process_time())
        pod_of_fields(session, snapshots, dict.fromkeys("uvw"), TOLERANCE)
        processor_times.append(time.process_time())
        engine.ei_greedy(session, snapshots, functions, TOLERANCE)
        processor_times.append(time.process_time())
        print(f"{session.workers} workers, {len(table)} trajectories")

    seconds = session.seconds["snapshots"]
    print(f"snapshots: {seconds:.1f} s, {SOLVE_SECONDS * TRAJECTORIES_PER_WORKER / seconds:.1%} efficient")
    driver_ms = 1e3 * np.diff(processor_times) / len(table)
    by_stage = driver_ms.round(2).tolist()
    print(f"driver and scheduler: {driver_ms.sum():.2f} ms a trajectory (snapshots, POD, EI: {by_stage})")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else WORKERS)
