"""Timing a full-order solve, and beside it a reduced one, for the speed-up."""

import statistics
import time

import numpy as np

from osmoscale.engine.internal import Broadcast
from osmoscale.training.osmosis import OsmosisModel
from osmoscale.training.validation.comparison import Subject

ENOUGH_SECONDS = 2.0  # after which a full-order solve is cut short. The reduced solves get half as long
MIN_STEPS = 5  # that a full-order solve takes in any case, after its first
MAX_REPEATS = 9  # of a reduced solve


def full_order_seconds(model: OsmosisModel, parameters: np.ndarray) -> float:
    """Return the seconds that a full-order solve takes, without building the solver.

    A long solve is cut short. Its remaining steps count as the later half of those taken did, which set nothing up.
    """
    states = model.solver()(parameters)
    stamps = [time.perf_counter()]  # at the start, and after each state
    for _state in states:
        stamps.append(time.perf_counter())
        steps_taken = len(stamps) - 2  # the initial state takes none
        if steps_taken > MIN_STEPS and stamps[-1] - stamps[0] > ENOUGH_SECONDS:
            break

    seconds_per_step = np.diff(stamps)[len(stamps) // 2 :].mean()
    steps_left = model.problem.grid.steps - steps_taken
    return float(stamps[-1] - stamps[0] + steps_left * seconds_per_step)


def both_seconds(broadcast: Broadcast, parameters: np.ndarray) -> tuple[float, float]:
    """Return the seconds of one reduced solve and of one full-order solve, in the same process and the same minute.

    `broadcast` holds the reduced model's `Subject`.
    """
    subject = broadcast.content
    reduced_seconds = _reduced_seconds(subject, parameters)
    return reduced_seconds, full_order_seconds(OsmosisModel(subject.model.problem), parameters)


def _reduced_seconds(subject: Subject, parameters: np.ndarray) -> float:
    """Return the median seconds of a few solves of a ROM or an emulator."""
    table = parameters[None]
    subject.model.solve(table)  # not timed, since the first solve also lays out the operators

    seconds: list[float] = []
    while len(seconds) < MAX_REPEATS and sum(seconds) < ENOUGH_SECONDS / 2:
        start = time.perf_counter()
        subject.model.solve(table, subject.conservative)
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds)
