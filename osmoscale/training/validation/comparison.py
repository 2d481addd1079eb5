"""A ROM or an emulator against stored full-order trajectories, on the workers."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from osmoscale import engine
from osmoscale.engine.internal import Broadcast, Trajectory, selection_of
from osmoscale.model.quadrature import Quadrature
from osmoscale.online.reduced import Rom
from osmoscale.online.solution import Solution
from osmoscale.online.stepping import Trajectories
from osmoscale.online.storage import Model

BATCH, BATCH_BYTES, LEAST_BATCHES = 25, 2**26, 4
EVEN = 1e-6  # a relative spread of the concentration below which its variance counts as none


class Comparison(NamedTuple):
    """Per trajectory. Errors are infinite where the ROM diverged."""

    parameters: np.ndarray  # (n, varying)
    rows: np.ndarray  # (n,) in the store
    errors: np.ndarray  # (n, 2, steps + 1): relative in H¹, for u and Ψ
    gaps: np.ndarray  # (n, 2), of the error indicator; NaN for an emulator
    mass_drift: np.ndarray  # (n,), integrated from the reconstructed fields
    volume_errors: np.ndarray  # (n,), relative
    variance_errors: np.ndarray  # (n,), absolute
    variances: np.ndarray  # (n,), the solver's largest

    @classmethod
    def joined(cls, parts: Iterable["Comparison"]) -> "Comparison":
        return cls._make(map(np.concatenate, zip(*parts)))


@dataclass(frozen=True, eq=False)
class Subject:
    """The model under test, as a worker keeps it from one map to the next."""

    model: Model
    conservative: bool = True

    @cached_property
    def rule(self) -> Quadrature:
        return Quadrature(self.model.problem.mesh)

    @cached_property
    def product(self) -> Any:
        return self.rule.h1_product(self.model.problem.length)

    def solve(self, table: np.ndarray) -> Trajectories:
        solved = self.model.solve(table, self.conservative)
        return solved if isinstance(solved, Trajectories) else solved.built()


def compare(session: engine.Session, subject: Broadcast, snapshots: engine.Snapshots) -> Comparison:
    """`subject` holds a `Subject`."""
    found = Comparison.joined(_map(session, _compare, subject, snapshots, np.arange(len(snapshots)), "comparing"))
    # Filled in here, since a task that returns NaN is run twice.
    return found if found.gaps.size else found._replace(gaps=np.full((len(found.rows), 2), np.nan))


def largest_errors(
    session: engine.Session, rom: Callable[[], Rom], snapshots: engine.Snapshots, indices: np.ndarray
) -> np.ndarray:
    """Over time, for those trajectories: (n, 2). The workers call `rom`, so it need not pass through the scheduler."""
    return np.vstack([np.empty((0, 2)), *_map(session, _largest_errors, rom, snapshots, indices, "measuring errors")])


def _map(
    session: engine.Session,
    function: Callable[..., Any],
    model: Any,
    snapshots: engine.Snapshots,
    indices: np.ndarray,
    label: str,
) -> list[Any]:
    """Over batches of trajectories, since the ROM solves a batch several times faster than its rows.

    The batches decide the round-off, so they do not depend on the workers.
    """
    layout = selection_of(snapshots).store
    size = max(1, min(BATCH, BATCH_BYTES // (layout.steps * layout.step_bytes), ceil(len(indices) / LEAST_BATCHES)))
    batches = [indices[start : start + size] for start in range(0, len(indices), size)]
    return list(session.map(function, (model, snapshots), batches, label))


def _compare(context: tuple[Broadcast, engine.Snapshots], indices: np.ndarray) -> Comparison:
    subject, snapshots = context[0].content, context[1]
    model, table = subject.model, snapshots.parameters[indices]
    solved = subject.solve(table)
    gaps = model.gaps(table, solved) if isinstance(model, Rom) else np.empty((len(table), 0))
    errors, outputs = [], []
    for row, index in enumerate(indices):
        trajectory = selection_of(snapshots).trajectory(index)
        errors.append(_errors(subject, trajectory, solved.rows(row)))
        outputs.append(_output_errors(subject, trajectory, Solution(model, table[row], solved.rows(row))))
    return Comparison(table, np.array(snapshots.rows)[indices], np.array(errors), gaps, *np.transpose(outputs))


def _largest_errors(context: tuple[Callable[[], Rom], engine.Snapshots], indices: np.ndarray) -> np.ndarray:
    subject, snapshots = Subject(context[0]()), context[1]
    solved = subject.solve(snapshots.parameters[indices])
    trajectories = map(selection_of(snapshots).trajectory, indices)
    errors = [_errors(subject, trajectory, solved.rows(row)) for row, trajectory in enumerate(trajectories)]
    return np.max(errors, axis=2)


def _errors(subject: Subject, trajectory: Trajectory, solved: Trajectories) -> np.ndarray:
    """(2, steps + 1)."""
    operators, points = subject.model.operators, subject.model.problem.centred_points
    errors = np.empty((2, len(solved.mass)))

    def squares(fields: np.ndarray) -> np.ndarray:
        weighted = (subject.product @ fields.reshape(len(points), -1)).reshape(fields.shape)
        return np.abs(np.einsum("it,it->t", fields, weighted))

    for error, (name, shift) in zip(errors, [("concentration", 0), ("displacement", points.reshape(-1, 1))]):
        for states in trajectory.blocks():
            fields = np.ascontiguousarray(states[name].reshape(len(states.steps), -1).T)
            modes = getattr(operators, f"{name}_modes").reshape(-1, len(fields))
            difference = fields - modes.T @ getattr(solved, name)[states.steps].T
            error[states.steps] = np.sqrt(squares(difference) / np.maximum(squares(fields + shift), 1e-300))
    return np.nan_to_num(errors, nan=np.inf, posinf=np.inf)


def _output_errors(subject: Subject, trajectory: Trajectory, solution: Solution) -> list[float]:
    """The last four entries of a `Comparison`."""
    reduced, full = [], []
    states, width = len(solution.times), max(1, 2**17 // subject.rule.sites)
    for steps in np.split(np.arange(states), range(width, states, width)):
        reduced.append(subject.rule.moments(solution.concentration(steps), solution.displacement(steps)))
        full.append(
            subject.rule.moments(trajectory.read("concentration", steps), trajectory.read("displacement", steps))
        )
    masses, (mass, volume, variance) = np.hstack(reduced)[0], np.hstack(full)
    errors = [
        np.abs(masses - masses[0]).max() / max(abs(masses[0]), 1e-300),
        np.abs(solution.volume / volume - 1).max(),
        np.abs(solution.variance - variance).max(),
    ]
    return [*([np.inf] * 3 if solution.diverged else errors), variance_scale(mass, volume, variance)]


def variance_scale(mass: np.ndarray, volume: np.ndarray, variance: np.ndarray) -> float:
    """What errors in the variance are relative to."""
    return max(variance.max(), (EVEN * np.abs(mass / volume).max()) ** 2, 1e-300)
