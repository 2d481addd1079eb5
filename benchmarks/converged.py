"""Distances from a solve that is converged in time, measured as a validation measures them."""

from collections.abc import Callable
from dataclasses import replace
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from osmoscale import ReducedModel, engine
from osmoscale.model.problem import Problem
from osmoscale.model.quadrature import Quadrature
from osmoscale.model.time_grid import BDF2, TimeGrid
from osmoscale.training.osmosis import OsmosisModel, inner_products


class Solved(NamedTuple):
    """One solve, with a row for each step of `grid`."""

    grid: TimeGrid
    concentration: np.ndarray
    displacement: np.ndarray  # flattened
    moments: np.ndarray  # mass, volume and variance

    def at(self, times: np.ndarray, values: np.ndarray) -> np.ndarray:
        return self.grid.interpolate(values.__getitem__, times)


def listed(errors: dict[str, float]) -> str:
    return ", ".join(f"{name} {error:.2e}" for name, error in errors.items() if np.isfinite(error))


def corners_of(problem: Problem) -> np.ndarray:
    return np.array(list(product(*problem.space.box)))


def solved(problem: Problem, parameters: np.ndarray, grid: TimeGrid, every: int = 1) -> Solved:
    solver = OsmosisModel(problem).solver()
    states = [
        (state["concentration"], state["displacement"]) for state in islice(solver(parameters, grid), 0, None, every)
    ]
    rule = Quadrature(problem.mesh)
    moments = np.hstack([rule.moments(u[None], displacement[None]) for u, displacement in states])
    u, displacement = map(np.array, zip(*states))
    return Solved(grid, u, displacement.reshape(len(u), -1), moments.T)


def solved_by(model: ReducedModel, grid: TimeGrid, parameters: np.ndarray) -> Solved:
    solution = model.solve(**dict(zip(model.parameter_names, parameters)))
    moments = np.column_stack([solution.mass, solution.volume, solution.variance])
    return Solved(grid, solution.concentration(), solution.displacement().reshape(len(moments), -1), moments)


class Converged:
    """Solves at the rows of `table` with so many `times` the problem's steps, by BDF2 with grading 3."""

    def __init__(
        self, session: engine.Session, problem: Problem, table: np.ndarray, *, times: int = 8, with_fields: bool = True
    ) -> None:
        self.table, self._problem = table, problem
        self._products = inner_products(problem) if with_fields else {}
        self._references = list(
            session.map(_reference, (problem, times, with_fields), table, "converging", costly=True)
        )

    def errors(self, solve: Callable[[np.ndarray], Solved]) -> dict[str, float]:
        """The largest over all rows and steps, with the mass drift."""
        found = [self._errors(solve(row), reference) for row, reference in zip(self.table, self._references)]
        largest = {name: float(np.max([errors[name] for errors in found])) for name in found[0]}
        largest["variance"] /= max(reference.moments[:, 2].max() for reference in self._references)
        return largest

    def _errors(self, ours: Solved, reference: Solved) -> dict[str, float]:
        errors, times = {}, ours.grid.times
        shifts = {"concentration": 0, "displacement": self._problem.centred_points.ravel()}
        for label, (name, shift) in zip("uΨ", shifts.items() if self._products else ()):
            exact, product = reference.at(times, getattr(reference, name)), self._products[name]
            error, whole = (
                (each @ product * each).sum(axis=1) for each in (getattr(ours, name) - exact, exact + shift)
            )
            errors[label] = np.sqrt(np.abs(error) / whole).max()
        mass, volume, variance = ours.moments.T
        _, true_volume, true_variance = reference.at(times, reference.moments).T
        errors["volume"] = np.abs(volume / true_volume - 1).max()
        errors["variance"] = np.abs(variance - true_variance).max()
        return errors | {"mass drift": np.abs(mass / mass[0] - 1).max()}


def _reference(context: tuple[Problem, int, bool], parameters: np.ndarray) -> Solved:
    """Only as many steps are kept as the problem has. Cubics through them are far more exact than what is measured."""
    problem, times, with_fields = context
    kept = replace(problem.grid, scheme=BDF2, grading=3)
    found = solved(problem, parameters, replace(kept, steps=times * kept.steps), every=times)._replace(grid=kept)
    return found if with_fields else found._replace(concentration=np.empty(0), displacement=np.empty(0))
