"""The traced points in a text file, as napari, Cellpose, ImageJ, scikit-image, pandas and spreadsheets write them."""

import re
from collections.abc import Callable
from itertools import groupby, pairwise
from pathlib import Path

import numpy as np

from osmoscale.errors import InputError
from osmoscale.host.text import read_text
from osmoscale.model import delimited
from osmoscale.model.delimited import Row, Sheet

OPEN = 3  # times the longest other segment: a gap that no tracer leaves within one outline
CLOSED = 1.5  # times that: a gap across which a run of points surely closes
# Columns that say which cell a row belongs to.
NAMES = re.compile(r"(cell|contour|frame|label|mask|object|outline|roi|shape|slice)(_?(id|index|name|number|no))?")
SHORT_NAMES = ("id", "index", "name", "t", "z")
IMAGE_AXES = {"row": "y", "r": "y", "column": "x", "col": "x", "c": "x"}
LEAST_CELLPOSE = 16  # numbers in the longest line
LEAST_LOOP = 12  # points, whose ends do not come close by chance
ELLIPSE_POINTS = 128

Traces = dict[str, np.ndarray]  # the (points, 2) of each cell, by its label in the file, or by its number from 1
Note = Callable[[str], None]


def read_traces(path: Path, note: Note) -> Traces:
    lines = read_text(path).split("\n")
    if sheet := delimited.with_header(path, lines, ("x", "y"), _x_or_y):
        return _with_names(path, sheet)
    if sheet := delimited.with_header(path, lines, ("axis_0", "axis_1", "axis_2")):
        return _from_napari(path, sheet)
    if (sheet := delimited.with_header(path, lines, ("x", "y"), _image_axis)) and {"x", "y"} <= set(sheet.labels):
        return _with_names(path, sheet)
    return _from_cellpose(path, lines) or _without_names(path, lines, note)


def _x_or_y(cell: str) -> str:
    """Either may carry a unit."""
    return re.sub(r"^([xy])([^a-z].*)?$", r"\1", delimited.label(cell))


def _image_axis(cell: str) -> str:
    return IMAGE_AXES.get(delimited.label(cell), delimited.label(cell))


def _with_names(path: Path, sheet: Sheet) -> Traces:
    if sorted(name for name in sheet.labels if name in ("x", "y")) != ["x", "y"]:
        raise InputError(f"{path}, row {sheet.header_line}: an outline needs one column x and one column y.")
    columns = {name: sheet.labels.index(name) for name in "xy"}

    naming = [index for index, name in enumerate(sheet.labels) if NAMES.fullmatch(name) or name in SHORT_NAMES]
    groups = _grouped(sheet.rows, naming)
    if len(groups) > 1:
        traces = {label: delimited.numbers(path, rows, columns) for label, rows in groups.items()}
        # Such a column may also name the stretches of one outline.
        if 2 * sum(_closes(points, OPEN) for points in traces.values()) > len(traces):
            return traces

    cells = _separated(path, sheet.rows, columns)
    others = [index for index in range(len(sheet.labels)) if index not in columns.values()]
    return _labelled(cells, sheet.rows, naming if len(cells) == 1 else others)


def _labelled(cells: Traces, rows: list[Row], columns: list[int]) -> Traces:
    """By the first of the `columns` that has one value for each of the `cells`, which are in the order of the rows."""
    sizes = [len(points) for points in cells.values()]
    for index in columns:
        runs = [(label, len([*run])) for label, run in groupby(plain_label(row[index]) for _, row in rows)]
        labels = [label for label, _ in runs]
        if [size for _, size in runs] == sizes and len(set(labels)) == len(labels) and all(labels):
            return dict(zip(labels, cells.values()))
    return cells


def plain_label(text: str) -> str:
    """007 and 7.0 are 7."""
    return re.sub(r"^0*(\d+)(\.0+)?$", r"\1", text)


def _grouped(rows: list[Row], columns: list[int]) -> dict[str, list[Row]]:
    """By those of the `columns` that vary, but less often than row numbers do."""
    telling = [index for index in columns if 1 < len({cells[index] for _, cells in rows}) <= len(rows) / 3]
    groups: dict[str, list[Row]] = {}
    for line, cells in rows:
        label = "/".join(plain_label(cells[index]) for index in telling)
        groups.setdefault(label, []).append((line, cells))
    return groups


def _from_napari(path: Path, sheet: Sheet) -> Traces:
    """A layer of shapes, or of points. The last axis is x, and the one before it is y."""
    axes = sorted(name for name in sheet.labels if re.fullmatch(r"axis_\d", name))
    if len(axes) < 2:
        raise InputError(f"{path}, row {sheet.header_line}: an outline needs the columns axis-0 and axis-1.")
    columns = {name.replace("_", "-"): sheet.labels.index(name) for name in axes}
    are_shapes = {"index", "shape_type"} <= set(sheet.labels)
    shapes: dict[str, list[Row]] = {}
    for line, cells in sheet.rows:
        shapes.setdefault(cells[sheet.labels.index("index")] if are_shapes else "1", []).append((line, cells))

    traces = {}
    for label, rows in shapes.items():
        table = delimited.numbers(path, rows, columns)
        line, cells = rows[0]
        if np.ptp(table[:, :-2], axis=0).any():
            raise InputError(
                f"{path}, from row {line}: the points do not lie in one slice. "
                "Draw the cell in one; a 3D cell needs an STL, PLY or OBJ surface."
            )
        points = table[:, [-1, -2]]
        is_ellipse = are_shapes and cells[sheet.labels.index("shape_type")].lower() == "ellipse" and len(points) == 4
        traces[label] = _ellipse_in(points) if is_ellipse else points
    return traces


def _ellipse_in(box: np.ndarray) -> np.ndarray:
    """napari saves the four corners around it."""
    angles = np.linspace(0, 2 * np.pi, ELLIPSE_POINTS, endpoint=False)
    half_axes = (box[[1, 3]] - box[0]) / 2
    return box.mean(axis=0) + np.column_stack([np.cos(angles), np.sin(angles)]) @ half_axes


def _from_cellpose(path: Path, lines: list[str]) -> Traces:
    """One cell a line, as x,y,x,y,… in whole pixels; empty if the file is not so. Line n is the mask with label n."""
    lines = [re.sub(r'"|\.0+\b', "", line) for line in lines]
    body = [line.strip(" \t,;") for line in lines if not delimited.COMMENT.match(line.strip())]
    if not all(re.fullmatch(r"[\d\s,;-]*", line) for line in body):
        return {}
    numbers = [np.array(re.findall(r"-?\d+", line), dtype=float) for line in body]
    if max(map(len, numbers), default=0) < LEAST_CELLPOSE:
        return {}

    filled = [each for each in numbers if len(each)]
    are_two_rows = len(filled) == 2 and len(filled[0]) == len(filled[1])
    if are_two_rows and all(np.abs(np.diff(each)).max() < np.ptp(each) / 2 for each in filled):
        raise InputError(f"{path} seems to have x in one row and y in the next. Give one point a row, as x,y.")
    for label, each in enumerate(numbers, 1):
        if len(each) % 2:
            raise InputError(f"{path}: cell {label} has an odd count of numbers. Give x,y,x,y,… for one cell a line.")
    return {str(label): each.reshape(-1, 2) for label, each in enumerate(numbers, 1) if len(each)}


def _without_names(path: Path, lines: list[str], note: Note) -> Traces:
    """Two columns, perhaps after row numbers or before a constant z."""
    rows = delimited.without_header(path, _without_numbered_header(lines))
    width = len(rows[0][1])
    columns = {str(index + 1): index for index in range(width)}
    first = [float(cell.replace(",", ".")) for cell in rows[0][1] if delimited.NUMBER.fullmatch(cell)]
    if first == [*range(width)] and _is_header(path, rows, columns, note):
        rows = rows[1:]

    table = delimited.numbers(path, [row for row in rows if not _is_divider(row, columns)], columns)
    steps = np.diff(table[:, 0])
    if width == 3 and ((steps == 1) | (table[1:, 0] == table[0, 0])).all() and steps.any():
        return _separated(path, rows, {"2": 1, "3": 2})
    if width > 3 or np.ptp(table[:, 2:], axis=0).any():
        raise InputError(
            f"{path}, row {rows[0][0]}: {width} columns and no header. Name the columns x and y, and cell if there "
            "are several; with decimal commas, separate them by semicolons. A 3D cell needs an STL, PLY or OBJ surface."
        )
    return _separated(path, rows, {"1": 0, "2": 1})


def _without_numbered_header(lines: list[str]) -> list[str]:
    """pandas numbers the columns that have no names. Above rows with one more number, that is surely a header."""
    filled = [index for index, line in enumerate(lines) if line.strip() and not delimited.COMMENT.match(line.strip())]
    if len(filled) < 2:
        return lines
    first, second = (re.split(r"[\s,;]+", lines[index].replace('"', "").strip()) for index in filled[:2])
    names = [cell for cell in first if cell]
    is_indented = not first[0] or lines[filled[0]][0].isspace()
    if is_indented and names in (["0", "1"], ["0", "1", "2"]) and len(second) > len(names):
        return ["" if index == filled[0] else line for index, line in enumerate(lines)]
    return lines


def _is_header(path: Path, rows: list[Row], columns: dict[str, int], note: Note) -> bool:
    """Whether a first row of 0,1 is pandas' header rather than a point. Either reading gets a note."""
    others = [row for row in rows[1:] if not _is_divider(row, columns)]
    if len(others) < 3:
        return False
    rest = delimited.numbers(path, others, columns)
    point = np.arange(len(columns))
    if (rest[-1] == point).all() or (len(columns) == 3 and rest[0, 0] == 1):  # it closes the outline, or has number 0
        return False

    usual = np.sort(_lengths(rest))[len(rest) * 9 // 10 - 1]
    is_astray = np.linalg.norm(rest[[0, -1]] - point, axis=1).min() > CLOSED * usual
    is_spelt_otherwise = all(re.search("[.,]", cell) for _, cells in others for cell in cells) and rows[0][1][0] == "0"
    is_header = (rest[0] == rest[-1]).all() or (_closes(rest, OPEN) and is_astray)
    is_header = is_header or (is_spelt_otherwise and _closes(rest, CLOSED))
    taken = "a header, as pandas writes it" if is_header else "a point, not as a header"
    note(f"Row {rows[0][0]} of {path.name} is taken as {taken}. A header x,y would leave no doubt.")
    return bool(is_header)


def _is_divider(row: Row, columns: dict[str, int]) -> bool:
    return all(row[1][index].lower() == "nan" for index in columns.values())


def _separated(path: Path, rows: list[Row], columns: dict[str, int]) -> Traces:
    """Cells that follow each other without labels. A cut counts only if all the pieces close."""
    kept = [row for row in rows if not _is_divider(row, columns)] or rows
    points = delimited.numbers(path, kept, columns)
    lengths = _lengths(points)
    after_empty_rows = np.flatnonzero(np.diff([line for line, _ in kept]) > 1) + 1

    for cuts, gap in ((after_empty_rows, OPEN), (_ends_of_loops(points), 0), (_jumps(lengths), CLOSED)):
        pieces = np.split(points, cuts)
        if len(pieces) > 1 and all(_closes(piece, gap) for piece in pieces) and _lie_apart(pieces):
            return {str(number): piece for number, piece in enumerate(pieces, 1)}
    inner_rows = [row for row in rows if kept[0][0] <= row[0] <= kept[-1][0]]
    return {"1": delimited.numbers(path, inner_rows, columns)}


def _ends_of_loops(points: np.ndarray) -> list[int]:
    """After each return to a loop's first point, if the next step is longer than any in the loop."""
    cuts: list[int] = []
    start, lengths = 0, _lengths(points)
    while True:
        returns = start + np.flatnonzero((points[start:-1] == points[start]).all(axis=1))
        ends = [end for end in returns if end > start + 2 and lengths[end] > lengths[start:end].max()]
        if not ends:
            return cuts
        start = int(ends[0]) + 1
        cuts.append(start)


def _jumps(lengths: np.ndarray) -> np.ndarray:
    """After the steps that are far longer than all others."""
    ranked = np.sort(lengths[lengths > 0])
    upper = ranked[len(ranked) // 2 :]
    is_leap = upper[1:] > OPEN * upper[:-1]
    return np.flatnonzero(lengths > upper[is_leap.argmax()]) + 1 if is_leap.any() else np.empty(0, dtype=int)


def _lie_apart(pieces: list[np.ndarray]) -> bool:
    """Whether the way from each to the next is no step of one outline that has an empty row in it."""
    if all((piece[0] == piece[-1]).all() or (len(piece) >= LEAST_LOOP and _closes(piece, CLOSED)) for piece in pieces):
        return True
    ways = [np.linalg.norm(second[0] - first[-1]) for first, second in pairwise(pieces)]
    return bool(np.median(ways) > CLOSED * np.median([_lengths(piece).max() for piece in pieces]))


def _closes(points: np.ndarray, gap: float) -> bool:
    """Whether its ends are at most `gap` times its longest segment apart."""
    return len(points) >= 3 and bool(np.linalg.norm(points[-1] - points[0]) <= gap * _lengths(points).max())


def _lengths(points: np.ndarray) -> np.ndarray:
    return np.linalg.norm(np.diff(points, axis=0), axis=1)
