"""Parameter tables in files."""

from pathlib import Path

import numpy as np

from osmoscale.errors import InputError, suggestion
from osmoscale.host.text import read_text
from osmoscale.labels.rounding import is_same
from osmoscale.model.delimited import NUMBER, Row, numbers, with_header
from osmoscale.model.parameters import ParameterSpace


def read_table(path: Path, space: ParameterSpace, *, inside: bool = False) -> np.ndarray:
    """The varying parameters of each row: (rows, len(space.names)). `inside` refuses rows outside the box."""
    sheet = with_header(path, read_text(path).split("\n"), space.ranges)
    if not sheet:
        raise InputError(f"{path} has no header row. Put the column names first: {','.join(space.names)}")
    header_line, labels, rows, _ = sheet
    columns = _columns(f"{path}, row {header_line}", labels, rows, space)
    named = dict(zip(columns, numbers(path, rows, columns).T))
    for name, fixed in space.fixed.items():
        if name in named and len(wrong := np.flatnonzero(~is_same(named[name], fixed))):
            raise InputError(
                f"{path}, row {rows[wrong[0]][0]}, column {name}: {name} is fixed at {fixed}. "
                "Remove the column, or train with a range for it."
            )
    table = np.array([named[name] for name in space.names]).reshape(len(space.names), len(rows)).T
    if inside and len(outside := np.argwhere(space.outside(table))):
        row, column = outside[0]
        raise InputError(
            f"{path}, row {rows[row][0]}, column {space.names[column]}: {table[row, column]:g} is outside "
            f"{space.box[column].tolist()}. Correct it, or widen that range under [parameters]."
        )
    return table


def _columns(place: str, labels: list[str], rows: list[Row], space: ParameterSpace) -> dict[str, int]:
    columns: dict[str, int] = {}
    for index, label in enumerate(labels):
        here = f"{place}, column {index + 1}"
        if label in columns:
            raise InputError(f"{here}: {label} appears twice. Remove one.")
        if label in space.ranges:
            columns[label] = index
            continue
        # Notes and row numbers are passed over; other numbers may be a misspelt or shifted parameter.
        cells = [cells[index] for _, cells in rows]
        is_index = index == 0 and label in ("", "id", "index", "run", "no") and all(map(str.isdigit, cells))
        if not is_index and any(map(NUMBER.fullmatch, cells)):
            if not label:
                raise InputError(f"{here}: numbers without a column name. Name the column, or check the commas.")
            raise InputError(f"{here}: unknown parameter {label!r}. {suggestion(label, space.names)}")
    if missing := [name for name in space.names if name not in columns]:
        raise InputError(f"{place}: no column for {', '.join(missing)}. Add it.")
    return columns
