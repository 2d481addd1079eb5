"""Comparing a ROM or an emulator with stored full-order trajectories, on the workers."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from math import ceil
from typing import NamedTuple

import numpy as np
from scipy import sparse

from osmoscale import engine
from osmoscale.engine.internal import Broadcast, Trajectory, selection_of
from osmoscale.model.quadrature import Quadrature
from osmoscale.online.rom import Rom
from osmoscale.online.solution import Solution
from osmoscale.online.stepping import Trajectories
from osmoscale.online.storage import Model

MAX_BATCH = 25  # trajectories in one task
MAX_BATCH_BYTES = 2**26  # of their snapshots
MIN_BATCHES = 4  # so that even a few trajectories are shared among workers
MAX_SITE_STEPS = 2**17  # sites × steps that are integrated at once
WELL_MIXED = 1e-6  # a relative spread of the concentration below which its variance counts as none


class Comparison(NamedTuple):
    """A model's errors on each of n trajectories. They are infinite where it diverged.

    The names of the fields are the keys of `validation.npz`.
    """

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
        """Return one comparison with the trajectories of all `parts`."""
        by_field = zip(*parts)
        return cls._make(np.concatenate(arrays) for arrays in by_field)


@dataclass(frozen=True, eq=False)
class Subject:
    """The model under test, with what a worker builds for measuring it and keeps from one map to the next."""

    model: Model
    conservative: bool = True  # whether it is solved with its exact mass row

    @cached_property
    def rule(self) -> Quadrature:
        """The quadrature on the whole reference mesh."""
        return Quadrature(self.model.problem.mesh)

    @cached_property
    def h1_product(self) -> sparse.csr_array:
        """The matrix of the H¹ product of scalar fields, (nodes, nodes)."""
        return self.rule.h1_product(self.model.problem.length)

    def solve(self, table: np.ndarray) -> Trajectories:
        """Solve the model for each row of `table`, with the coordinates of all steps, also for an emulator."""
        solved = self.model.solve(table, self.conservative)
        return solved if isinstance(solved, Trajectories) else solved.as_trajectories()

    def squared_norms(self, fields: np.ndarray) -> np.ndarray:
        """Return the squared H¹ norm of each column of `fields` (nodes × components, steps): (steps,)."""
        nodes = self.h1_product.shape[0]
        weighted = (self.h1_product @ fields.reshape(nodes, -1)).reshape(fields.shape)
        return np.abs(np.einsum("it,it->t", fields, weighted))


class _ComparisonContext(NamedTuple):
    """A model, and the trajectories that it is compared with."""

    subject: Broadcast  # of a `Subject`
    snapshots: engine.Snapshots


def compare(session: engine.Session, subject: Broadcast, snapshots: engine.Snapshots) -> Comparison:
    """Measure all errors of a model on all of the `snapshots`. `subject` is a broadcast of its `Subject`."""
    batches = _batches(snapshots, np.arange(len(snapshots)))
    parts = list(session.map(_compare_batch, _ComparisonContext(subject, snapshots), batches, "comparing"))
    comparison = Comparison.joined(parts)
    if comparison.gaps.size:
        return comparison
    # An emulator has no error indicator. Its NaNs are filled in here, since a task that returns NaN is run twice.
    return comparison._replace(gaps=np.full((len(comparison.rows), 2), np.nan))


class _ErrorContext(NamedTuple):
    """A function that gives a ROM, and the trajectories that it is compared with."""

    get_rom: Callable[[], Rom]
    snapshots: engine.Snapshots


def largest_errors(
    session: engine.Session, get_rom: Callable[[], Rom], snapshots: engine.Snapshots, indices: np.ndarray
) -> np.ndarray:
    """Return a ROM's largest errors over time, in u and Ψ, on the trajectories with these `indices`: (n, 2).

    The workers call `get_rom`, so the ROM need not pass through the scheduler.
    """
    batches = _batches(snapshots, indices)
    parts = list(session.map(_largest_errors, _ErrorContext(get_rom, snapshots), batches, "measuring errors"))
    return np.vstack(parts) if parts else np.empty((0, 2))


def variance_scale(mass: np.ndarray, volume: np.ndarray, variance: np.ndarray) -> float:
    """Return what errors in the variance are relative to: its largest value, or a floor if the cell is well mixed."""
    largest_mean = np.abs(mass / volume).max()
    return max(variance.max(), (WELL_MIXED * largest_mean) ** 2, 1e-300)


def _batches(snapshots: engine.Snapshots, indices: np.ndarray) -> list[np.ndarray]:
    """Cut the `indices` of trajectories into batches, since a ROM solves a batch several times faster than its rows.

    The batches decide the round-off, so they do not depend on the workers.
    """
    store = selection_of(snapshots).store
    fitting_in_memory = MAX_BATCH_BYTES // (store.steps * store.step_bytes)
    size = max(1, min(MAX_BATCH, fitting_in_memory, ceil(len(indices) / MIN_BATCHES)))
    return [indices[start : start + size] for start in range(0, len(indices), size)]


def _compare_batch(context: _ComparisonContext, indices: np.ndarray) -> Comparison:
    """Return the comparison on one batch of trajectories. For an emulator, its `gaps` have no columns."""
    subject = context.subject.content
    snapshots = context.snapshots
    model = subject.model
    table = snapshots.parameters[indices]
    solved = subject.solve(table)
    gaps = model.gaps(table, solved) if isinstance(model, Rom) else np.empty((len(table), 0))

    field_errors = []
    output_errors = []
    for row, index in enumerate(indices):
        trajectory = selection_of(snapshots).trajectory(index)
        field_errors.append(_field_errors(subject, trajectory, solved.rows(row)))
        output_errors.append(_output_errors(subject, trajectory, Solution(model, table[row], solved.rows(row))))

    rows = np.array(snapshots.rows)[indices]
    mass_drift, volume_errors, variance_errors, variances = np.transpose(output_errors)
    return Comparison(table, rows, np.array(field_errors), gaps, mass_drift, volume_errors, variance_errors, variances)


def _largest_errors(context: _ErrorContext, indices: np.ndarray) -> np.ndarray:
    """Return the `largest_errors` on one batch of trajectories: (batch, 2)."""
    subject = Subject(context.get_rom())
    solved = subject.solve(context.snapshots.parameters[indices])
    selection = selection_of(context.snapshots)
    errors = [
        _field_errors(subject, selection.trajectory(index), solved.rows(row)) for row, index in enumerate(indices)
    ]
    return np.max(errors, axis=2)


def _field_errors(subject: Subject, trajectory: Trajectory, solved: Trajectories) -> np.ndarray:
    """Return the relative H¹ errors of one solve in u and in Ψ, (2, steps + 1). From a divergence on they are infinite.

    The store holds the displacement, but its error is relative to the transformation Ψ, less the cell's centroid.
    """
    operators = subject.model.operators
    identity = subject.model.problem.centred_points.reshape(-1, 1)
    errors = np.array(
        [
            _relative_errors(subject, trajectory, "concentration", operators.concentration_modes, solved.concentration),
            _relative_errors(
                subject, trajectory, "displacement", operators.displacement_modes, solved.displacement, identity
            ),
        ]
    )
    return np.nan_to_num(errors, nan=np.inf, posinf=np.inf)


def _relative_errors(
    subject: Subject,
    trajectory: Trajectory,
    field: str,
    modes: np.ndarray,
    coordinates: np.ndarray,
    offset: np.ndarray | float = 0,
) -> np.ndarray:
    """Return the H¹ error of `coordinates` (steps + 1, K) at each step, relative to the stored field plus `offset`."""
    errors = np.empty(len(coordinates))
    for states in trajectory.blocks():
        stored = np.ascontiguousarray(states[field].reshape(len(states.steps), -1).T)
        difference = stored - modes.reshape(-1, len(stored)).T @ coordinates[states.steps].T
        squared_errors = subject.squared_norms(difference)
        squared_norms = subject.squared_norms(stored + offset)
        errors[states.steps] = np.sqrt(squared_errors / np.maximum(squared_norms, 1e-300))
    return errors


class _OutputErrors(NamedTuple):
    """One trajectory's entries in the last four fields of a `Comparison`."""

    mass_drift: float
    volume_error: float
    variance_error: float
    variance_scale: float


def _output_errors(subject: Subject, trajectory: Trajectory, solution: Solution) -> _OutputErrors:
    """Return the largest errors of one solve in mass, volume and variance.

    The solution's mass is integrated from its fields on the mesh, so that the model's own account is not trusted.
    """
    rule = subject.rule
    state_count = len(solution.times)
    steps_at_once = max(1, MAX_SITE_STEPS // rule.sites)
    reduced_moments = []
    full_moments = []
    for start in range(0, state_count, steps_at_once):
        steps = np.arange(start, min(start + steps_at_once, state_count))
        reduced_moments.append(rule.moments(solution.concentration(steps), solution.displacement(steps)))
        full_moments.append(
            rule.moments(trajectory.read("concentration", steps), trajectory.read("displacement", steps))
        )
    reduced_mass, _, _ = np.hstack(reduced_moments)
    mass, volume, variance = np.hstack(full_moments)

    scale = variance_scale(mass, volume, variance)
    if solution.diverged:
        return _OutputErrors(np.inf, np.inf, np.inf, scale)
    return _OutputErrors(
        mass_drift=np.abs(reduced_mass - reduced_mass[0]).max() / max(abs(reduced_mass[0]), 1e-300),
        volume_error=np.abs(solution.volume / volume - 1).max(),
        variance_error=np.abs(solution.variance - variance).max(),
        variance_scale=scale,
    )
