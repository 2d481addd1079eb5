"""The parameters that come with external snapshots: found in a Dataset, or given as a table."""

from typing import Any

import numpy as np

from osmoscale.errors import InputError
from osmoscale.labels.axes import dimension_names, is_parameter_axis, is_trajectory, is_unnamed
from osmoscale.labels.columns import has_text, labels_by_axis, named_columns
from osmoscale.labels.numbers import refuse_units, unmasked
from osmoscale.labels.tables import as_array


def parameters_of_dataset(dataset: Any, trajectory: Any) -> Any:
    """Return a Dataset's variable "parameters"; or else its numbers along the dimension `trajectory`; or else None."""
    if "parameters" in dataset and trajectory in dataset["parameters"].dims:
        return _table_of_variable(dataset["parameters"].transpose(trajectory, ...))

    columns = {
        name: variable.values
        for name, variable in dataset.variables.items()
        if variable.dims == (trajectory,) and variable.dtype.kind in "fiu"
    }
    coordinate = columns.pop(trajectory, None)
    if columns:
        return columns
    if coordinate is not None and not is_trajectory(trajectory) and not is_unnamed(trajectory):
        return {trajectory: coordinate}  # a sweep over one parameter, such as "Re"
    return None


def names_and_table(parameters: Any) -> tuple[list[str], np.ndarray]:
    """Return the parameters' names, if they have any, and their values (trajectories, parameters)."""
    title = getattr(parameters, "name", None)
    is_named_column = isinstance(title, str) and bool(title) and np.ndim(parameters) == 1
    columns = named_columns(parameters, [str(title)] if is_named_column else ())
    if columns:
        return [str(name) for name in columns], as_array(columns, list(columns))
    return [], _unnamed_table(parameters)


def row_labels(parameters: Any) -> list[Any]:
    """Return the labels of a table's rows, which are the trajectories. The list is empty if it has none."""
    columns = named_columns(parameters)
    first_column = next(iter(columns.values())) if columns else parameters
    labels = labels_by_axis(first_column)
    return labels[0] if labels else []


def _table_of_variable(variable: Any) -> Any:
    """Return a DataArray (trajectory, ...) as a dict of columns if each has a name of its own, or else as an array."""
    names = labels_by_axis(variable)[-1] if variable.ndim == 2 else []
    values = variable.values.reshape(len(variable), -1)
    is_named = bool(names) and all(isinstance(name, str) for name in names) and len(set(names)) == len(names)
    return dict(zip(names, values.T)) if is_named else values


def _unnamed_table(parameters: Any) -> np.ndarray:
    """Return a table whose columns have no names as an array (trajectories, parameters)."""
    refuse_units(parameters, "Parameters")
    values = np.array(unmasked(parameters), dtype=object)
    if values.ndim == 1:
        values = values[:, None]
    elif _has_parameters_first(parameters):
        values = values.T
    elif values.ndim == 2 and len(values) == values.shape[1] > 1 and has_text(row_labels(parameters)):
        raise InputError("Only the rows of this square table have names. Give each parameter a named column.")

    count = values.shape[-1] if values.ndim else 1
    return as_array(values, [f"parameter {index}" for index in range(count)])


def _has_parameters_first(table: Any) -> bool:
    """Tell whether the name of a table's first dimension says that it runs over the parameters."""
    dimensions = dimension_names(table)
    return dimensions is not None and is_parameter_axis(dimensions[0])
