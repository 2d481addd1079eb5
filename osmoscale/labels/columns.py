"""The named columns of anything that has names: dicts, data frames, Series, DataArrays, records, and lists of rows."""

from collections import deque
from collections.abc import Collection, Iterator, Mapping, Sequence, ValuesView
from itertools import combinations
from typing import Any

import numpy as np

from osmoscale.errors import InputError
from osmoscale.labels.axes import dimension_names, has_parameters_first, is_unnamed
from osmoscale.labels.origins import is_pandas, is_xarray

Columns = dict[Any, Any]  # by name, each as the user gave it


def listed(table: Any) -> Any:
    """Return an iterator or a deque of rows, or a dict's values, as a list. Anything else is returned as it is."""
    return list(table) if isinstance(table, Iterator | deque | ValuesView) else table


def named_columns(table: Any, wanted: Collection[str] = ()) -> Columns | None:
    """Return the columns by their names, or None for a table without names. A single row has a number for each.

    The `wanted` names tell which axis holds the columns, where both have labels. An index or a coordinate
    counts as a column only if it is wanted.
    """
    columns = _data_columns(table, wanted)
    from_index = {name: values for name, values in index_columns(table).items() if name in wanted}
    if columns is not None:
        return from_index | columns
    if from_index and getattr(table, "name", None) in wanted:
        return from_index | {table.name: table}
    return None


def index_columns(table: Any) -> Columns:
    """Return the named levels of a pandas index, or the coordinates of an xarray object."""
    if is_xarray(table):
        return dict(table.coords)
    if is_pandas(table):
        return {name: table.index.get_level_values(name) for name in table.index.names if name is not None}
    return {}


def named_row(row: Any) -> Columns | None:
    """Return the entries of a dict, a record, a named tuple, or a Series or DataArray with text labels; else None."""
    if isinstance(row, Mapping):
        return dict(row)
    if isinstance(row, tuple) and hasattr(row, "_fields"):
        return {name: entry for name, entry in zip(row._fields, row) if name != "Index"}  # which itertuples adds

    record_names = getattr(getattr(row, "dtype", None), "names", None)
    if record_names:
        return {name: row[name] for name in record_names}

    labels = labels_by_axis(row)
    if len(labels) == 1 and has_text(labels[0]):
        return _paired(labels[0], list(_by_position(row)))
    return None


def labels_by_axis(array: Any) -> list[list[Any]]:
    """Return the labels along each axis of a pandas object or a DataArray, and no axes for anything else.

    An axis without labels has an empty list. Bytes, as netCDF has them, are decoded.
    """
    if is_pandas(array):
        axes = [axis.tolist() for axis in array.axes]
    elif is_xarray(array) and hasattr(array, "ndim"):
        axes = [_labels_along(array, dimension) for dimension in array.dims]
    else:
        return []
    return [[label.decode() if isinstance(label, bytes) else label for label in labels] for labels in axes]


def has_text(labels: Sequence[Any]) -> bool:
    """Tell whether some of the `labels` are names, and not the numbers that pandas gives to whatever has none."""
    return any(isinstance(label, str | bytes | tuple) for label in labels)  # the levels of a MultiIndex come as tuples


def refuse_shuffled(labels: Mapping[str, Sequence[Any]]) -> None:
    """Raise `InputError` if two things that are to be paired by position have the same labels in different orders.

    `labels` has those of each thing, under its name for the message.
    """
    for other, name in combinations(labels, 2):
        if _are_shuffled(labels[other], labels[name]):
            raise InputError(
                f"{other} and {name} have the same labels in different orders. "
                "Sort both by them; or, to pair them by position, pass plain arrays."
            )


def refuse_misaligned(columns: Columns) -> None:
    """Raise `InputError` if columns that bring labels of their own disagree on which row is which."""
    labelled = {name: column for name, column in columns.items() if len(labels_by_axis(column)) == 1}
    refuse_shuffled({repr(name): labels_by_axis(column)[0] for name, column in labelled.items()})

    dimensions = {name for column in labelled.values() for name in dimension_names(column) or ()}
    named = sorted(str(name) for name in dimensions if not is_unnamed(name))
    if len(named) > 1:
        raise InputError(
            f"The columns lie along different dimensions: {', '.join(named)}. "
            "For all their combinations, stack them into one; to pair them by position, pass plain arrays."
        )


def _are_shuffled(labels: Sequence[Any], others: Sequence[Any]) -> bool:
    """Tell whether two sequences put a label at different positions.

    Of numbers, all must be shared: a few are by chance, wherever pandas has numbered rows and some were dropped.
    """
    if len(labels) != len(others) or list(labels) == list(others):
        return False
    shared = set(labels) & set(others)
    if shared == set(labels) == set(others):
        return True
    return any(isinstance(label, str) and label in shared and label != other for label, other in zip(labels, others))


def _data_columns(table: Any, wanted: Collection[str]) -> Columns | None:
    """Return the named columns apart from an index and coordinates, by trying each kind of table in turn."""
    if type(getattr(table, "dtype", None)).__name__ == "Struct":  # a Polars Series of records
        table = table.struct.unnest()

    labels = labels_by_axis(table)
    if len(labels) == 2:
        return _of_labelled_matrix(table, labels, wanted)
    if len(labels) == 1 and table.name in wanted and not _has_any(labels[0], wanted):  # one column, not one row
        return {table.name: table}

    row = named_row(table)
    if row is not None:
        return row

    if isinstance(table, list | tuple):
        names = [getattr(entry, "name", None) for entry in table]
        is_by_columns = _has_any(names, wanted) and not any(named_row(entry) for entry in table)
        return _paired(names, table) if is_by_columns else _of_rows(table)

    if labels or not hasattr(table, "__len__"):  # a lazy frame has no length
        return None
    names = list(getattr(table, "column_names", getattr(table, "columns", ())))  # Arrow; Polars
    if names:
        return _paired(names, [table[name] for name in names])
    if not hasattr(table, "attrs") and getattr(table, "name", None) in wanted:  # a Polars Series
        return {table.name: table}
    return None


def _of_labelled_matrix(table: Any, labels: list[list[Any]], wanted: Collection[str]) -> Columns | None:
    """Return the columns of a data frame or a DataArray, whose names may stand along either axis."""
    row_labels, names = labels
    has_names_in_rows = _has_any(row_labels, wanted) or (has_parameters_first(table) and not has_text(names))
    if has_names_in_rows and not _has_any(names, wanted):
        table = table.T
        names = row_labels

    if not has_text(names):
        return None
    matrix = _by_position(table)
    return _paired(names, [matrix[:, index] for index in range(len(names))])


def _of_rows(table: Sequence[Any]) -> Columns | None:
    """Return the columns of a list of named rows, with NaN where a row lacks a name; or None if no row has names."""
    if all(type(entry) in (list, tuple, float, int) for entry in table):  # the quick way out, for plain numbers
        return None

    rows = [named_row(entry) for entry in table]
    named = [row for row in rows if row is not None]
    if not named:
        return None
    if len(named) < len(rows):
        raise InputError(f"Row {rows.index(None)} of the table has no names, but others have. Name all or none.")

    names = dict.fromkeys(name for row in named for name in row)
    return {name: [row.get(name, np.nan) for row in named] for name in names}


def _labels_along(array: Any, dimension: Any) -> list[Any]:
    """Return the labels of a DataArray's dimension: the first coordinate of text along it, or else its own."""
    own = array.coords[dimension].values.tolist() if dimension in array.coords else []
    along = [coordinate.values.tolist() for coordinate in array.coords.values() if coordinate.dims == (dimension,)]
    for labels in [own, *along]:
        if has_text(labels):
            return labels
    return own


def _by_position(array: Any) -> Any:
    """Return what indexes a pandas object or a DataArray by position, and not by label."""
    return array.iloc if is_pandas(array) else array


def _has_any(labels: Sequence[Any], wanted: Collection[str]) -> bool:
    """Tell whether a label is wanted, or would be in another letter case: that is then refused, and not passed over."""
    folded = {str(name).lower() for name in wanted}
    return any(isinstance(label, str) and label.lower() in folded for label in labels)


def _paired(names: Sequence[Any], columns: Sequence[Any]) -> Columns:
    """Return the `columns` by their `names`, and refuse a name that comes twice."""
    by_name = {}
    for name, column in zip(names, columns):
        if name in by_name:
            raise InputError(f"The table has two columns named {name!r}. Remove one.")
        by_name[name] = column
    return by_name
