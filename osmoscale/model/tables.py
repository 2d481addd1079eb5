"""Parameter tables as people and spreadsheets save them. What is ambiguous is refused, never guessed."""

import csv
import io
import re
from pathlib import Path

import numpy as np

from osmoscale.errors import InputError, suggestion
from osmoscale.host.text import read_text
from osmoscale.model.parameters import ParameterSpace

NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
COMMENT = re.compile(r"#(?![A-Z]{2}|N/|#)")  # but not a spreadsheet's #N/A, #DIV/0! or ####
Row = tuple[int, list[str]]


def read_table(path: Path, space: ParameterSpace, *, inside: bool = False) -> np.ndarray:
    """The varying parameters of each row: (rows, len(space.names)). `inside` refuses rows outside the box."""
    delimiter, (header_line, header), rows = _split(path, read_text(path), space)
    labels = [_label(cell) for cell in header]
    rows = [row for row in rows if [_label(cell) for cell in row[1]] != labels]
    if not rows:
        raise InputError(f"{path} has no rows below its header. Add one row per parameter set.")
    for line, cells in rows:
        if any(cells[len(header) :]):
            hint = "With decimal commas, separate columns by semicolons." if delimiter == "," else "Remove the rest."
            raise InputError(f"{path}, row {line}, column {len(header) + 1}: more values than column names. {hint}")
        cells += [""] * (len(header) - len(cells))
    columns = _columns(f"{path}, row {header_line}", labels, rows, space)
    cells_read = [(line, name, cells[index]) for line, cells in rows for name, index in columns.items()]
    values = _numbers(path, cells_read).reshape(len(rows), len(columns))
    named = dict(zip(columns, values.T))
    for name, fixed in space.fixed.items():
        if name in named and len(wrong := np.flatnonzero(~np.isclose(named[name], fixed, rtol=1e-12, atol=0))):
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


def _label(cell: str) -> str:
    return re.sub(r"[\s-]+", "_", cell.lstrip("#").strip().lower())


def _split(path: Path, text: str, space: ParameterSpace) -> tuple[str, Row, list[Row]]:
    """The delimiter, the header (the line that names most parameters), and the rows below it."""
    best, lines = (0, ";", 0), text.split("\n")
    for number, line in enumerate(lines[:100]):
        # Semicolons come first, so that a lone column may hold decimal commas.
        for delimiter in ";\t,| ":
            cells = next(csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True), [])
            score = len({_label(cell) for cell in cells} & set(space.ranges))
            if delimiter == " " and len([cell for cell in cells if _label(cell)]) > score:
                continue  # a title that mentions parameters
            if score > best[0]:
                best = (score, delimiter, number)
    score, delimiter, start = best
    if not score:
        raise InputError(f"{path} has no header row. Put the column names first: {','.join(space.names)}")
    for number, line in enumerate(lines[:start]):
        cells = [cell.strip(' "') for cell in line.split(delimiter) if cell.strip()]
        if len(cells) >= max(score, 2) and all(map(NUMBER.fullmatch, cells)):
            raise InputError(f"{path}, row {number + 1}, column 1: values above the header. Move them below it.")
    body = [re.sub(r"^\s*#", "", lines[start]), *lines[start + 1 :]]
    source = io.StringIO("\n".join(" ".join(line.split()) for line in body) if delimiter == " " else "\n".join(body))
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(start + reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{path}, row {start + reader.line_num}: {error}. Check its quotes.") from None
    header, *rest = [(line, cells) for line, cells in rows if any(cells) and not COMMENT.match(cells[0])]
    return delimiter, header, rest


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


def _numbers(path: Path, cells: list[tuple[int, str, str]]) -> np.ndarray:
    def refuse(cell: tuple[int, str, str], reason: str) -> InputError:
        return InputError(f"{path}, row {cell[0]}, column {cell[1]}: {reason}")

    cells = [(line, name, text.replace("−", "-")) for line, name, text in cells]
    for cell in cells:
        if not NUMBER.fullmatch(cell[2]) or not np.isfinite(float(cell[2].replace(",", "."))):
            raise refuse(cell, f"{cell[2]!r:.40} is not a finite number. Write one, without units or separators.")
    marks = {mark for _, _, text in cells if not MAYBE_THOUSANDS.fullmatch(text) for mark in ".," if mark in text}
    for cell in cells:
        # 1.234 is taken at its word unless the table has decimal commas; 1,234 only if it clearly has.
        if MAYBE_THOUSANDS.fullmatch(cell[2]) and ("," in marks if "." in cell[2] else marks != {","}):
            raise refuse(
                cell,
                f"{cell[2]!r} may hold a decimal mark or a thousands separator. Use decimal points only.",
            )
    return np.array([float(text.replace(",", ".")) for _, _, text in cells])
