"""The reduced order model as users hold it."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from osmoscale.errors import InputError, SolveError
from osmoscale.online import indicator, storage
from osmoscale.online.reduced import Rom, warn_if_unbalanced
from osmoscale.online.solution import Solution
from osmoscale.online.stepping import Trajectories


def load_rom(path: str | os.PathLike[str]) -> "ReducedModel":
    """Load `rom.npz` or `emulator.npz`, or a folder's ROM. A cut, foreign or newer file raises `FormatError`."""
    return ReducedModel(storage.load(Path(path)))


def behind(model: "ReducedModel") -> storage.Model:
    """The internal object of a ROM that a user hands back."""
    if not isinstance(model, ReducedModel):
        raise InputError(f"Expected a ROM from load_rom or train, not {type(model).__name__}.")
    return model._rom  # noqa: SLF001


class ReducedModel:
    """Get one from `load_rom` or `train`. `info` tells where it came from, as plain JSON values."""

    def __init__(self, rom: storage.Model) -> None:
        self._rom, self._space, self.info = rom, rom.problem.space, rom.info
        self.parameter_names = self._space.names
        self.parameter_ranges = {name: tuple(self._space.ranges[name]) for name in self.parameter_names}
        self.parameter_scales = dict(self._space.scales)
        self.points, self.cells, self.times = rom.problem.mesh.points, rom.problem.mesh.cells, rom.problem.times
        self.dimensions = rom.operators.dimensions
        self.interpolation_points = rom.operators.interpolation_points

    def __repr__(self) -> str:
        kind = "ReducedModel" if isinstance(self._rom, Rom) else "ReducedModel, an emulator,"
        return f"<{kind} of {self.parameter_ranges} with dimensions {self.dimensions}>"

    def solve(self, /, *, conservative: bool = True, **parameters: float) -> Solution:
        """Solve for the varying parameters, given by name. `conservative=False` drops the exact mass row."""
        return self._solve(self._rom.checked(self._space.row(parameters)[None]), conservative)[0]

    def solve_many(self, table: ArrayLike, *, conservative: bool = True, allow_diverged: bool = False) -> Solution:
        """Solve for each row of `table` (n, len(parameter_names)).

        A diverged row raises `SolveError`; with `allow_diverged` it holds NaN and is marked in `diverged`.
        """
        return self._solve(self._rom.checked(table), conservative, allow_diverged)

    def estimate_error(self, /, **parameters: float) -> dict[str, float]:
        """Estimates of the relative H¹ errors in "concentration" and "transformation". They are no bounds."""
        rom = self._stepping("estimate its error")
        if not (calibration := self.info.get("calibration")):
            raise InputError("This ROM has no validation solves to calibrate on. Run: osmoscale validate DIR")
        table = rom.checked(self._space.row(parameters)[None])
        gaps = rom.gaps(table, rom.solve(table))[0]
        return {name: indicator.calibrated(gap, calibration[name]) for name, gap in zip(indicator.ERRORS, gaps)}

    def truncate(self, *, pod_tolerance: float | None = None, ei_tolerance: float | None = None) -> "ReducedModel":
        """A cheaper ROM at looser tolerances, without retraining. It conserves mass as this one does."""
        rom, tolerances = self._stepping("be truncated"), {}
        for name, asked in (("pod_tolerance", pod_tolerance), ("ei_tolerance", ei_tolerance)):
            tolerances[name] = self.info[name] if asked is None else float(asked)
            if not self.info[name] <= tolerances[name] < 1:
                raise InputError(
                    f"{name} must be at least this ROM's {self.info[name]:g} and below 1, not {asked}. "
                    "A tighter one needs training again."
                )
        warn_if_unbalanced(**tolerances)
        return ReducedModel(rom.truncated(**tolerances))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole model to one file, replacing any old one atomically."""
        storage.save(replace(self._rom, info=self.info), Path(path))

    def _stepping(self, action: str) -> Rom:
        if not isinstance(self._rom, Rom):
            raise InputError(
                f"An emulator cannot {action}; rom.npz can. Its measured errors are in info['validation']."
            )
        return self._rom

    def _solve(self, table: np.ndarray, conservative: bool, allow_diverged: bool = False) -> Solution:
        solved = self._rom.solve(table, conservative)
        if not allow_diverged and isinstance(solved, Trajectories) and solved.failed.any():
            row, step = np.argwhere(solved.failed)[0]
            raise SolveError(
                f"The ROM diverged at step {step} for {self._space.describe(table[row])}. "
                "Stay inside the trained ranges, or train with more points or a tighter ei_tolerance."
            )
        return Solution(self._rom, solved)
