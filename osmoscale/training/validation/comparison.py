"""A ROM against stored full-order trajectories, on the workers."""

import time
from dataclasses import dataclass
from functools import cached_property
from math import ceil
from typing import Any

import numpy as np

from osmoscale import engine
from osmoscale.engine.snapshots import selection_of
from osmoscale.engine.storage.trajectory import Trajectory
from osmoscale.model.quadrature import Quadrature
from osmoscale.online.reduced import Rom
from osmoscale.online.solution import Solution
from osmoscale.online.stepping import Trajectories

BATCH = 25


@dataclass(frozen=True, eq=False)
class Comparison:
    """Per trajectory. Errors are relative in H¹, for u and Ψ, and infinite where the ROM diverged."""

    parameters: np.ndarray  # (n, varying)
    rows: np.ndarray  # (n,) in the store
    errors: np.ndarray  # (n, 2, steps + 1)
    gaps: np.ndarray  # (n, 2), of the error indicator
    mass_drift: np.ndarray  # (n,), integrated from the reconstructed fields
    rom_seconds: np.ndarray  # of some single solves
    full_order_seconds: np.ndarray


@dataclass(frozen=True, eq=False)
class _Context:
    rom: Rom
    snapshots: engine.Snapshots
    conservative: bool = True
    tolerances: tuple[tuple[float, float], ...] = ()

    @cached_property
    def rule(self) -> Quadrature:
        return Quadrature(self.rom.problem.mesh)

    @cached_property
    def product(self) -> Any:
        return self.rule.h1_product()


def compare(session: engine.Session, rom: Rom, snapshots: engine.Snapshots, *, conservative: bool = True) -> Comparison:
    parts = _map(session, _compare, _Context(rom, snapshots, conservative), "comparing with the ROM")
    errors, gaps, drift, seconds = map(np.concatenate, zip(*parts))
    return Comparison(snapshots.parameters, np.array(snapshots.rows), errors, gaps, drift, seconds, snapshots.seconds)


def truncation_errors(
    session: engine.Session,
    rom: Rom,
    snapshots: engine.Snapshots,
    tolerances: list[tuple[float, float]],
    first: int = 0,
) -> np.ndarray:
    """The largest errors over time of the ROM cut to each (POD, EI) tolerance: (n - first, tolerances, 2)."""
    context = _Context(rom, snapshots, tolerances=tuple(tolerances))
    parts = _map(session, _truncation_errors, context, "measuring errors", first)
    return np.concatenate([np.empty((0, len(tolerances), 2)), *parts])


def _map(session: engine.Session, function: Any, context: _Context, label: str, first: int = 0) -> list[Any]:
    """Over batches of trajectories, since the ROM solves a batch several times faster than its rows."""
    indices, workers = np.arange(first, len(context.snapshots)), max(1, session.workers)
    parts = np.array_split(indices, workers * ceil((len(indices) or 1) / (BATCH * workers)))
    batches = [part for part in parts if len(part)]
    return list(session.map(function, context, batches, label))


def _compare(context: _Context, indices: np.ndarray) -> tuple[Any, ...]:
    rom, table = context.rom, context.snapshots.parameters[indices]
    solutions = rom.solve(table, context.conservative)
    start = time.perf_counter()
    rom.solve(table[:1], context.conservative)
    seconds = time.perf_counter() - start
    errors = [_errors(context, index, [solutions.rows(row)])[0] for row, index in enumerate(indices)]
    drift = [_mass_drift(context, Solution(rom, solutions.rows(row))) for row in range(len(table))]
    return errors, rom.gaps(table, solutions), drift, [seconds]


def _truncation_errors(context: _Context, indices: np.ndarray) -> list[np.ndarray]:
    rom, table = context.rom, context.snapshots.parameters[indices]
    # One at a time, because each holds a copy of the operators while it solves.
    solutions = [rom.truncated(*pair).solve(table) for pair in context.tolerances]
    return [
        _errors(context, index, [each.rows(row) for each in solutions]).max(axis=2) for row, index in enumerate(indices)
    ]


def _errors(context: _Context, index: int, solutions: list[Trajectories]) -> np.ndarray:
    """(solutions, 2, steps + 1), for solutions in the ROM's spaces or leading parts of them.

    The error splits into the part outside the spaces and a difference of coordinates, so the
    mesh is visited once for all solutions.
    """
    operators, points, product = context.rom.operators, context.rom.problem.mesh.points, context.product
    errors = np.empty((len(solutions), 2, context.rom.problem.steps + 1))

    selection = selection_of(context.snapshots)
    trajectory = Trajectory(selection.store, *selection.entries[index])

    def weighted(fields: np.ndarray) -> np.ndarray:
        return (product @ fields.reshape(len(points), -1)).reshape(fields.shape)

    for which, (name, shift) in enumerate([("concentration", 0), ("displacement", points.reshape(-1, 1))]):
        for states in trajectory.blocks():
            fields = np.ascontiguousarray(states[name].reshape(len(states.steps), -1).T)
            modes = getattr(operators, f"{name}_modes").reshape(-1, len(fields))
            best = modes @ weighted(fields)
            outside, whole = (
                np.einsum("it,it->t", part, weighted(part)) for part in (fields - modes.T @ best, fields + shift)
            )
            for error, solution in zip(errors, solutions):
                reduced, difference = getattr(solution, name)[states.steps].T, best.copy()
                difference[: len(reduced)] -= reduced
                squared = np.abs(outside) + (difference**2).sum(axis=0)
                error[which, states.steps] = np.sqrt(squared / np.maximum(whole, 1e-300))
    return np.nan_to_num(errors, nan=np.inf, posinf=np.inf)


def _mass_drift(context: _Context, solution: Solution) -> float:
    if solution.diverged:
        return np.inf
    rule, points = context.rule, context.rom.problem.mesh.points
    masses = np.empty(len(solution.times))
    width = max(1, 2**17 // rule.sites)
    for start in range(0, len(masses), width):
        steps = slice(start, start + width)
        jacobian = rule.jacobian(np.moveaxis(points + solution.displacement(steps), 0, -1))
        integrals = np.einsum("sp,pst->st", rule.weights, rule.evaluate(solution.concentration(steps).T))
        masses[steps] = np.ascontiguousarray((integrals * jacobian).T).sum(axis=1)  # pairwise, for accuracy
    return float(np.abs(masses - masses[0]).max() / max(abs(masses[0]), 1e-300))
