"""Outputs of a ROM over many parameters, streamed to CSV."""

import csv
from collections.abc import Callable
from typing import TextIO

import numpy as np

from osmoscale.errors import InputError
from osmoscale.model.time_grid import TimeGrid
from osmoscale.online.reduced import BATCH
from osmoscale.online.solution import OUTPUTS, Solution
from osmoscale.online.storage import Model


def output_times(grid: TimeGrid, times: list[float]) -> np.ndarray:
    """The times of a command's `--times`. Even Euler steps are given as they are, and others are interpolated."""
    for time in times:
        if not 0 <= time <= grid.end * (1 + 1e-9):
            raise InputError(f"Time {time:g} lies outside the solve. Use times from 0 to {grid.end:g}.")
        if grid.is_even_euler and abs(grid.places(time) - grid.places(time).round()) > 1e-3:
            raise InputError(
                f"No step is at time {time:g}. Use multiples of {grid.times[1]:.6g} from 0 to {grid.end:g}."
            )
    return grid.times[grid.places(times).round().astype(int)] if grid.is_even_euler else np.array(times)


def sweep(
    rom: Model,
    table: np.ndarray,
    times: np.ndarray,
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
    labels = [f"{time:.12g}" for time in times]
    diverged, kept = 0, np.empty((len(table) if keep else 0, len(times)))
    for start in range(0, len(table), BATCH):
        rows = table[start : start + BATCH]
        solutions = Solution(rom, rows, rom.solve(rows, conservative)).at(times)
        outputs = np.stack([getattr(solutions, name) for name in names], axis=2)
        outputs[solutions.diverged] = np.nan  # the steps before a divergence deserve no trust either
        for row, values, failed in zip(rows.tolist(), outputs.tolist(), solutions.diverged):
            for time, line in zip(labels, values):
                more = line[len(OUTPUTS) :] * membrane_area  # last, so that the other columns keep their places
                writer.writerow([*row, time, *line[: len(OUTPUTS)], "diverged" if failed else "ok", *more])
        if keep:
            kept[start : start + BATCH] = outputs[:, :, names.index(keep)]
        diverged += int(solutions.diverged.sum())
        advance(len(rows))
    return diverged, kept
