"""What users can do with any model: ROM, emulator or full order."""

from typing import Any

import numpy as np

from osmoscale.errors import SolveError
from osmoscale.online.results import Results
from osmoscale.online.solution import Solution, Solvable
from osmoscale.online.stepping import Trajectories


class PublicModel:
    """The base of the models that users hold. It checks their parameters, and returns a `Solution` or raises."""

    def __init__(self, model: Solvable) -> None:
        self._model = model
        self._space = model.problem.space

        self.parameter_names = self._space.names
        self.parameter_ranges = {name: tuple(self._space.ranges[name]) for name in self.parameter_names}
        self.parameter_scales = dict(self._space.scales)
        self.points = model.problem.mesh.points
        self.cells = model.problem.mesh.cells
        self.times = model.problem.grid.times

    def solve(self, /, *, conservative: bool = True, **parameters: float) -> Solution:
        """Solve for one set of parameters.

        Args:
            conservative: False makes a ROM interpolate its mass row too, so that mass drifts.
            **parameters: A value for each of `parameter_names`.

        Returns:
            A `Solution` with the outputs and fields at `times`.

        Raises:
            InputError: A parameter is missing, unknown or not finite; or outside the box of an emulator.
            SolveError: The solve diverged.
        """
        table = self._model.checked(self._space.row(parameters)[None])
        return self._solve(table, conservative, allow_diverged=False)[0]

    def solve_many(self, table: Any, *, conservative: bool = True, allow_diverged: bool = False) -> Solution:
        """Solve for each row of a table.

        Args:
            table: A dict of columns, a list of dicts, or a pandas or polars table, all matched by name;
                or an array (n, parameters) in the order of `parameter_names`.
            conservative: As for `solve`.
            allow_diverged: A diverged row then holds NaN and is marked in `diverged`, instead of raising.

        Returns:
            A `Solution` whose outputs and fields have a leading axis over the rows.

        Raises:
            InputError, SolveError: As for `solve`.
        """
        return self._solve(self._model.checked(table), conservative, allow_diverged)

    def _solve(self, table: np.ndarray, conservative: bool, allow_diverged: bool) -> Solution:
        """Solve for each row of a checked `table` (n, varying)."""
        solved = self._model.solve(table, conservative)
        if not allow_diverged:
            self._refuse_if_diverged(table, solved)
        return Solution(self._model, table, solved)

    def _refuse_if_diverged(self, table: np.ndarray, solved: Results) -> None:
        """Raise a `SolveError` for the first row that diverged, if any did. Only models that take steps can."""
        if isinstance(solved, Trajectories) and solved.failed.any():
            row, step = np.argwhere(solved.failed)[0]
            when = f"at step {step} for {self._space.describe(table[row])}"
            raise SolveError(self._failure(table[row], when))

    def _failure(self, parameters: np.ndarray, when: str) -> str:
        """Return the message for a solve that diverged. A subclass may look up the cause by its `parameters`."""
        return (
            f"The ROM diverged {when}. Stay inside the trained ranges, "
            "or train with more points or a tighter ei_tolerance."
        )
