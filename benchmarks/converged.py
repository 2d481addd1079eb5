"""Errors against solves that are converged in time, measured as a validation measures them.

`discretization.py`, `online.py`, `projected.py` and `rivals.py` import this. It is not run by itself.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice, product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from osmoscale import ReducedModel, engine
from osmoscale.model.problem import Problem
from osmoscale.model.quadrature import Quadrature
from osmoscale.model.time_grid import BDF2, TimeGrid
from osmoscale.training.osmosis import OsmosisModel, inner_products


class Trajectory(NamedTuple):
    """One solve, with a row for each time of `grid`."""

    grid: TimeGrid
    concentration: np.ndarray  # (times, nodes)
    displacement: np.ndarray  # (times, nodes × d)
    moments: np.ndarray  # (times, 3): mass, volume and variance

    def at(self, times: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Interpolate `values`, which is one of this trajectory's arrays, to other times."""
        return self.grid.interpolate(values.__getitem__, times)


def format_errors(errors: dict[str, float]) -> str:
    """List the errors by name on one line, without those that are not finite."""
    return ", ".join(f"{name} {error:.2e}" for name, error in errors.items() if np.isfinite(error))


def corners_of(problem: Problem) -> np.ndarray:
    """Return the corners of the problem's box, (corners, parameters)."""
    return np.array(list(product(*problem.space.box)))


def squared_norms(rows: np.ndarray, inner_product: sparse.csr_array) -> np.ndarray:
    """Return the squared norm of each row in that inner product."""
    return (rows @ inner_product * rows).sum(axis=1)


def solve_full_order(problem: Problem, parameters: np.ndarray, grid: TimeGrid, every: int = 1) -> Trajectory:
    """Run the solver on `grid`. If only `every` so many steps are kept, the caller must replace the result's grid."""
    solver = OsmosisModel(problem).solver()
    concentrations = []
    displacements = []
    for state in islice(solver(parameters, grid), 0, None, every):
        concentrations.append(state["concentration"])
        displacements.append(state["displacement"])

    rule = Quadrature(problem.mesh)
    moments = [rule.moments(u[None], displacement[None]) for u, displacement in zip(concentrations, displacements)]
    flat_displacements = np.array(displacements).reshape(len(displacements), -1)
    return Trajectory(grid, np.array(concentrations), flat_displacements, np.hstack(moments).T)


def solve_reduced(model: ReducedModel, grid: TimeGrid, parameters: np.ndarray) -> Trajectory:
    """Solve a ROM or an emulator that was trained on `grid`, and reconstruct its fields."""
    solution = model.solve(**dict(zip(model.parameter_names, parameters)))
    moments = np.column_stack([solution.mass, solution.volume, solution.variance])
    return Trajectory(grid, solution.concentration(), solution.displacement().reshape(len(moments), -1), moments)


class Converged:
    """Reference solves at the rows of `table`, by BDF2 with grading 3 and `refinement` times the problem's steps.

    Without `with_fields`, only the moments are kept and compared, so the model that is measured may have another mesh.
    """

    def __init__(
        self,
        session: engine.Session,
        problem: Problem,
        table: np.ndarray,
        *,
        refinement: int = 8,
        with_fields: bool = True,
    ) -> None:
        self.table = table
        self._problem = problem
        self._products = inner_products(problem) if with_fields else {}

        solve = partial(_reference, refinement=refinement, with_fields=with_fields)
        self._references = list(session.map(solve, problem, table, "converging", costly=True))

    def errors(self, solve: Callable[[np.ndarray], Trajectory]) -> dict[str, float]:
        """Return the largest errors of `solve` over all rows and steps, and its largest mass drift.

        The variance's error is relative to the largest variance of all the references.
        """
        by_row = [self._errors(solve(row), reference) for row, reference in zip(self.table, self._references)]
        largest = {name: float(np.max([errors[name] for errors in by_row])) for name in by_row[0]}
        largest["variance"] /= max(reference.moments[:, 2].max() for reference in self._references)
        return largest

    def _errors(self, trajectory: Trajectory, reference: Trajectory) -> dict[str, float]:
        """Return one trajectory's largest errors over its steps. That of the variance is absolute."""
        errors = {}
        if self._products:
            errors["u"] = self._field_error("concentration", trajectory, reference, 0)
            errors["Ψ"] = self._field_error("displacement", trajectory, reference, self._problem.centred_points.ravel())

        mass, volume, variance = trajectory.moments.T
        _, true_volume, true_variance = reference.at(trajectory.grid.times, reference.moments).T
        errors["volume"] = np.abs(volume / true_volume - 1).max()
        errors["variance"] = np.abs(variance - true_variance).max()
        errors["mass drift"] = np.abs(mass / mass[0] - 1).max()
        return errors

    def _field_error(
        self, field: str, trajectory: Trajectory, reference: Trajectory, shift: np.ndarray | float
    ) -> float:
        """Return a field's largest error in H¹, relative to the reference plus `shift`.

        The shift turns the displacement into the transformation.
        """
        exact = reference.at(trajectory.grid.times, getattr(reference, field))
        squared_errors = squared_norms(getattr(trajectory, field) - exact, self._products[field])
        squared_sizes = squared_norms(exact + shift, self._products[field])
        return np.sqrt(np.abs(squared_errors) / squared_sizes).max()


def _reference(problem: Problem, parameters: np.ndarray, *, refinement: int, with_fields: bool) -> Trajectory:
    """Solve with the finer steps, and keep only as many as the problem has.

    Cubics through those are far more exact than what is measured.
    """
    kept_grid = replace(problem.grid, scheme=BDF2, grading=3)
    fine_grid = replace(kept_grid, steps=refinement * kept_grid.steps)
    trajectory = solve_full_order(problem, parameters, fine_grid, every=refinement)._replace(grid=kept_grid)
    if with_fields:
        return trajectory
    return trajectory._replace(concentration=np.empty(0), displacement=np.empty(0))
