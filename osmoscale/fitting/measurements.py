"""Measured volumes over time: the rows of a lab's table, checked against the model and put in order."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from osmoscale.errors import InputError
from osmoscale.fitting import columns
from osmoscale.fitting.tables import LabTable, read_lab_table
from osmoscale.model.problem import Problem

MAX_LISTED_ROWS = 5  # in the note on lost frames
END_TOLERANCE = 1e-6  # relative: by so much a time may pass the model's end


class Measurements(NamedTuple):
    """The data of a fit, in the order of time, and without the lost frames."""

    times: np.ndarray
    volumes: np.ndarray
    deviations: np.ndarray | None  # in the unit of the volumes
    places: list[str]  # of each in its table, for messages
    is_relative: bool  # whether only the ratios of the volumes count
    notes: list[str]  # on how the table was read
    doubts: list[str]  # warnings that it may have been misread


def read_measurements(data: Any, problem: Problem, chosen: Mapping[str, str], *, relative: bool) -> Measurements:
    """Read `data`, which is a path or a table in memory. `chosen` has the titles of some columns by their roles.

    Raises `InputError` if a column is missing or ambiguous, or a row is impossible.
    """
    table = read_lab_table(data, chosen, problem.mesh.dimension)
    times = table.values["time"]
    volumes = table.values["volume"]
    is_relative = relative or columns.is_ratio(table.titles["volume"])

    is_kept = ~np.isnan(times) & ~np.isnan(volumes)
    _refuse_foreign_time_unit(table, is_kept, problem.grid.end)
    _refuse_impossible(table, is_kept, problem.grid.end)

    order = np.flatnonzero(is_kept)[np.argsort(times[is_kept], kind="stable")]
    return Measurements(
        times=times[order],
        volumes=volumes[order],
        deviations=_deviations(table, is_kept, is_relative)[order] if "deviation" in table.values else None,
        places=[_place(table, index) for index in order],
        is_relative=is_relative,
        notes=_notes(table, is_kept),
        doubts=_doubts(table, chosen),
    )


def _notes(table: LabTable, is_kept: np.ndarray) -> list[str]:
    """Return sentences on which columns were taken, and on which rows were skipped."""
    taken = ", ".join(f"{title!r} for the {role}" for role, title in table.titles.items())
    notes = [f"Columns: {taken}."]

    lost_rows = [str(table.row_numbers[index]) for index in np.flatnonzero(~is_kept)]
    if lost_rows:
        listed = ", ".join(lost_rows[:MAX_LISTED_ROWS])
        if len(lost_rows) > MAX_LISTED_ROWS:
            listed += ", ..."
        notes.append(f"Skipped {len(lost_rows)} lost frame(s), in row {listed}.")
    return notes


def _doubts(table: LabTable, chosen: Mapping[str, str]) -> list[str]:
    """Return a warning for each column that was guessed from an unclear title, and one for a unit of time."""
    doubts = []
    for role, title in table.titles.items():
        if role not in chosen and columns.other_words(title, role):
            doubts.append(
                f"The column {title!r} is taken for the cell's {role}, but may be something else. If it is right, "
                f"rename it or pick it with --column {role}=TITLE."
            )

    unit = table.time_unit
    if unit:
        doubts.append(
            f"The column {table.titles['time']!r} is in {unit}, and is not converted: a campaign has no units. "
            f"Unless its time is in {unit} too, convert the column. Then name it time."
        )
    return doubts


def _deviations(table: LabTable, is_kept: np.ndarray, is_relative: bool) -> np.ndarray:
    """Return the deviations of all rows, in the unit of the volumes. Those of the kept rows must be positive."""
    deviations = table.values["deviation"]
    volumes = table.values["volume"]
    title = table.titles["deviation"]
    if columns.is_percent(title) and not columns.is_percent(table.titles["volume"]):
        deviations = deviations / 100 * volumes
    elif columns.is_ratio(title) and not is_relative:
        earliest = np.where(is_kept, table.values["time"], np.inf).argmin()
        deviations = deviations * volumes[earliest]

    is_sound = (deviations > 0) & np.isfinite(deviations)
    if is_relative and (is_kept & is_sound).any():
        # Curves that were each divided by their first value agree there, although that value is as noisy as any.
        is_reference = (deviations == 0) & np.isin(volumes, (1, 100))
        deviations = np.where(is_reference, np.median(deviations[is_kept & is_sound]), deviations)
        is_sound |= is_reference

    _refuse_rows(
        table,
        is_kept & ~is_sound,
        "deviation",
        fault="cannot serve as a weight",
        remedy="Give a positive one, or drop the column.",
    )
    return deviations


def _refuse_foreign_time_unit(table: LabTable, is_kept: np.ndarray, end: float) -> None:
    """Raise `InputError` for times in minutes, say, unless they about fill the model's span up to `end`.

    Only then can their unit be the campaign's own. They still get a warning.
    """
    last = table.values["time"][is_kept].max(initial=0)
    fills_the_span = end / 2 <= last <= end * (1 + END_TOLERANCE)
    if table.time_unit and not fills_the_span:
        raise InputError(
            f"The column {table.titles['time']!r} is in {table.time_unit} and runs to {last:g}, where the model runs "
            f"to {end:g} in a unit that it does not know. Convert the column to that unit, and name it time."
        )


def _refuse_impossible(table: LabTable, is_kept: np.ndarray, end: float) -> None:
    """Raise `InputError` for a time outside the model's span, or a volume that is not positive and finite."""
    times = table.values["time"]
    volumes = table.values["volume"]
    _refuse_rows(
        table,
        is_kept & (times < 0),
        "time",
        fault="is before the start",
        remedy="Count the time from the shock, and delete the rows before it.",
    )
    _refuse_rows(
        table,
        is_kept & (times > end * (1 + END_TOLERANCE)),
        "time",
        fault=f"is past the model's end, {end:g}",
        remedy="Check the unit, delete such rows, or train with a later time.end.",
    )
    _refuse_rows(
        table,
        is_kept & ((volumes <= 0) | np.isinf(volumes)),
        "volume",
        fault="is impossible",
        remedy="If that frame was lost, leave its volume blank or write NaN.",
    )


def _refuse_rows(table: LabTable, is_wrong: np.ndarray, role: str, *, fault: str, remedy: str) -> None:
    """Raise `InputError` if any row `is_wrong`. The message gives the first, with its value for that `role`."""
    if not is_wrong.any():
        return

    first = int(is_wrong.argmax())
    value = table.values[role][first]
    further_rows = is_wrong.sum() - 1
    more = f" So it is in {further_rows} more." if further_rows else ""
    raise InputError(f"{_place(table, first)}: the {role} {value:g} {fault}.{more} {remedy}")


def _place(table: LabTable, index: int) -> str:
    """Return the words by which a message points to a row."""
    return f"{table.name}, row {table.row_numbers[index]}"
