"""Reading a table of parameters from a text file."""

from pathlib import Path

import numpy as np

from osmoscale.errors import InputError, suggestion
from osmoscale.host.text import read_text
from osmoscale.labels.rounding import is_same
from osmoscale.model.delimited import NUMBER, Row, Sheet, numbers, with_header
from osmoscale.model.parameters import ParameterSpace

INDEX_LABELS = ("", "id", "index", "run", "no")  # of a first column that only numbers the rows


def read_table(path: Path, space: ParameterSpace, *, inside: bool = False) -> np.ndarray:
    """Return the varying parameters of each row, (rows, len(space.names)). `inside` refuses rows outside the box."""
    sheet = with_header(path, read_text(path).split("\n"), space.ranges)
    if sheet is None:
        raise InputError(f"{path} has no header row. Put the column names first: {','.join(space.names)}")
    rows = sheet.rows
    columns = _parameter_columns(path, sheet, space)
    values = dict(zip(columns, numbers(path, rows, columns).T))
    _check_fixed(path, rows, values, space)

    table = np.array([values[name] for name in space.names]).reshape(len(space.names), len(rows)).T
    if inside:
        _check_inside(path, rows, table, space)
    return table


def _parameter_columns(path: Path, sheet: Sheet, space: ParameterSpace) -> dict[str, int]:
    """Return the index of each parameter's column. All varying ones must have one, and fixed ones may."""
    header = f"{path}, row {sheet.header_line}"
    columns: dict[str, int] = {}
    for index, label in enumerate(sheet.labels):
        where = f"{header}, column {index + 1}"
        if label in columns:
            raise InputError(f"{where}: {label} appears twice. Remove one.")
        if label in space.ranges:
            columns[label] = index
            continue

        # Notes and row numbers are passed over; other numbers may be a misspelt or shifted parameter.
        column = [cells[index] for _, cells in sheet.rows]
        is_index = index == 0 and label in INDEX_LABELS and all(cell.isdigit() for cell in column)
        if not is_index and any(NUMBER.fullmatch(cell) for cell in column):
            if not label:
                raise InputError(f"{where}: numbers without a column name. Name the column, or check the commas.")
            raise InputError(f"{where}: unknown parameter {label!r}. {suggestion(label, space.names)}")

    missing = [name for name in space.names if name not in columns]
    if missing:
        raise InputError(f"{header}: no column for {', '.join(missing)}. Add it.")
    return columns


def _check_fixed(path: Path, rows: list[Row], values: dict[str, np.ndarray], space: ParameterSpace) -> None:
    """Raise `InputError` if the column of a fixed parameter has another value than the fixed one."""
    for name, fixed in space.fixed.items():
        if name not in values:
            continue
        wrong_rows = np.flatnonzero(~is_same(values[name], fixed))
        if len(wrong_rows):
            line, _ = rows[wrong_rows[0]]
            raise InputError(
                f"{path}, row {line}, column {name}: {name} is fixed at {fixed}. "
                "Remove the column, or train with a range for it."
            )


def _check_inside(path: Path, rows: list[Row], table: np.ndarray, space: ParameterSpace) -> None:
    """Raise `InputError` for the first entry of the `table` that lies outside the box."""
    outside = np.argwhere(space.outside(table))
    if len(outside):
        row, column = outside[0]
        line, _ = rows[row]
        raise InputError(
            f"{path}, row {line}, column {space.names[column]}: {table[row, column]:g} is outside "
            f"{space.box[column].tolist()}. Correct it, or widen that range under [parameters]."
        )
