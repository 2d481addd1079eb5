"""The time of a full-order solve, and beside it that of a reduced one."""

import statistics
import time

import numpy as np

from osmoscale.engine.internal import Broadcast
from osmoscale.training.osmosis import OsmosisModel

ENOUGH_SECONDS = 2.0
LEAST_STEPS = 5
REPEATS = 9


def full_order_seconds(model: OsmosisModel, parameters: np.ndarray) -> float:
    """A long solve is cut short. Its remaining steps count as the later ones did, which set nothing up."""
    states, stamps = model.solver()(parameters), [time.perf_counter()]
    for _state in states:
        stamps.append(time.perf_counter())
        if len(stamps) > LEAST_STEPS + 2 and stamps[-1] - stamps[0] > ENOUGH_SECONDS:
            break
    later = np.diff(stamps)[len(stamps) // 2 :]
    return float(stamps[-1] - stamps[0] + (model.problem.grid.steps + 2 - len(stamps)) * later.mean())


def both_seconds(subject: Broadcast, parameters: np.ndarray) -> tuple[float, float]:
    """Of one reduced solve and of one full-order solve, in the same process and the same minute."""
    model, seconds = subject.content.model, list[float]()
    model.solve(parameters[None])  # the first also lays out the operators
    while len(seconds) < REPEATS and sum(seconds) < ENOUGH_SECONDS / 2:
        start = time.perf_counter()
        model.solve(parameters[None], subject.content.conservative)
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), full_order_seconds(OsmosisModel(model.problem), parameters)
