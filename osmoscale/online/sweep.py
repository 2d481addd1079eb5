"""Outputs of a ROM or an emulator over a table of parameters, streamed to CSV."""

import csv
from collections.abc import Callable
from typing import TextIO

import numpy as np

from osmoscale.errors import InputError
from osmoscale.model.time_grid import TimeGrid
from osmoscale.online.rom import BATCH
from osmoscale.online.solution import OUTPUTS, Solution
from osmoscale.online.storage import Model

END_TOLERANCE = 1e-9  # relative: by so much a time may pass the end
STEP_TOLERANCE = 1e-3  # in steps: a time that is so near to a step names it


def output_times(grid: TimeGrid, times: list[float]) -> np.ndarray:
    """Return the times at which a command gives results, for those of its `--times`.

    Even Euler steps are given as they are, so each time must name one. Other grids are interpolated at any time.
    """
    for time in times:
        if not 0 <= time <= grid.end * (1 + END_TOLERANCE):
            raise InputError(f"Time {time:g} lies outside the solve. Use times from 0 to {grid.end:g}.")
        if grid.is_even_euler and abs(grid.places(time) - grid.places(time).round()) > STEP_TOLERANCE:
            raise InputError(
                f"No step is at time {time:g}. Use multiples of {grid.times[1]:.6g} from 0 to {grid.end:g}."
            )

    if not grid.is_even_euler:
        return np.array(times)
    steps = grid.places(times).round().astype(int)
    return grid.times[steps]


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
    """Solve for each row of `table`, and write a line to `file` for each row and time.

    `advance` is told the number of rows after each batch. `membrane_area` adds that output as a last column, so that
    the others keep their places.

    Returns the number of rows that diverged, and the output that `keep` names, (rows, times). Without one, that array
    has no rows.
    """
    header = [*rom.problem.space.names, "time", *OUTPUTS, "status"]
    if membrane_area:
        header.append("membrane_area")
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(header)

    needs_area = membrane_area or keep == "membrane_area"
    computed = (*OUTPUTS, "membrane_area") if needs_area else OUTPUTS
    time_labels = [f"{time:.12g}" for time in times]
    diverged_count = 0
    kept = np.empty((len(table) if keep else 0, len(times)))

    for start in range(0, len(table), BATCH):
        rows = table[start : start + BATCH]
        solution = Solution(rom, rows, rom.solve(rows, conservative)).at(times)
        outputs = np.stack([getattr(solution, name) for name in computed], axis=2)  # (rows, times, computed)
        outputs[solution.diverged] = np.nan  # the steps before a divergence deserve no trust either

        for parameters, by_time, has_diverged in zip(rows.tolist(), outputs.tolist(), solution.diverged):
            status = "diverged" if has_diverged else "ok"
            for time_label, values in zip(time_labels, by_time):
                line = [*parameters, time_label, *values[: len(OUTPUTS)], status]
                if membrane_area:
                    line.append(values[-1])
                writer.writerow(line)

        if keep:
            kept[start : start + BATCH] = outputs[:, :, computed.index(keep)]
        diverged_count += int(solution.diverged.sum())
        advance(len(rows))

    return diverged_count, kept
