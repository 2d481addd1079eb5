"""Outputs of a ROM over many parameters, streamed to CSV."""

import csv
from collections.abc import Callable
from typing import TextIO

import numpy as np

from osmoscale.errors import InputError
from osmoscale.online.reduced import BATCH
from osmoscale.online.solution import OUTPUTS, Solution, Solvable
from osmoscale.online.storage import Model


def steps_at(rom: Solvable, times: list[float]) -> np.ndarray:
    """The steps at exactly these times."""
    step = rom.problem.times[1]
    for time in times:
        if not 0 <= time <= rom.problem.times[-1] * (1 + 1e-9) or abs(time / step - round(time / step)) > 1e-3:
            raise InputError(
                f"No step is at time {time:g}. Use multiples of {step:.6g} from 0 to {rom.problem.times[-1]:g}."
            )
    return np.rint(np.array(times) / step).astype(int)


def sweep(
    rom: Model,
    table: np.ndarray,
    steps: np.ndarray,
    file: TextIO,
    advance: Callable[[int], None],
    *,
    conservative: bool = True,
    membrane_area: bool = False,
    keep: str | None = None,
) -> tuple[int, np.ndarray]:
    """Write a line per row and time. Returns the number of diverged rows, and the output `keep` (rows, times)."""
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow([*rom.problem.space.names, "time", *OUTPUTS, "status", *["membrane_area"] * membrane_area])
    names = (*OUTPUTS, "membrane_area") if membrane_area or keep == "membrane_area" else OUTPUTS
    times = [f"{time:.12g}" for time in rom.problem.times[steps]]
    diverged, kept = 0, np.empty((len(table) if keep else 0, len(steps)))
    for start in range(0, len(table), BATCH):
        rows = table[start : start + BATCH]
        solutions = Solution(rom, rows, rom.solve(rows, conservative)).at(rom.problem.times[steps])
        outputs = np.stack([getattr(solutions, name) for name in names], axis=2)
        outputs[solutions.diverged] = np.nan  # the steps before a divergence deserve no trust either
        for row, values, failed in zip(rows.tolist(), outputs.tolist(), solutions.diverged):
            for time, line in zip(times, values):
                more = line[len(OUTPUTS) :] * membrane_area  # last, so that the other columns keep their places
                writer.writerow([*row, time, *line[: len(OUTPUTS)], "diverged" if failed else "ok", *more])
        if keep:
            kept[start : start + BATCH] = outputs[:, :, names.index(keep)]
        diverged += int(solutions.diverged.sum())
        advance(len(rows))
    return diverged, kept
