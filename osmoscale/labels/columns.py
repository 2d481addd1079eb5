"""The named columns of anything that has names: dicts, data frames, Series, DataArrays, records, and lists of rows."""

from collections.abc import Collection, Iterator, Mapping, Sequence, ValuesView
from typing import Any

import numpy as np

from osmoscale.errors import InputError
from osmoscale.labels.axes import dimension_names, is_parameter_axis, is_unnamed
from osmoscale.labels.origins import is_pandas, is_xarray

Columns = dict[Any, Any]


def listed(table: Any) -> Any:
    """Rows that can be read only once, as a list. Anything else is returned as it is."""
    return list(table) if isinstance(table, Iterator | ValuesView) else table


def named_columns(table: Any, wanted: Collection[str] = ()) -> Columns | None:
    """The columns by their names, or None for a table without names. A single row has a number for each column.

    The `wanted` names tell which axis holds the columns, where both have labels. An index or a coordinate
    counts as a column only if it is wanted.
    """
    columns = _columns(table, wanted)
    extras = {name: values for name, values in index_columns(table).items() if name in wanted}
    if columns is None:
        return extras | {table.name: table} if extras and getattr(table, "name", None) in wanted else None
    return extras | columns


def index_columns(table: Any) -> Columns:
    """The named levels of a pandas index, or the coordinates of an xarray object."""
    if is_xarray(table):
        return dict(table.coords)
    if is_pandas(table):
        return {name: table.index.get_level_values(name) for name in table.index.names if name is not None}
    return {}


def named_row(row: Any) -> Columns | None:
    """The entries of a dict, a record, a named tuple, or a Series or DataArray with text labels."""
    if isinstance(row, Mapping):
        return dict(row)
    if isinstance(row, tuple) and hasattr(row, "_fields"):
        return {name: entry for name, entry in zip(row._fields, row) if name != "Index"}  # which itertuples adds
    if names := getattr(getattr(row, "dtype", None), "names", None):
        return {name: row[name] for name in names}
    labels = labels_by_axis(row)
    if len(labels) == 1 and has_text(labels[0]):
        return _distinct(labels[0], list(row.iloc if is_pandas(row) else row))
    return None


def labels_by_axis(array: Any) -> list[list[Any]]:
    """The labels along each axis of a pandas object or a DataArray; an axis without any has an empty list."""
    if is_pandas(array):
        return [axis.tolist() for axis in array.axes]
    if is_xarray(array) and hasattr(array, "ndim"):
        return [_labels_along(array, dimension) for dimension in array.dims]
    return []


def refuse_shuffled(labels: Mapping[str, Sequence[Any]]) -> None:
    """Things that are paired by position must not have the same `labels` in different orders."""
    first_seen: dict[frozenset[Any], str] = {}
    for name, own in labels.items():
        other = first_seen.setdefault(frozenset(own), name)
        if len(own) == len(labels[other]) and list(own) != list(labels[other]):
            raise InputError(
                f"{other} and {name} have the same labels in different orders. "
                "Sort both by them; or, to pair them by position, pass plain arrays."
            )


def refuse_misaligned(columns: Columns) -> None:
    """Columns that bring labels of their own must agree on which row is which."""
    labelled = {name: column for name, column in columns.items() if len(labels_by_axis(column)) == 1}
    refuse_shuffled({repr(name): labels_by_axis(column)[0] for name, column in labelled.items()})

    dimensions = {name for column in labelled.values() for name in dimension_names(column) or ()}
    if len(named := sorted(str(name) for name in dimensions if not is_unnamed(name))) > 1:
        raise InputError(
            f"The columns lie along different dimensions: {', '.join(named)}. "
            "For all their combinations, stack them into one; to pair them by position, pass plain arrays."
        )


def _columns(table: Any, wanted: Collection[str]) -> Columns | None:
    labels = labels_by_axis(table)
    if len(labels) == 2:
        return _of_labelled_matrix(table, labels, wanted)
    if len(labels) == 1 and table.name in wanted and not _names_any(labels[0], wanted):
        return {table.name: table}
    if (row := named_row(table)) is not None:
        return row
    if isinstance(table, list | tuple):
        names = [getattr(entry, "name", None) for entry in table]
        is_by_columns = _names_any(names, wanted) and not any(map(named_row, table))
        return _distinct(names, table) if is_by_columns else _of_rows(table)
    if labels or not hasattr(table, "__len__"):  # a lazy frame has none
        return None
    names = list(getattr(table, "column_names", getattr(table, "columns", ())))  # Arrow; Polars
    if names:
        return _distinct(names, [table[name] for name in names])
    if not hasattr(table, "attrs") and getattr(table, "name", None) in wanted:  # a Polars Series
        return {table.name: table}
    return None


def _of_labelled_matrix(table: Any, labels: list[list[Any]], wanted: Collection[str]) -> Columns | None:
    """A data frame or a DataArray, whose names may stand along either axis."""
    rows, names = labels
    is_transposed = _names_any(rows, wanted) and not _names_any(names, wanted)
    if dimensions := dimension_names(table):
        is_transposed |= is_parameter_axis(dimensions[0]) and not _names_any(names, wanted) and not has_text(names)
    if is_transposed:
        table = table.T
        names = rows
    if not has_text(names):
        return None
    by_position = table.iloc if is_pandas(table) else table
    return _distinct(names, [by_position[:, index] for index in range(len(names))])


def _of_rows(table: Sequence[Any]) -> Columns | None:
    """The columns of a list of named rows."""
    if all(type(entry) in (list, tuple, float, int) for entry in table):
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
    """The dimension's own coordinate; or else one of text that lies along it."""
    if dimension in array.coords:
        return array.coords[dimension].values.tolist()
    for coordinate in array.coords.values():
        if coordinate.dims == (dimension,) and has_text(labels := coordinate.values.tolist()):
            return labels
    return []


def has_text(labels: Sequence[Any]) -> bool:
    """pandas numbers whatever has no name. The levels of a MultiIndex come as tuples."""
    return any(isinstance(label, str | bytes | tuple) for label in labels)


def _names_any(labels: Sequence[Any], wanted: Collection[str]) -> bool:
    return any(label in wanted for label in labels)


def _distinct(names: Sequence[Any], columns: Sequence[Any]) -> Columns:
    found = {}
    for name, column in zip(names, columns):
        name = name.decode() if isinstance(name, bytes) else name
        if name in found:
            raise InputError(f"The table has two columns named {name!r}. Remove one.")
        found[name] = column
    return found
