"""The ROM as the rest of osmoscale handles it. Users get it wrapped in a `ReducedModel`."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from osmoscale.errors import OsmoscaleWarning
from osmoscale.host.extras import needs
from osmoscale.model.forms import Form
from osmoscale.model.problem import Problem
from osmoscale.online import indicator
from osmoscale.online.derivatives import Slopes
from osmoscale.online.operators import Operators
from osmoscale.online.stepping import Stepper, Trajectories
from osmoscale.online.tolerances import form_tolerances, is_perturbed

if TYPE_CHECKING:
    from osmoscale.online.compilation import CompiledStepper

BATCH = 128  # rows of a table that are stepped together, which bounds the working memory
MAX_COMPILED_ROWS = 4  # for more, a batch in NumPy is as fast, since it reads the operators once for all
MAX_EI_TO_POD_RATIO = 30  # of the tolerances. Beyond it, the interpolants waste what the modes could give


@dataclass(frozen=True, eq=False)
class Rom:
    """A reduced order model: the projected and hyper-reduced `operators` of a `problem`, stepped through time."""

    problem: Problem
    operators: Operators
    info: dict[str, Any]  # configuration, versions, tolerances and measured errors, as plain JSON values
    is_compiled: bool = False  # whether JAX solves small tables

    def checked(self, table: Any) -> np.ndarray:
        """Return a user's table as an array (n, varying), with a warning if it leaves the box."""
        values = self.problem.space.as_table(table)
        exceeded = self.problem.space.exceeded(values)
        if exceeded:
            message = f"Parameters lie outside the trained range of {exceeded}; the ROM may be inaccurate there."
            warnings.warn(message, OsmoscaleWarning, stacklevel=3)
        return values

    def solve(self, table: np.ndarray, conservative: bool = True) -> Trajectories:
        """Solve for each row of `table` (n, varying). A solve holds NaN from the step at which it diverged.

        Unless `conservative`, the first row of the mass matrix is interpolated like the others, so that mass drifts.
        """
        solved = Trajectories.empty(len(table), self.problem.grid.steps + 1, self.operators)
        parameters = self.problem.space.complete(table)
        uses_jax = self.is_compiled and len(table) <= MAX_COMPILED_ROWS
        batch = 1 if uses_jax else BATCH

        for start in range(0, len(table), batch):
            rows = slice(start, start + batch)
            if uses_jax:
                raw = self.compiled_stepper(parameters[start], conservative)
            else:
                with np.errstate(all="ignore"):  # a solve that diverges is marked afterwards
                    raw = self.stepper(np.ascontiguousarray(parameters[rows].T), self.problem, conservative)
            for array, batch_array in zip(solved, raw.with_failures_marked()):
                array[rows] = batch_array

        *fields_and_outputs, failed = solved
        if failed.any():
            for array in fields_and_outputs:
                array[failed] = np.nan
        return solved

    def differentiate(self, row: np.ndarray) -> tuple[Trajectories, Slopes]:
        """Return the solve for one `row` of a table, as a batch of one, and its derivatives. This needs JAX."""
        space = self.problem.space
        raw, slopes = self.compiled_stepper.derivatives(space.complete(row[None])[0], space.directions)
        return raw.with_failures_marked(), Slopes(slopes.mass, slopes.volume, slopes.variance, slopes.displacement)

    def gaps(self, table: np.ndarray, solved: Trajectories) -> np.ndarray:
        """Return the error indicator for this ROM's solves of `table`, (n, 2).

        Its columns are the `indicator.ESTIMATED_FIELDS`. It is infinite where a solve diverges.
        """
        return indicator.gaps(self.operators, solved, self._coarser.solve(table))

    def truncated(self, pod_tolerance: float, ei_tolerance: float) -> "Rom":
        """Return the smaller ROM that is nested in this one, for looser tolerances."""
        tolerances = form_tolerances(pod_tolerance, ei_tolerance, self.problem, self.info["trajectories"])
        tolerances |= self._kept_whole
        info = self.info | {
            "pod_tolerance": pod_tolerance,
            "ei_tolerance": ei_tolerance,
            "c6_tolerance": max(tolerances[Form.CURVATURE_LOAD], indicator.curvature_tolerance(self.info)),
            "inputs": f"{self.info['inputs']} truncated to {pod_tolerance:g}, {ei_tolerance:g}",
            "validation": None,  # the measured errors were the larger model's
        }
        return Rom(self.problem, self.operators.truncated(pod_tolerance, tolerances), info, self.is_compiled)

    @cached_property
    def stepper(self) -> Stepper:
        """The operators, laid out for time steps."""
        return Stepper.of(self.operators, self.problem.grid)

    @cached_property
    def compiled_stepper(self) -> "CompiledStepper":
        """The `stepper` in JAX, which is not imported before it is needed."""
        with needs("jax"):
            from osmoscale.online.compilation import CompiledStepper

        return CompiledStepper(self.stepper, self.problem)

    @cached_property
    def _coarser(self) -> "Rom":
        """The nested ROM that the error indicator compares this one with."""
        return Rom(self.problem, indicator.coarser(self.operators, self.info, self._kept_whole), self.info)

    @property
    def _kept_whole(self) -> dict[str, float]:
        """A tolerance of 0 for each form that no truncation may shorten.

        If training perturbed the states, the last points of the explicit loads follow that, and keep the ROM stable.
        """
        if not is_perturbed(self.problem, self.info["trajectories"]):
            return {}
        return {form: 0.0 for form in self.problem.forms if form.is_explicit_diffusion}


def warn_if_unbalanced(pod_tolerance: float, ei_tolerance: float) -> None:
    """Warn if the interpolants are to be much less accurate than the modes."""
    if ei_tolerance > MAX_EI_TO_POD_RATIO * pod_tolerance:
        warnings.warn(
            f"ei_tolerance ({ei_tolerance:g}) is much looser than pod_tolerance ({pod_tolerance:g}), "
            "so the ROM will be less accurate than its size suggests. Keep them within a factor of 10.",
            OsmoscaleWarning,
            stacklevel=3,
        )
