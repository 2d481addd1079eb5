"""The columns that a fit needs, taken from a file as labs save it, or from a table in memory."""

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

LOST = {"", "nan", "na", "n/a", "#n/a", "<na>", "null", "none", "-", "--", "–", "—"}  # what a file has for no value


class LabTable(NamedTuple):
    """The columns that matter, by their roles, with all rows in the user's order. A lost value is NaN."""

    name: str  # for messages
    row_numbers: list[int]  # for messages: the lines of a file, or the indices of a table in memory
    titles: dict[str, str]
    values: dict[str, np.ndarray]
    time_unit: str | None  # that a label states, unless it is the second


def read_lab_table(data: Any, chosen: Mapping[str, str], dimension: int) -> LabTable:
    """Read `data`, which is a path or a table in memory. `chosen` has the titles of some columns by their roles."""
    if isinstance(data, str | os.PathLike):
        return _from_file(Path(data), chosen, dimension)
    return _from_memory(data, chosen, dimension)


def _from_file(path: Path, chosen: Mapping[str, str], dimension: int) -> LabTable:
    """Read a delimited text file, whose header is the line that names the most roles."""
    chosen_roles = {title: role for role, title in chosen.items()}

    def label(cell: str) -> str:
        """Return the role of a cell that may be a title; without one, its plain label."""
        title = cell.lstrip("#").strip()
        return chosen_roles.get(title) or columns.role_of(title) or delimited.label(cell)

    sheet = delimited.with_header(path, read_text(path).split("\n"), (*columns.ROLES, "area", "count"), label)
    if not sheet:
        raise InputError(f"{path} has no header that names its columns. Put this line first: time,volume")
    indices = columns.choose(sheet.titles, chosen, dimension, str(path))
    titles = {role: sheet.titles[index] for role, index in indices.items()}

    # The parser takes only finite numbers, so a lost value passes through it as 0.
    is_lost = []
    filled_rows = []
    for line, cells in sheet.rows:
        is_lost.append([cells[index].lower() in LOST for index in indices.values()])
        filled_rows.append((line, ["0" if cell.lower() in LOST else cell for cell in cells]))
    numbers = np.where(is_lost, np.nan, delimited.numbers(path, filled_rows, indices))

    return LabTable(
        name=str(path),
        row_numbers=[line for line, _ in sheet.rows],
        titles=titles,
        values=dict(zip(indices, numbers.T)),
        time_unit=unit_in_title(titles["time"]),
    )


def _from_memory(data: Any, chosen: Mapping[str, str], dimension: int) -> LabTable:
    """Read a dict of columns, a data frame, or the like. One number may stand for all deviations."""
    named = _columns_by_title(data, chosen)
    keys = list(named)
    indices = columns.choose([str(key) for key in keys], chosen, dimension, "The table")
    titles = {role: str(keys[index]) for role, index in indices.items()}

    labelled = {role: named[keys[index]] for role, index in indices.items()}
    values = {role: _numbers(column, titles[role]) for role, column in labelled.items()}
    refuse_misaligned({titles[role]: column for role, column in labelled.items()})

    row_count = values["time"].size
    if "deviation" in values and not values["deviation"].ndim:
        values["deviation"] = np.full(row_count, values["deviation"])
    if any(column.shape != (row_count,) for column in values.values()):
        shapes = {titles[role]: column.shape for role, column in values.items()}
        raise InputError(f"The columns have the shapes {shapes}. Give each one number for every frame.")

    time_unit = unit_in_title(titles["time"]) or unit_in_labels(labelled["time"])
    return LabTable("The table", list(range(row_count)), titles, values, time_unit)


def _columns_by_title(data: Any, chosen: Mapping[str, str]) -> dict[Any, Any]:
    """Return all columns of a table in memory. If none holds the times, its index or coordinates count as columns."""
    data = listed(data)
    own_name = getattr(data, "name", None)  # of a Series or a DataArray of volumes
    named = named_columns(data, [own_name] if isinstance(own_name, str) else ())
    if named is None:
        raise InputError(
            f'The measurements need names, as in {{"time": t, "volume": v}}, which this {type(data).__name__} lacks. '
            "Give a dict, a data frame or the path of a CSV file."
        )

    has_times = any(columns.role_of(str(key)) == "time" or key == chosen.get("time") for key in named)
    return named if has_times else index_columns(data) | named


def _numbers(column: Any, title: str) -> np.ndarray:
    """Return a column as an array. Raises `InputError` unless it holds plain numbers."""
    numbers = plain_numbers(column, f"The column {title!r}")
    if numbers is None:
        raise InputError(f"The column {title!r} must hold plain numbers, in the campaign's units.")
    return numbers
