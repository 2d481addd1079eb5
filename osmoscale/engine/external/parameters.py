"""The parameters that come with external snapshots: found in a Dataset, or given as a table."""

import warnings
from typing import Any

import numpy as np

from osmoscale.errors import InputError, OsmoscaleWarning
from osmoscale.labels.axes import has_parameters_first, is_trajectory, is_unnamed
from osmoscale.labels.columns import has_text, index_columns, labels_by_axis, named_columns
from osmoscale.labels.numbers import refuse_units, unmasked
from osmoscale.labels.origins import is_pandas
from osmoscale.labels.tables import as_array


def parameters_of_dataset(dataset: Any, trajectory: Any) -> Any:
    """Return a Dataset's variable "parameters"; or else its numbers along the dimension `trajectory`; or else None."""
    if "parameters" in dataset and trajectory in dataset["parameters"].dims:
        return _table_of_variable(dataset["parameters"].transpose(trajectory, ...))

    columns = {}
    for name, variable in dataset.variables.items():
        if variable.dims != (trajectory,):
            continue
        if variable.dtype.kind in "fiu":
            columns[name] = variable.values
        elif variable.dtype.kind == "m":  # durations
            _warn_if_left_out(name, variable.values)

    coordinate = columns.pop(trajectory, None)
    if columns:
        _warn_if_left_out(trajectory, coordinate)
        return columns
    if coordinate is not None and not is_trajectory(trajectory) and not is_unnamed(trajectory):
        return {trajectory: coordinate}  # a sweep over one parameter, such as "Re"
    return None


def names_and_table(parameters: Any, count: int) -> tuple[list[str], np.ndarray]:
    """Return the parameters' names, if they have any, and the values of `count` trajectories (count, parameters)."""
    if is_pandas(parameters):
        for name, labels in index_columns(parameters).items():
            _warn_if_left_out(name, labels)

    title = getattr(parameters, "name", None)
    is_named_column = isinstance(title, str) and bool(title) and np.ndim(parameters) == 1
    if count > 1 and not is_named_column and len(labels_by_axis(parameters)) == 1:  # labelled by the trajectories
        return [], _unnamed_table(parameters)

    columns = named_columns(parameters, [str(title)] if is_named_column else ())
    if columns:
        return [str(name) for name in columns], as_array(columns, list(columns))
    return [], _unnamed_table(parameters)


def row_labels(parameters: Any) -> list[Any]:
    """Return the labels of a table's rows, which are the trajectories. The list is empty if it has none."""
    columns = named_columns(parameters) or {}
    for labelled in [*columns.values(), parameters]:
        labels = labels_by_axis(labelled)
        if labels:
            return labels[0]
    return []


def _table_of_variable(variable: Any) -> Any:
    """Return a DataArray (trajectory, ...) by columns if they have names, or else as an array (trajectories, count)."""
    if variable.ndim == 2 and has_text(labels_by_axis(variable)[1]):
        return named_columns(variable)
    return variable.values.reshape(len(variable), -1)


def _unnamed_table(parameters: Any) -> np.ndarray:
    """Return a table whose columns have no names as an array (trajectories, parameters)."""
    refuse_units(parameters, "Parameters")
    values = np.array(unmasked(parameters), dtype=object)
    if values.ndim == 1:
        values = values[:, None]
    elif has_parameters_first(parameters):
        values = values.T
    elif values.ndim == 2 and len(values) == values.shape[1] > 1 and has_text(row_labels(parameters)):
        raise InputError("Only the rows of this square table have names. Give each parameter a named column.")

    count = values.shape[-1] if values.ndim else 1
    return as_array(values, [f"parameter {index}" for index in range(count)])


def _warn_if_left_out(name: Any, labels: Any) -> None:
    """Warn that the `labels` of the trajectories are no parameter, if they have a `name` and do more than count."""
    values = np.asarray(labels)
    if values.dtype.kind not in "fium" or is_trajectory(name) or is_unnamed(name):
        return
    if values.dtype.kind in "iu" and values.min() in (0, 1) and values.max() - values.min() < len(values):
        return
    warnings.warn(
        f"{name!r} labels the trajectories, and is not taken as a parameter. If it is one, pass parameters= with a "
        "column of plain numbers for it.",
        OsmoscaleWarning,
        stacklevel=1,
    )
