"""The full-order solver in this process, behind the interface of the reduced models."""

import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from osmoscale.errors import InputError, OsmoscaleError, OsmoscaleWarning, SolveError
from osmoscale.model.parameters import PHYSICAL, ParameterSpace
from osmoscale.model.problem import Problem
from osmoscale.model.quadrature import Quadrature
from osmoscale.online.stepping import Trajectories
from osmoscale.training.requirements import check_worker
from osmoscale.training.stiffness import too_long_steps

if TYPE_CHECKING:
    from osmoscale.fom.solver import Solver


@dataclass(frozen=True, eq=False)
class FullOrder:
    """The solver, with the `checked` and `solve` of a ROM. It returns nodal values where a ROM returns coordinates.

    Attributes:
        causes: Why each solve of the last call failed, by its parameters.
    """

    problem: Problem
    causes: dict[tuple[float, ...], str] = field(default_factory=dict)
    operators = None  # nothing is reduced

    def checked(self, table: Any) -> np.ndarray:
        """Return a user's table as an array (rows, varying), and refuse a negative alpha, beta or gamma.

        The solver holds outside the box too, but its time steps may be too long there, which is warned of.
        """
        space = self.problem.space
        rows = space.as_table(table)
        columns = dict(zip(PHYSICAL, space.complete(rows).T))
        for name in ("alpha", "beta", "gamma"):
            if (columns[name] < 0).any():
                raise InputError(f"{name} must not be negative, but is {columns[name].min():g}.")

        if len(rows):
            spanned = ParameterSpace({name: [column.min(), column.max()] for name, column in columns.items()})
            if doubt := too_long_steps(replace(self.problem, space=spanned)):
                warnings.warn(doubt, OsmoscaleWarning, stacklevel=3)
        return rows

    def solve(self, table: np.ndarray, conservative: bool = True) -> Trajectories:
        """Solve at each row of `table`. A solve that fails has NaN from that step on, and its reason in `causes`."""
        if not conservative:
            raise InputError("The full-order model always conserves mass. Only a ROM can drop its exact mass row.")

        points = self.problem.mesh.points
        shape = (len(table), self.problem.grid.steps + 1)
        u = np.full((*shape, len(points)), np.nan)
        displacement = np.full((*shape, points.size), np.nan)
        moments = np.full((3, *shape), np.nan)

        self.causes.clear()
        for row, parameters in enumerate(table):
            try:
                for step, state in enumerate(self.solver(parameters)):
                    u[row, step] = state["concentration"]
                    displacement[row, step] = state["displacement"].ravel()
                    moments[:, row, step, None] = self._rule.moments(u[row, step, None], state["displacement"][None])
            except SolveError as error:
                self.causes[tuple(parameters)] = str(error)

        mass, volume, variance = moments
        return Trajectories(u, displacement, mass, volume, variance, failed=np.isnan(mass))

    @cached_property
    def _rule(self) -> Quadrature:
        return Quadrature(self.problem.mesh)

    @cached_property
    def solver(self) -> "Solver":
        """The DOLFINx solver, which is imported and built when it is first needed."""
        if obstacle := check_worker():
            raise OsmoscaleError(f"This process cannot solve at full order: {obstacle}")
        from osmoscale.fom.solver import Solver

        return Solver(self.problem)
