"""A reduced model as the rest of osmoscale handles it: plain data, with no checks of user input."""

import io
import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from osmoscale.errors import InputError, OsmoscaleWarning
from osmoscale.host.files import replacing
from osmoscale.model.problem import Problem
from osmoscale.online import indicator, storage
from osmoscale.online.operators import Operators
from osmoscale.online.stepping import Stepper, Trajectories

BATCH = 128  # parameters stepped together, which bounds the working memory
EI_TO_POD_RATIO = 30  # beyond which the paper finds the ROM unstable


@dataclass(frozen=True, eq=False)
class Rom:
    problem: Problem
    operators: Operators
    info: dict[str, Any]

    @classmethod
    def load(cls, path: Path) -> Self:
        """From a file, or from the `rom.npz` of a campaign folder."""
        path = path / "rom.npz" if path.is_dir() else path
        try:
            file = path.open("rb")
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Give the rom.npz that training wrote.") from None
        with file:
            return cls(*storage.read(file, str(path)))

    @classmethod
    def from_bytes(cls, content: bytes) -> Self:
        return cls(*storage.read(io.BytesIO(content), "A stored ROM"))

    def save(self, path: Path) -> None:
        with replacing(path) as file:
            storage.write(file, self.problem, self.operators, self.info)

    def to_bytes(self) -> bytes:
        file = io.BytesIO()
        storage.write(file, self.problem, self.operators, self.info)
        return file.getvalue()

    def solve(self, table: np.ndarray, conservative: bool = True) -> Trajectories:
        """For each row of `table` (n, varying). A solve holds NaN from the step at which it diverged."""
        whole = Trajectories.empty(len(table), self.problem.steps + 1, self.operators)
        for start in range(0, len(table), BATCH):
            rows = slice(start, start + BATCH)
            for array, part in zip(whole, self._stepper(self.problem.space.complete(table[rows]), conservative)):
                array[rows] = part
        if whole.failed.any():
            for array in whole[:-1]:
                array[whole.failed] = np.nan
        return whole

    def gaps(self, table: np.ndarray, solved: Trajectories) -> np.ndarray:
        """The error indicator: (n, 2), in the order of `indicator.ERRORS`; infinite where a solve diverges."""
        return indicator.gaps(self.operators, solved, self._coarser.solve(table))

    def truncated(self, pod_tolerance: float, ei_tolerance: float) -> "Rom":
        info = self.info | {
            "pod_tolerance": pod_tolerance,
            "ei_tolerance": ei_tolerance,
            "inputs": f"{self.info['inputs']} truncated to {pod_tolerance:g}, {ei_tolerance:g}",
            "validation": None,  # the measured errors were the larger model's
        }
        return Rom(self.problem, self.operators.truncated(pod_tolerance, ei_tolerance), info)

    @cached_property
    def _stepper(self) -> Stepper:
        return Stepper(self.operators, self.problem.time_step, self.problem.steps)

    @cached_property
    def _coarser(self) -> "Rom":
        operators = indicator.coarser(self.operators, self.info["pod_tolerance"], self.info["ei_tolerance"])
        return Rom(self.problem, operators, self.info)


def warn_if_unbalanced(pod_tolerance: float, ei_tolerance: float) -> None:
    if ei_tolerance > EI_TO_POD_RATIO * pod_tolerance:
        warnings.warn(
            f"ei_tolerance ({ei_tolerance:g}) is much looser than pod_tolerance ({pod_tolerance:g}), "
            "which can make the ROM inaccurate or unstable. Keep them within a factor of 10.",
            OsmoscaleWarning,
            stacklevel=3,
        )
