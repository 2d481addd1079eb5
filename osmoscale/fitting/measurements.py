"""Measured volumes over time, from a file or a table, as labs save them."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from osmoscale.errors import InputError
from osmoscale.fitting import columns
from osmoscale.host.text import read_text
from osmoscale.labels.columns import index_columns, listed, named_columns, refuse_misaligned
from osmoscale.labels.numbers import plain_numbers
from osmoscale.labels.times import unit_in_labels, unit_in_title
from osmoscale.model import delimited
from osmoscale.model.problem import Problem

LOST = {"", "nan", "na", "n/a", "#n/a", "<na>", "null", "none", "-", "--", "–", "—"}  # in a file's cell
MOST_LISTED = 5


class Measurements(NamedTuple):
    """In the order of time, and without the lost frames."""

    times: np.ndarray
    volumes: np.ndarray
    deviations: np.ndarray | None
    places: list[str]  # of each in its table, for messages
    is_relative: bool  # whether only the ratios of the volumes count
    notes: list[str]
    doubts: list[str]


class _Table(NamedTuple):
    """The columns that matter, by role. A lost value is NaN."""

    name: str
    rows: list[int]
    titles: dict[str, str]
    values: dict[str, np.ndarray]
    time_unit: str | None  # that a label states, unless it is the second

    def refuse(self, is_wrong: np.ndarray, role: str, reason: str) -> None:
        if is_wrong.any():
            index = int(is_wrong.argmax())
            more = f" So it is in {is_wrong.sum() - 1} more." if is_wrong.sum() > 1 else ""
            value = self.values[role][index]
            cause, remedy = reason.split(". ", 1)
            raise InputError(f"{self.name}, row {self.rows[index]}: the {role} {value:g} {cause}.{more} {remedy}")


def read_measurements(data: Any, problem: Problem, chosen: Mapping[str, str], *, relative: bool) -> Measurements:
    """`data` is a path, or a table in memory. `chosen` has the titles of some columns by their roles."""
    read = _from_file if isinstance(data, str | os.PathLike) else _from_memory
    table = read(data, chosen, problem.mesh.dimension)
    times, volumes = table.values["time"], table.values["volume"]
    is_relative = relative or columns.is_ratio(table.titles["volume"])
    is_kept = ~np.isnan(times) & ~np.isnan(volumes)
    _refuse_foreign_time_unit(table, is_kept, problem.grid.end)
    _refuse_impossible(table, is_kept, problem.grid.end)

    notes = ["Columns: " + ", ".join(f"{title!r} for the {role}" for role, title in table.titles.items()) + "."]
    if lost := [str(table.rows[index]) for index in np.flatnonzero(~is_kept)]:
        rows = ", ".join(lost[:MOST_LISTED]) + (", ..." if len(lost) > MOST_LISTED else "")
        notes.append(f"Skipped {len(lost)} lost frame(s), in row {rows}.")
    doubts = [
        f"The column {title!r} is taken for the cell's {role}, but may be something else. If it is right, "
        f"rename it or pick it with --column {role}=TITLE."
        for role, title in table.titles.items()
        if role not in chosen and columns.other_words(title, role)
    ]
    if unit := table.time_unit:
        doubts.append(
            f"The column {table.titles['time']!r} is in {unit}, and is not converted: a campaign has no units. "
            f"Unless its time is in {unit} too, convert the column. Then name it time."
        )

    order = np.flatnonzero(is_kept)[np.argsort(times[is_kept], kind="stable")]
    deviations = _deviations(table, is_kept, is_relative)[order] if "deviation" in table.values else None
    places = [f"{table.name}, row {table.rows[index]}" for index in order]
    return Measurements(times[order], volumes[order], deviations, places, is_relative, notes, doubts)


def _refuse_foreign_time_unit(table: _Table, is_kept: np.ndarray, end: float) -> None:
    """Times in minutes, say, can be the campaign's own only if they about fill its span; they then get a warning."""
    last = table.values["time"][is_kept].max(initial=0)
    if table.time_unit and not end / 2 <= last <= end * (1 + 1e-6):
        raise InputError(
            f"The column {table.titles['time']!r} is in {table.time_unit} and runs to {last:g}, where the model runs "
            f"to {end:g} in a unit that it does not know. Convert the column to that unit, and name it time."
        )


def _refuse_impossible(table: _Table, is_kept: np.ndarray, end: float) -> None:
    times, volumes = table.values["time"], table.values["volume"]
    table.refuse(
        is_kept & (times < 0),
        "time",
        "is before the start. Count the time from the shock, and delete the rows before it.",
    )
    table.refuse(
        is_kept & (times > end * (1 + 1e-6)),
        "time",
        f"is past the model's end, {end:g}. Check the unit, delete such rows, or train with a later time.end.",
    )
    table.refuse(
        is_kept & ((volumes <= 0) | np.isinf(volumes)),
        "volume",
        "is impossible. If that frame was lost, leave its volume blank or write NaN.",
    )


def _deviations(table: _Table, is_kept: np.ndarray, is_relative: bool) -> np.ndarray:
    deviations, title, of_volume = table.values["deviation"], table.titles["deviation"], table.titles["volume"]
    if columns.is_percent(title) and not columns.is_percent(of_volume):
        deviations = deviations / 100 * table.values["volume"]
    elif columns.is_ratio(title) and not is_relative:
        deviations = deviations * table.values["volume"][is_kept.argmax()]
    is_sound = (deviations > 0) & np.isfinite(deviations)
    if is_relative and (is_kept & is_sound).any():
        # Curves that were each divided by their first value agree there, although that value is as noisy as any.
        is_reference = (deviations == 0) & np.isin(table.values["volume"], (1, 100))
        deviations = np.where(is_reference, np.median(deviations[is_kept & is_sound]), deviations)
        is_sound |= is_reference
    table.refuse(is_kept & ~is_sound, "deviation", "cannot serve as a weight. Give a positive one, or drop the column.")
    return deviations


def _from_file(path: Any, chosen: Mapping[str, str], dimension: int) -> _Table:
    path = Path(path)
    roles = {title: role for role, title in chosen.items()}

    def label(cell: str) -> str:
        title = cell.lstrip("#").strip()
        return roles.get(title) or columns.role_of(title) or delimited.label(cell)

    sheet = delimited.with_header(path, read_text(path).split("\n"), (*columns.ROLES, "area", "count"), label)
    if not sheet:
        raise InputError(f"{path} has no header that names its columns. Put this line first: time,volume")
    indices = columns.choose(sheet.titles, chosen, dimension, str(path))

    is_lost = np.array([[cells[index].lower() in LOST for index in indices.values()] for _, cells in sheet.rows])
    filled = [(line, ["0" if cell.lower() in LOST else cell for cell in cells]) for line, cells in sheet.rows]
    values = np.where(is_lost, np.nan, delimited.numbers(path, filled, indices))
    titles = {role: sheet.titles[index] for role, index in indices.items()}
    lines = [line for line, _ in sheet.rows]
    return _Table(str(path), lines, titles, dict(zip(indices, values.T)), unit_in_title(titles["time"]))


def _from_memory(data: Any, chosen: Mapping[str, str], dimension: int) -> _Table:
    data = listed(data)
    own_name = getattr(data, "name", None)  # of a Series or a DataArray of volumes
    named = named_columns(data, [own_name] if isinstance(own_name, str) else ())
    if named is None:
        raise InputError(
            f'The measurements need names, as in {{"time": t, "volume": v}}, which this {type(data).__name__} lacks. '
            "Give a dict, a data frame or the path of a CSV file."
        )
    if not any(columns.role_of(str(key)) == "time" or key == chosen.get("time") for key in named):
        named = index_columns(data) | named
    keys = list(named)
    indices = columns.choose([str(key) for key in keys], chosen, dimension, "The table")
    titles = {role: str(keys[index]) for role, index in indices.items()}
    values = {role: _column(named[keys[index]], titles[role]) for role, index in indices.items()}
    refuse_misaligned({titles[role]: named[keys[index]] for role, index in indices.items()})

    count = values["time"].size
    if "deviation" in values and not values["deviation"].ndim:
        values["deviation"] = np.full(count, values["deviation"])
    if any(column.shape != (count,) for column in values.values()):
        shapes = {titles[role]: column.shape for role, column in values.items()}
        raise InputError(f"The columns have the shapes {shapes}. Give each one number for every frame.")
    time_unit = unit_in_title(titles["time"]) or unit_in_labels(named[keys[indices["time"]]])
    return _Table("The table", list(range(count)), titles, values, time_unit)


def _column(values: Any, title: str) -> np.ndarray:
    numbers = plain_numbers(values, f"The column {title!r}")
    if numbers is None:
        raise InputError(f"The column {title!r} must hold plain numbers, in the campaign's units.")
    return numbers
