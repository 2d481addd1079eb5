"""The traced points in a text file, as napari, Cellpose, ImageJ, scikit-image, pandas and spreadsheets write them."""

import re
from collections.abc import Callable
from itertools import groupby
from pathlib import Path

import numpy as np

from osmoscale.errors import InputError
from osmoscale.host.text import read_text
from osmoscale.model import delimited
from osmoscale.model.delimited import Row, Sheet
from osmoscale.model.geometry.loops import CLOSED_GAP, OPEN_GAP, closes, segment_lengths, separate_loops

# The titles of columns that say which cell a row belongs to.
ID_TITLES = re.compile(r"(cell|contour|frame|label|mask|object|outline|roi|shape|slice)(_?(id|index|name|number|no))?")
SHORT_ID_TITLES = ("id", "index", "name", "t", "z")
IMAGE_AXES = {"row": "y", "r": "y", "column": "x", "col": "x", "c": "x"}
MIN_CELLPOSE_NUMBERS = 16  # in the longest line of a file that is taken for Cellpose's
ELLIPSE_POINTS = 128  # with which an ellipse of napari's is traced

Traces = dict[str, np.ndarray]  # the (points, 2) of each cell, by its label in the file, or by its number from 1
Note = Callable[[str], None]  # takes a sentence for the user on how a file was read


def read_traces(path: Path, note: Note) -> Traces:
    """Return the points of each cell in a file, whose layout is told from its header or else from its numbers."""
    lines = read_text(path).split("\n")

    sheet = delimited.with_header(path, lines, ("x", "y"), _x_or_y)
    if sheet is not None:
        return _from_named_columns(path, sheet)

    sheet = delimited.with_header(path, lines, ("axis_0", "axis_1", "axis_2"))
    if sheet is not None:
        return _from_napari(path, sheet)

    sheet = delimited.with_header(path, lines, ("x", "y"), _image_axis)
    if sheet is not None and {"x", "y"} <= set(sheet.labels):
        return _from_named_columns(path, sheet)

    traces = _from_cellpose(path, lines)
    if traces:
        return traces
    return _from_unnamed_columns(path, lines, note)


def plain_label(text: str) -> str:
    """Return a cell's label in one spelling: 007 and 7.0 are 7."""
    return re.sub(r"^0*(\d+)(\.0+)?$", r"\1", text)


def _x_or_y(title: str) -> str:
    """Return a column's label. That of x or y may carry a unit, which is dropped."""
    return re.sub(r"^([xy])([^a-z].*)?$", r"\1", delimited.label(title))


def _image_axis(title: str) -> str:
    """Return a column's label, with an image's columns and rows as x and y."""
    label = delimited.label(title)
    return IMAGE_AXES.get(label, label)


def _from_named_columns(path: Path, sheet: Sheet) -> Traces:
    """Return the cells in a table with columns x and y, and perhaps others that tell the cells apart."""
    if sheet.labels.count("x") != 1 or sheet.labels.count("y") != 1:
        raise InputError(f"{path}, row {sheet.header_line}: an outline needs one column x and one column y.")
    columns = {name: sheet.labels.index(name) for name in ("x", "y")}
    id_columns = [
        index for index, label in enumerate(sheet.labels) if ID_TITLES.fullmatch(label) or label in SHORT_ID_TITLES
    ]

    groups = _grouped(sheet.rows, id_columns)
    if len(groups) > 1:
        traces = {label: delimited.numbers(path, rows, columns) for label, rows in groups.items()}
        # Such a column may also name the stretches of one outline, so most of the groups must close.
        closed_count = sum(closes(points, OPEN_GAP) for points in traces.values())
        if 2 * closed_count > len(traces):
            return traces

    traces = _separated(path, sheet.rows, columns)
    other_columns = [index for index in range(len(sheet.labels)) if index not in columns.values()]
    return _relabelled(traces, sheet.rows, id_columns if len(traces) == 1 else other_columns)


def _grouped(rows: list[Row], columns: list[int]) -> dict[str, list[Row]]:
    """Return the rows, grouped by their values in those `columns` that vary, but less often than row numbers do."""
    telling_columns = []
    for index in columns:
        distinct_values = {cells[index] for _, cells in rows}
        if 1 < len(distinct_values) <= len(rows) / 3:  # an outline has at least three points
            telling_columns.append(index)

    groups: dict[str, list[Row]] = {}
    for line, cells in rows:
        label = "/".join(plain_label(cells[index]) for index in telling_columns)
        groups.setdefault(label, []).append((line, cells))
    return groups


def _relabelled(traces: Traces, rows: list[Row], columns: list[int]) -> Traces:
    """Return the `traces`, labelled by the first of the `columns` that has one value for each; or else as they are.

    They must be in the order of the rows.
    """
    sizes = [len(points) for points in traces.values()]
    for index in columns:
        labels = []
        run_lengths = []
        for label, run in groupby(plain_label(cells[index]) for _, cells in rows):
            labels.append(label)
            run_lengths.append(len(list(run)))
        if run_lengths == sizes and len(set(labels)) == len(labels) and all(labels):
            return dict(zip(labels, traces.values()))
    return traces


def _from_napari(path: Path, sheet: Sheet) -> Traces:
    """Return the cells in napari's layer of shapes, or the one in its layer of points."""
    axes = sorted(label for label in sheet.labels if re.fullmatch(r"axis_\d", label))
    if len(axes) < 2:
        raise InputError(f"{path}, row {sheet.header_line}: an outline needs the columns axis-0 and axis-1.")
    columns = {axis.replace("_", "-"): sheet.labels.index(axis) for axis in axes}

    if not {"index", "shape_type"} <= set(sheet.labels):
        return {"1": _points_in_slice(path, sheet.rows, columns)}

    index_column = sheet.labels.index("index")
    type_column = sheet.labels.index("shape_type")
    shapes: dict[str, list[Row]] = {}
    for line, cells in sheet.rows:
        shapes.setdefault(cells[index_column], []).append((line, cells))

    traces = {}
    for label, rows in shapes.items():
        points = _points_in_slice(path, rows, columns)
        _, first_cells = rows[0]
        is_ellipse = first_cells[type_column].lower() == "ellipse" and len(points) == 4
        traces[label] = _ellipse_in(points) if is_ellipse else points
    return traces


def _points_in_slice(path: Path, rows: list[Row], axes: dict[str, int]) -> np.ndarray:
    """Return napari's points as (points, 2). Its last axis is x, the one before is y, and others must not vary."""
    table = delimited.numbers(path, rows, axes)
    if np.ptp(table[:, :-2], axis=0).any():
        first_line, _ = rows[0]
        raise InputError(
            f"{path}, from row {first_line}: the points do not lie in one slice. "
            "Draw the cell in one; a 3D cell needs an STL, PLY or OBJ surface."
        )
    return table[:, [-1, -2]]


def _ellipse_in(corners: np.ndarray) -> np.ndarray:
    """Return points on the ellipse in a rectangle, whose four `corners` are what napari saves of it."""
    angles = np.linspace(0, 2 * np.pi, ELLIPSE_POINTS, endpoint=False)
    half_axes = (corners[[1, 3]] - corners[0]) / 2
    return corners.mean(axis=0) + np.column_stack([np.cos(angles), np.sin(angles)]) @ half_axes


def _from_cellpose(path: Path, lines: list[str]) -> Traces:
    """Return the cells in a file with one a line, as x,y,x,y,… in whole pixels; or none if the file is not so.

    Line n is the mask with label n.
    """
    lines = [re.sub(r'"|\.0+\b', "", line) for line in lines]
    body = [line.strip(" \t,;") for line in lines if not _is_comment(line)]
    if not all(re.fullmatch(r"[\d\s,;-]*", line) for line in body):
        return {}
    masks = [np.array(re.findall(r"-?\d+", line), dtype=float) for line in body]
    if max(map(len, masks), default=0) < MIN_CELLPOSE_NUMBERS:
        return {}

    if _are_x_and_y([numbers for numbers in masks if len(numbers)]):
        raise InputError(f"{path} seems to have x in one row and y in the next. Give one point a row, as x,y.")

    traces = {}
    for label, numbers in enumerate(masks, 1):
        if len(numbers) % 2:
            raise InputError(f"{path}: cell {label} has an odd count of numbers. Give x,y,x,y,… for one cell a line.")
        if len(numbers):
            traces[str(label)] = numbers.reshape(-1, 2)
    return traces


def _are_x_and_y(rows: list[np.ndarray]) -> bool:
    """Return whether these are two rows of one length that change gradually, as x,y,x,y,… would not."""
    if len(rows) != 2 or len(rows[0]) != len(rows[1]):
        return False
    return all(np.abs(np.diff(row)).max() < np.ptp(row) / 2 for row in rows)


def _from_unnamed_columns(path: Path, lines: list[str], note: Note) -> Traces:
    """Return the cells in two columns without a header, perhaps after row numbers or before a constant z."""
    rows = delimited.without_header(path, _without_numbered_header(lines))
    _, first_cells = rows[0]
    width = len(first_cells)
    columns = {str(index + 1): index for index in range(width)}

    first_numbers = [delimited.to_float(cell) for cell in first_cells if delimited.NUMBER.fullmatch(cell)]
    if first_numbers == list(range(width)) and _is_numbered_header(path, rows, columns, note):
        rows = rows[1:]

    table = delimited.numbers(path, _without_dividers(rows, columns), columns)
    if width == 3 and _are_row_numbers(table[:, 0]):
        return _separated(path, rows, {"2": 1, "3": 2})
    if width > 3 or np.ptp(table[:, 2:], axis=0).any():
        first_line, _ = rows[0]
        raise InputError(
            f"{path}, row {first_line}: {width} columns and no header. Name the columns x and y, and cell if there "
            "are several; with decimal commas, separate them by semicolons. A 3D cell needs an STL, PLY or OBJ surface."
        )
    return _separated(path, rows, {"1": 0, "2": 1})


def _are_row_numbers(column: np.ndarray) -> bool:
    """Return whether a column counts up by one. It may start again for each cell."""
    increments = np.diff(column)
    starts_again = column[1:] == column[0]
    return bool(((increments == 1) | starts_again).all() and increments.any())


def _without_numbered_header(lines: list[str]) -> list[str]:
    """Return the lines, with the header blanked that pandas writes for unnamed columns and an index.

    It numbers those columns. Indented, and above rows with one more number, 0,1 is surely a header.
    """
    filled = [index for index, line in enumerate(lines) if line.strip() and not _is_comment(line)]
    if len(filled) < 2:
        return lines
    header_index, row_index = filled[:2]
    header = _words(lines[header_index])
    titles = [word for word in header if word]

    is_indented = not header[0] or lines[header_index][0].isspace()
    if is_indented and titles in (["0", "1"], ["0", "1", "2"]) and len(_words(lines[row_index])) > len(titles):
        return [*lines[:header_index], "", *lines[header_index + 1 :]]
    return lines


def _is_numbered_header(path: Path, rows: list[Row], columns: dict[str, int], note: Note) -> bool:
    """Return whether a first row of 0,1 is pandas' header rather than a point. A choice in doubt gets a note."""
    first_line, first_cells = rows[0]
    other_rows = _without_dividers(rows[1:], columns)
    if len(other_rows) < 3:
        return False
    others = delimited.numbers(path, other_rows, columns)
    point = np.arange(len(columns))
    if (others[-1] == point).all():  # the outline ends where it began
        return False
    if len(columns) == 3 and others[0, 0] == 1:  # the rows are numbered, and this is number 0
        return False

    long_segment = np.sort(segment_lengths(others))[len(others) * 9 // 10 - 1]  # about the 90th percentile
    is_astray = np.linalg.norm(others[[0, -1]] - point, axis=1).min() > CLOSED_GAP * long_segment
    others_have_decimals = all(re.search("[.,]", cell) for _, cells in other_rows for cell in cells)
    is_spelt_otherwise = others_have_decimals and first_cells[0] == "0"

    # It is a header if the other rows close without it. The less surely they do, the more must speak against it.
    is_header = bool(
        (others[0] == others[-1]).all()
        or (is_astray and closes(others, OPEN_GAP))
        or (is_spelt_otherwise and closes(others, CLOSED_GAP))
    )
    reading = "a header, as pandas writes it" if is_header else "a point, not as a header"
    note(f"Row {first_line} of {path.name} is taken as {reading}. A header x,y would leave no doubt.")
    return is_header


def _separated(path: Path, rows: list[Row], columns: dict[str, int]) -> Traces:
    """Return the cells that follow each other in the rows without labels, numbered from 1."""
    point_rows = _without_dividers(rows, columns) or rows  # if all are NaN, `numbers` says so
    points = delimited.numbers(path, point_rows, columns)
    line_numbers = [line for line, _ in point_rows]
    loops = separate_loops(points, breaks=np.flatnonzero(np.diff(line_numbers) > 1) + 1)
    if loops is not None:
        return {str(number): loop for number, loop in enumerate(loops, 1)}

    # Within one cell, a row of NaN divides nothing: it is a lost point, which `numbers` refuses.
    inner_rows = [(line, cells) for line, cells in rows if line_numbers[0] <= line <= line_numbers[-1]]
    return {"1": delimited.numbers(path, inner_rows, columns)}


def _without_dividers(rows: list[Row], columns: dict[str, int]) -> list[Row]:
    """Return the rows without those that have NaN in all `columns`, as some tools write between two cells."""
    return [(line, cells) for line, cells in rows if any(cells[index].lower() != "nan" for index in columns.values())]


def _is_comment(line: str) -> bool:
    """Return whether a line is a comment, which may be indented."""
    return delimited.COMMENT.match(line.strip()) is not None


def _words(line: str) -> list[str]:
    """Return a line's cells for any usual delimiter. The first is empty if a comma or a semicolon begins the line."""
    return re.split(r"[\s,;]+", line.replace('"', "").strip())
