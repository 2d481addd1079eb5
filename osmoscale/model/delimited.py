"""Numbers in columns, as people and spreadsheets save them. What is ambiguous is refused, never guessed.

`with_header` or `without_header` cuts the lines of a file into cells, and `numbers` reads some of their columns.
"""

import csv
import io
import math
import re
from collections.abc import Callable, Collection
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from osmoscale.errors import InputError

NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)  # with a decimal point or comma
MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # such as 1,234
COMMENT = re.compile(r"#(?![A-Z]{2}|N/|#)")  # but not a spreadsheet's #N/A, #DIV/0! or ####
DELIMITERS = ";\t,| "  # semicolons come first, so that a lone column may hold decimal commas
SEARCHED_LINES = 100  # at the top of a file, among which the table must begin
SEARCHED_CHARACTERS = 10_000  # of each of those lines

Row = tuple[int, list[str]]  # the line's number from 1, and its cells


class Sheet(NamedTuple):
    """A table with a header, as text. Every row has a cell for each label."""

    header_line: int  # its number from 1
    labels: list[str]  # of the columns, each in one spelling
    rows: list[Row]
    titles: list[str]  # of the columns, as they are written


class _Header(NamedTuple):
    """The line that seems to be a table's header."""

    line_index: int
    delimiter: str
    matches: int  # how many of the sought names it has


class _Entry(NamedTuple):
    """A cell that should hold a number, with its place for a message."""

    line: int
    column: str
    text: str


def label(cell: str) -> str:
    """Return a column's title in one spelling: "# Cell ID" and "cell-id" are "cell_id"."""
    return re.sub(r"[\s-]+", "_", cell.lstrip("#").strip().lower())


def with_header(
    path: Path, lines: list[str], names: Collection[str], label: Callable[[str], str] = label
) -> Sheet | None:
    """Return the table below the line that has most of the `names`, or None if no line has one.

    `label` turns a title into the spelling of the `names`. Rows that repeat the header are dropped.
    """
    header = _find_header(lines, names, label)
    if header is None:
        return None
    _refuse_values_above(path, lines, header)

    start = header.line_index
    body = [re.sub(r"^\s*#", "", lines[start]), *lines[start + 1 :]]  # a header may be written as a comment
    (header_line, titles), *rows = _rows(path, body, start, header.delimiter)
    labels = [label(title) for title in titles]
    rows = [(line, cells) for line, cells in rows if [label(cell) for cell in cells] != labels]
    if not rows:
        raise InputError(f"{path} has no rows below its header. Add them.")
    return Sheet(header_line, labels, _padded(path, rows, len(labels), header.delimiter), titles)


def without_header(path: Path, lines: list[str]) -> list[Row]:
    """Return the rows from the first line that begins with two numbers, with as many columns as it begins with."""
    for start, line in enumerate(lines[:SEARCHED_LINES]):
        for delimiter in DELIMITERS:
            cells = [cell.strip().replace("−", "-") for cell in _cells(line.strip(), delimiter)]
            width = len(list(takewhile(NUMBER.fullmatch, cells)))
            if width < 2:
                continue

            # Spoilt rows above it belong to the table, so that they are refused and not passed over.
            while start > 0 and _is_spoilt_row(_cells(lines[start - 1].strip(), delimiter), len(cells)):
                start -= 1
            return _padded(path, _rows(path, lines[start:], start, delimiter), width, delimiter)
    raise InputError(f"{path} has no rows of numbers. Give one point a row, as x,y.")


def numbers(path: Path, rows: list[Row], columns: dict[str, int]) -> np.ndarray:
    """Return the numbers in some columns, (rows, columns). `columns` has the index of each, by its name in messages."""
    entries = [
        _Entry(line, name, cells[index].replace("−", "-")) for line, cells in rows for name, index in columns.items()
    ]
    for entry in entries:
        if not NUMBER.fullmatch(entry.text) or not math.isfinite(to_float(entry.text)):
            reason = f"{entry.text!r:.40} is not a finite number. Write one, without units or separators."
            raise _error_at(path, entry, reason)
    _refuse_thousands(path, entries)
    return np.array([to_float(entry.text) for entry in entries]).reshape(len(rows), len(columns))


def to_float(text: str) -> float:
    """Return the value of a text that matches `NUMBER`. A comma is taken for the decimal mark."""
    return float(text.replace(",", "."))


def _find_header(lines: list[str], names: Collection[str], label: Callable[[str], str]) -> _Header | None:
    """Return the first line and delimiter that give most of the `names`, or None if none gives one."""
    best = None
    most_matches = 0
    for index, line in enumerate(lines[:SEARCHED_LINES]):
        for delimiter in DELIMITERS:
            labels = [label(cell) for cell in _cells(line, delimiter)]
            matches = len(set(labels) & set(names))
            if delimiter == " " and len([word for word in labels if word]) > matches:
                continue  # a title that mentions some of the names among other words
            if matches > most_matches:
                best = _Header(index, delimiter, matches)
                most_matches = matches
    return best


def _refuse_values_above(path: Path, lines: list[str], header: _Header) -> None:
    """Raise `InputError` if a line above the header looks like a row of the table, which would be lost."""
    for number, line in enumerate(lines[: header.line_index], 1):
        cells = [cell.strip(' "') for cell in line.split(header.delimiter) if cell.strip()]
        if len(cells) >= max(header.matches, 2) and all(NUMBER.fullmatch(cell) for cell in cells):
            raise InputError(f"{path}, row {number}, column 1: values above the header. Move them below it.")


def _refuse_thousands(path: Path, entries: list[_Entry]) -> None:
    """Raise `InputError` for a number whose mark may separate thousands, to judge by the other numbers' marks."""
    clear_texts = [entry.text for entry in entries if not MAYBE_THOUSANDS.fullmatch(entry.text)]
    decimal_marks = {mark for mark in ".," if any(mark in text for text in clear_texts)}

    for entry in entries:
        if not MAYBE_THOUSANDS.fullmatch(entry.text):
            continue
        # 1.234 is taken at its word unless the table has decimal commas; 1,234 only if it clearly has.
        is_decimal = ("," not in decimal_marks) if "." in entry.text else (decimal_marks == {","})
        if not is_decimal:
            reason = f"{entry.text!r} may hold a decimal mark or a thousands separator. Use decimal points only."
            raise _error_at(path, entry, reason)


def _error_at(path: Path, entry: _Entry, reason: str) -> InputError:
    """Return the error that gives the `reason` with the entry's row and column."""
    return InputError(f"{path}, row {entry.line}, column {entry.column}: {reason}")


def _is_spoilt_row(cells: list[str], width: int) -> bool:
    """Return whether a line is a faulty row rather than a title: it has a row's `width`, and a number somewhere."""
    return len(cells) == width and any(NUMBER.fullmatch(cell.strip()) for cell in cells)


def _cells(line: str, delimiter: str) -> list[str]:
    """Return the cells of one line, to try a `delimiter` on it."""
    return next(csv.reader([line[:SEARCHED_CHARACTERS]], delimiter=delimiter, skipinitialspace=True), [])


def _rows(path: Path, body: list[str], start: int, delimiter: str) -> list[Row]:
    """Return the rows of the lines in `body`, without empty ones and comments. `start` lines come before it."""
    if delimiter == " ":
        body = [" ".join(line.split()) for line in body]
    reader = csv.reader(io.StringIO("\n".join(body)), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(start + reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{path}, row {start + reader.line_num}: {error}. Check its quotes.") from None
    return [(line, cells) for line, cells in rows if any(cells) and not COMMENT.match(cells[0])]


def _padded(path: Path, rows: list[Row], width: int, delimiter: str) -> list[Row]:
    """Return the rows with `width` cells each, by adding or dropping empty ones. Values beyond that are refused."""
    for line, cells in rows:
        if any(cells[width:]):
            hint = "With decimal commas, separate columns by semicolons." if delimiter == "," else "Remove the rest."
            raise InputError(f"{path}, row {line}, column {width + 1}: more values than columns. {hint}")
    return [(line, (cells + [""] * width)[:width]) for line, cells in rows]
