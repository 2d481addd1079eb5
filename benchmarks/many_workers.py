"""48 real workers on a model whose solves sleep, under a soft limit of 128 open files. It needs about 7 GB.

Each worker gets 40 trajectories, as it would with 10⁴ on 256 workers. Like the osmotic cell, the model has three
fields and seven functions to interpolate.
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

SOLVE_SECONDS, EACH = 0.8, 40
STEPS, NODES = 20, 100


class Sleeper:
    parameter_names = ("speed", "width")
    fields: ClassVar = {name: {"time": STEPS, "node": NODES} for name in "uvw"}

    def solver(self) -> Callable[[np.ndarray], Iterator[dict[str, np.ndarray]]]:
        def solve(parameters: np.ndarray) -> Iterator[dict[str, np.ndarray]]:
            time.sleep(SOLVE_SECONDS)
            for t in np.linspace(0, 1, STEPS):
                u = np.exp(-(((np.linspace(0, 1, NODES) - parameters[0] * t) / parameters[1]) ** 2))
                yield {"u": u, "v": u**2, "w": t * u}

        return solve


def power(exponent: int, states: engine.States) -> np.ndarray:
    return states["u"] ** exponent


def main(workers: int) -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (128, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
    table = engine.sample([[0, 1], [0.1, 0.3]], "sobol", EACH * workers)
    with scratch() as folder, engine.Session(folder, engine.Cluster(workers=workers, memory_limit="2GB")) as session:
        marks = [time.process_time()]
        snapshots = engine.run_solver(session, Sleeper(), table)
        marks.append(time.process_time())
        pod_of_fields(session, snapshots, dict.fromkeys("uvw"), 1e-3)
        marks.append(time.process_time())
        engine.ei_greedy(session, snapshots, {f"c{n}": partial(power, n) for n in range(1, 8)}, 1e-3)
        marks.append(time.process_time())
        print(f"{session.workers} workers, {len(table)} trajectories")
    seconds, driver = session.seconds["snapshots"], 1e3 * np.diff(marks) / len(table)
    print(f"snapshots: {seconds:.1f} s, {SOLVE_SECONDS * EACH / seconds:.1%} efficient")
    print(f"driver and scheduler: {driver.sum():.2f} ms a trajectory (snapshots, POD, EI: {driver.round(2).tolist()})")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 48)
