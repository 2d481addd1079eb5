"""The reduced order model as users hold it."""

import os
import warnings
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from osmoscale.errors import InputError, OsmoscaleWarning, SolveError
from osmoscale.model.problem import Problem
from osmoscale.online import indicator, storage
from osmoscale.online.operators import Operators
from osmoscale.online.solution import Solution
from osmoscale.online.stepping import Stepper, Trajectories

BATCH = 128  # parameters stepped together, which bounds the working memory
EI_TO_POD_RATIO = 30  # beyond which the paper finds the ROM unstable


def load_rom(path: str | os.PathLike[str]) -> "ReducedModel":
    """Load `rom.npz`, or the one in a campaign folder. A cut, foreign or newer file raises `FormatError`."""
    file = Path(path)
    return ReducedModel(*storage.read(file / "rom.npz" if file.is_dir() else file))


def warn_if_unbalanced(pod_tolerance: float, ei_tolerance: float) -> None:
    if ei_tolerance > EI_TO_POD_RATIO * pod_tolerance:
        warnings.warn(
            f"ei_tolerance ({ei_tolerance:g}) is much looser than pod_tolerance ({pod_tolerance:g}), "
            "which can make the ROM inaccurate or unstable. Keep them within a factor of 10.",
            OsmoscaleWarning,
            stacklevel=3,
        )


class ReducedModel:
    """Get one from `load_rom` or `train`. `info` tells where it came from, as plain JSON values."""

    def __init__(self, problem: Problem, operators: Operators, info: dict[str, Any]) -> None:
        self._problem, self._operators, self.info = problem, operators, info
        self.parameter_names = problem.space.names
        self.parameter_ranges = {name: tuple(problem.space.ranges[name]) for name in self.parameter_names}
        self.points, self.cells, self.times = problem.mesh.points, problem.mesh.cells, problem.times
        self.dimensions = {name: len(space.significance) for name, space in operators.spaces.items()}
        self.interpolation_points = {name: len(form.matrix) for name, form in operators.forms.items()}

    def __repr__(self) -> str:
        return f"<ReducedModel of {self.parameter_ranges} with dimensions {self.dimensions}>"

    def solve(self, /, *, conservative: bool = True, **parameters: float) -> Solution:
        """Solve for the varying parameters, given by name. `conservative=False` drops the exact mass row."""
        return self._solve(self._checked([self._problem.space.row(parameters)]), conservative)[0]

    def solve_many(self, table: ArrayLike, *, conservative: bool = True, allow_diverged: bool = False) -> Solution:
        """Solve for each row of `table` (n, len(parameter_names)).

        A diverged row raises `SolveError`; with `allow_diverged` it holds NaN and is marked in `diverged`.
        """
        return self._solve(self._checked(table), conservative, allow_diverged)

    def estimate_error(self, /, **parameters: float) -> dict[str, float]:
        """Estimates of the relative H¹ errors in "concentration" and "transformation". They are no bounds."""
        if not (calibration := self.info.get("calibration")):
            raise InputError("This ROM has no validation solves to calibrate on. Run: osmoscale validate DIR")
        table = self._checked([self._problem.space.row(parameters)])
        gaps = self._indicator(self._solve(table, True, allow_diverged=True), table)[0]
        return {name: indicator.calibrated(gap, calibration[name]) for name, gap in zip(indicator.ERRORS, gaps)}

    def truncate(self, *, pod_tolerance: float | None = None, ei_tolerance: float | None = None) -> "ReducedModel":
        """A cheaper ROM at looser tolerances, without retraining. It conserves mass as this one does."""
        tolerances = {}
        for name, asked in (("pod_tolerance", pod_tolerance), ("ei_tolerance", ei_tolerance)):
            tolerances[name] = self.info[name] if asked is None else float(asked)
            if not self.info[name] <= tolerances[name] < 1:
                raise InputError(
                    f"{name} must be at least this ROM's {self.info[name]:g} and below 1, not {asked}. "
                    "A tighter one needs training again."
                )
        warn_if_unbalanced(**tolerances)
        # The measured errors were the larger model's.
        info = {**self.info, **tolerances, "validation": None}
        info["inputs"] += " truncated to {pod_tolerance:g}, {ei_tolerance:g}".format(**tolerances)
        return ReducedModel(self._problem, self._operators.truncated(**tolerances), info)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole model to one file, replacing any old one atomically."""
        storage.write(Path(path), self._problem, self._operators, self.info)

    @cached_property
    def _stepper(self) -> Stepper:
        return Stepper(self._operators, self._problem.time_step, self._problem.steps)

    @cached_property
    def _coarser(self) -> "ReducedModel":
        operators = indicator.coarser(self._operators, self.info["pod_tolerance"], self.info["ei_tolerance"])
        return ReducedModel(self._problem, operators, self.info)

    def _indicator(self, solutions: Solution, table: np.ndarray) -> np.ndarray:
        """(n, 2), in the order of `indicator.ERRORS`; infinite where a solve diverges."""
        coarse = self._coarser._solve(table, True, allow_diverged=True)
        return indicator.gaps(self._operators, solutions._reduced, coarse._reduced)

    def _checked(self, table: ArrayLike) -> np.ndarray:
        space, names = self._problem.space, self.parameter_names
        if (columns := getattr(table, "columns", None)) is not None and list(columns) != list(names):
            raise InputError(f"The table's columns must be {list(names)}, in this order.")
        try:
            values = np.asarray(table, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"The table must hold numbers, in columns {', '.join(names)}.") from None
        if values.ndim != 2 or values.shape[1] != len(names):
            raise InputError(
                f"The table must have shape (n, {len(names)}), for {', '.join(names)}; not {values.shape}."
            )
        for row, column in np.argwhere(~np.isfinite(values))[:1]:
            raise InputError(f"{names[column]} must be finite, not {values[row, column]} (row {row}).")
        if (outside := space.outside(values).any(axis=0)).any():
            ranges = ", ".join(f"{name} {space.ranges[name]}" for name, out in zip(names, outside) if out)
            message = f"Parameters lie outside the trained range of {ranges}; the ROM may be inaccurate there."
            warnings.warn(message, OsmoscaleWarning, stacklevel=3)
        return values

    def _solve(self, table: np.ndarray, conservative: bool, allow_diverged: bool = False) -> Solution:
        space, shape = self._problem.space, (len(table), len(self.times))
        sizes = [(self.dimensions["concentration"],), (self.dimensions["displacement"],), (), (), ()]
        whole = Trajectories._make([*(np.empty(shape + size) for size in sizes), np.empty(shape, dtype=bool)])
        for start in range(0, len(table), BATCH):
            rows = slice(start, start + BATCH)
            for array, part in zip(whole, self._stepper(space.complete(table[rows]), conservative)):
                array[rows] = part
        if whole.failed.any():
            row, step = np.argwhere(whole.failed)[0]
            if not allow_diverged:
                raise SolveError(
                    f"The ROM diverged at step {step} for {space.describe(table[row])}. "
                    "Stay inside the trained ranges, or train with more points or a tighter ei_tolerance."
                )
            for array in whole[:-1]:
                array[whole.failed] = np.nan
        return Solution(self.times.copy(), whole, self._operators, self.points, self.cells)
