"""What one worker measures for a plan: the solver on the campaign's mesh, and the machine's speed."""

import statistics
import time
from typing import NamedTuple

import numpy as np
import psutil

from osmoscale.engine.internal import peak_memory
from osmoscale.training.osmosis import OsmosisModel
from osmoscale.training.validation.timing import full_order_seconds

REFERENCE_SECONDS = 1.2e-3  # of `_arithmetic`, on the machine where the reduction's costs were measured


class Measured(NamedTuple):
    """Times in seconds. `slowness` is the machine's, at arithmetic like the reduction's."""

    set_up: float
    solve: float
    extension: float
    slowness: float
    ranks_bytes: int


def measure(model: OsmosisModel, _: None) -> Measured:
    start = time.perf_counter()
    solver = model.solver()
    built = time.perf_counter()
    solver.extend(np.sin(3 * model.problem.mesh.boundary.points / model.problem.length)[None])
    extended = time.perf_counter()
    solve = full_order_seconds(model, model.problem.space.middle)
    slowness = statistics.median(_arithmetic() for _ in range(200)) / REFERENCE_SECONDS
    ranks_bytes = sum(peak_memory(child.pid) for child in psutil.Process().children(recursive=True))
    return Measured(built - start, solve, extended - built, slowness, ranks_bytes)


def _arithmetic() -> float:
    values, basis = np.ones((1024, 128)), np.ones((1024, 48))
    start = time.perf_counter()
    for _ in range(2):
        np.abs(values * values - basis @ values[:48]).max()
    return time.perf_counter() - start
