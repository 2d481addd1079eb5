"""Users' tables, rows and ranges of parameters as arrays in a model's order: by name, wherever they have names."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from osmoscale.errors import InputError, suggestion
from osmoscale.labels.axes import has_parameters_first
from osmoscale.labels.columns import Columns, labels_by_axis, listed, named_columns, refuse_misaligned
from osmoscale.labels.numbers import has_unit, is_quantity, plain_numbers
from osmoscale.labels.rounding import is_same
from osmoscale.labels.times import words_in

# The labels by which the two ends of a range are told apart.
LOW_ENDS = ("low", "lower", "min", "minimum", "lo", "lb", "from", "start")
HIGH_ENDS = ("high", "upper", "max", "maximum", "hi", "ub", "to", "stop", "end")
BOUND_WORDS = ("bound", "bounds", "limit", "value")  # which add nothing to those, as in "lower_bound"


def as_array(table: Any, names: Sequence[str], fixed: Mapping[str, float] | None = None) -> np.ndarray:
    """Return a user's table as a new array (n, len(names)) of finite numbers, or raise `InputError`.

    Columns of text are passed over. A column for one of the `fixed` parameters must have its value, and is left out.
    """
    fixed = fixed or {}
    table = listed(table)
    columns = named_columns(table, (*names, *fixed))
    values = _by_position(table) if columns is None else _by_name(columns, names, fixed)

    if values is None or not values.ndim:
        raise InputError(
            f"The table must hold numbers, as a dict, a data frame or an array with the columns {', '.join(names)}; "
            f"not this {type(table).__name__}."
        )
    if values.ndim != 2 or values.shape[1] != len(names):
        raise InputError(f"The table must have shape (n, {len(names)}), for {', '.join(names)}; not {values.shape}.")
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise InputError(f"{names[column]} must be finite, not {values[row, column]} (row {row}).")
    return values


def as_row(row: Any, names: Sequence[str]) -> np.ndarray:
    """Return one row of parameters, with or without names, as a new array (len(names),)."""
    if named_columns(row, names) is None:
        numbers = plain_numbers(row, "Parameters")
        if numbers is not None:
            row = numbers.reshape(1, -1)

    table = as_array(row, names)
    if len(table) != 1:
        raise InputError(f"Give one row of parameters, not {len(table)}.")
    return table[0]


def named_ranges(box: Any) -> Columns | None:
    """Return (low, high) by the parameters' names, from a dict or a labelled table; or None if the box has no names."""
    labels = labels_by_axis(box)
    if len(labels) != 2:
        return None if _columns_of_ends(box) else named_columns(box)
    if _has_row_for_each_parameter(labels):
        box = box.T
        labels = labels[::-1]

    columns = named_columns(box)
    positions = _positions_of_ends(labels[0])
    if columns is None or not positions:
        return columns
    return {name: [list(column)[position] for position in positions] for name, column in columns.items()}


def unnamed_ranges(box: Any) -> np.ndarray | None:
    """Return a box whose parameters have no names as an array (parameters, 2), or None if it is no such thing."""
    columns = _columns_of_ends(box)
    ends = plain_numbers(columns or box, "box")
    if ends is None:
        return None
    if columns:
        return ends.T

    for axis, labels in enumerate(labels_by_axis(box)):
        positions = _positions_of_ends(labels)
        if ends.ndim == 2 and positions:
            return np.moveaxis(ends, axis, 1)[:, positions]

    if ends.size % 2 or (ends.ndim > 1 and ends.shape[-1] != 2):
        return None
    return ends.reshape(-1, 2)


def _has_row_for_each_parameter(labels: list[list[Any]]) -> bool:
    """Tell from a box's `labels` by axis whether its rows are the parameters, and its columns the ends."""
    row_labels, column_labels = labels
    if _positions_of_ends(column_labels):
        return True
    return not _positions_of_ends(row_labels) and any(isinstance(label, str) for label in row_labels)


def _columns_of_ends(box: Any) -> list[Any]:
    """Return the columns of the low and the high ends, of a table without an index such as Polars'. Or else none."""
    if isinstance(box, Mapping) or labels_by_axis(box):  # a dict's keys are parameters, even "start" and "end"
        return []
    columns = named_columns(box) or {}
    return [list(columns.values())[position] for position in _positions_of_ends(list(columns))]


def _positions_of_ends(labels: list[Any]) -> list[int]:
    """Return where the low and the high end stand along an axis. The list is empty unless its labels tell."""
    words = ["".join(word for word in words_in(label) if word not in BOUND_WORDS) for label in labels]
    lows = [position for position, word in enumerate(words) if word in LOW_ENDS]
    highs = [position for position, word in enumerate(words) if word in HIGH_ENDS]
    positions = lows + highs
    return positions if len(positions) == 2 else []


def _by_position(table: Any) -> np.ndarray | None:
    """Return the numbers of a table without named columns, transposed if its first dimension is the parameters'."""
    values = plain_numbers(table, "Parameters")
    if values is not None and has_parameters_first(table):
        return values.T
    return values


def _by_name(columns: Columns, names: Sequence[str], fixed: Mapping[str, float]) -> np.ndarray:
    """Return the `columns` with these `names` as an array (n, len(names)). One number stands for a whole column."""
    numeric = _numeric_columns(columns, names, fixed)
    missing = [name for name in names if name not in numeric]
    if missing:
        raise InputError(f"The table has no column for {', '.join(missing)}. Give all of: {', '.join(names)}.")

    refuse_misaligned({name: columns[name] for name in numeric})
    lengths = {name: len(values) for name, values in numeric.items() if values.ndim}
    if len(set(lengths.values())) > 1:
        raise InputError(f"The table's columns differ in length: {lengths}. Give each as many rows.")

    table = np.empty((max(lengths.values(), default=1), len(names)))
    for index, name in enumerate(names):
        table[:, index] = numeric[name]
    return table


def _numeric_columns(columns: Columns, names: Sequence[str], fixed: Mapping[str, float]) -> dict[str, np.ndarray]:
    """Return the columns of varying and `fixed` parameters as plain numbers, and refuse any other column of numbers."""
    numeric = {}
    for name, column in columns.items():
        if name not in (*names, *fixed):
            # Notes and dates are passed over; other numbers may be a misspelt parameter.
            if is_quantity(column) or (not has_unit(column) and plain_numbers(column, str(name)) is not None):
                raise InputError(f"The table has the unknown column {name!r}. {suggestion(str(name), names)}")
            continue

        values = plain_numbers(column, f"The column {name!r}")
        if values is None or values.ndim > 1:
            raise InputError(f"The column {name!r} must hold numbers, one for each row or one for all.")
        if name in fixed and not is_same(values, fixed[name]).all():
            raise InputError(f"{name} is fixed at {fixed[name]}. Leave it out, or train with a range for it.")
        numeric[name] = values
    return numeric
