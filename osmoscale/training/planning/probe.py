"""What one worker measures for a plan: the solver on the campaign's mesh, and the machine's speed."""

import statistics
import time
from typing import NamedTuple

import numpy as np
import psutil

from osmoscale.engine.internal import peak_memory
from osmoscale.training.osmosis import OsmosisModel
from osmoscale.training.validation.timing import full_order_seconds

REFERENCE_SECONDS = 1.2e-3  # of `_time_arithmetic`, on the machine where the reduction's costs were measured
REPEATS = 200  # of `_time_arithmetic`, whose median counts


class Measured(NamedTuple):
    """The speed of the solver and of the machine.

    Attributes:
        set_up: The seconds that it takes to build the solver.
        solve: The seconds of one trajectory.
        extension: The seconds that it takes to extend one field from the membrane into the cell.
        slowness: This machine's time over the reference machine's, for arithmetic like the reduction's.
        ranks_bytes: The peak memory of the worker's child processes together: its ranks, if it has any.
    """

    set_up: float
    solve: float
    extension: float
    slowness: float
    ranks_bytes: int


def measure(model: OsmosisModel, _: None) -> Measured:
    """Time the solver in the middle of the box, and the machine. It runs on a worker that has no solver yet."""
    problem = model.problem
    start = time.perf_counter()
    solver = model.solver()
    built = time.perf_counter()
    solver.extend(np.sin(3 * problem.mesh.boundary.points / problem.length)[None])  # any smooth field will do
    extended = time.perf_counter()

    solve = full_order_seconds(model, problem.space.middle)
    slowness = statistics.median(_time_arithmetic() for _ in range(REPEATS)) / REFERENCE_SECONDS
    ranks_bytes = sum(peak_memory(child.pid) for child in psutil.Process().children(recursive=True))
    return Measured(
        set_up=built - start, solve=solve, extension=extended - built, slowness=slowness, ranks_bytes=ranks_bytes
    )


def _time_arithmetic() -> float:
    """Return the seconds of a little work like an EI's check: a coefficient, less its interpolant, in the sup norm."""
    values = np.ones((1024, 128))
    basis = np.ones((1024, 48))
    start = time.perf_counter()
    for _ in range(2):
        np.abs(values * values - basis @ values[:48]).max()
    return time.perf_counter() - start
