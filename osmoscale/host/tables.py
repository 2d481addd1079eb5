"""Tables in memory, by the names of their columns: dicts, lists of dicts, and pandas, polars or NumPy tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from osmoscale.errors import InputError, suggestion
from osmoscale.host.masks import unmasked


def named_columns(table: Any) -> dict[Any, Any] | None:
    """None for a table without names, such as a plain array."""
    if isinstance(table, Mapping):
        return dict(table)
    if isinstance(table, list | tuple) and table and all(isinstance(row, Mapping) for row in table):
        keys = dict.fromkeys(name for row in table for name in row)
        return {name: [row.get(name, np.nan) for row in table] for name in keys}
    names = getattr(getattr(table, "dtype", None), "names", None)
    names = list(names or getattr(table, "column_names", getattr(table, "columns", ())))
    if all(isinstance(name, int | np.integer) for name in names):  # pandas numbers the columns that have no name
        return None
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"The table has two columns named {repeated[0]!r}. Remove one.")
    return {name: table[name] for name in names}


def as_array(table: Any, names: Sequence[str], fixed: Mapping[str, float] | None = None) -> np.ndarray:
    """A new array (n, len(names)) of finite numbers. Columns of text are passed over, and `fixed` ones checked."""
    columns = named_columns(table)
    values = _numbers(table) if columns is None else _stacked(columns, names, fixed or {})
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


def _stacked(columns: dict[Any, Any], names: Sequence[str], fixed: Mapping[str, float]) -> np.ndarray:
    numeric = {}
    for name, column in columns.items():
        values = _numbers(column)
        if name not in (*names, *fixed):
            if values is not None:
                raise InputError(f"The table has the unknown column {name!r}. {suggestion(str(name), names)}")
        elif values is None or values.ndim > 1:
            raise InputError(f"The column {name!r} must hold numbers, one for each row or one for all.")
        elif name in fixed and not np.allclose(values, fixed[name], rtol=1e-12, atol=0):
            raise InputError(f"{name} is fixed at {fixed[name]}. Leave it out, or train with a range for it.")
        else:
            numeric[name] = values
    if missing := [name for name in names if name not in numeric]:
        raise InputError(f"The table has no column for {', '.join(missing)}. Give all of: {', '.join(names)}.")
    lengths = {name: len(values) for name, values in numeric.items() if values.ndim}
    if len(set(lengths.values())) > 1:
        raise InputError(f"The table's columns differ in length: {lengths}. Give each as many rows.")
    table = np.empty((max(lengths.values(), default=1), len(names)))
    for index, name in enumerate(names):
        table[:, index] = numeric[name]
    return table


def _numbers(values: Any) -> np.ndarray | None:
    try:
        return None if np.iscomplexobj(values) else np.array(unmasked(values), dtype=float)
    except (TypeError, ValueError):
        return None
