"""`open_snapshots`, which tells the kinds of sources apart."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from osmoscale.engine.external import axes
from osmoscale.engine.external.arrays import Array, portable
from osmoscale.engine.external.selection import Arrays, ArraySelection
from osmoscale.engine.interface import is_plain_name
from osmoscale.engine.snapshots import Snapshots, failure_of
from osmoscale.engine.storage import metadata
from osmoscale.engine.storage.checks import digest
from osmoscale.engine.storage.location import store_at
from osmoscale.engine.storage.trajectory import Selection
from osmoscale.errors import FormatError, InputError, OsmoscaleWarning
from osmoscale.labels.axes import dimension_names, is_parameter_axis, is_trajectory, is_unnamed
from osmoscale.labels.columns import has_text, labels_by_axis, listed, named_columns, refuse_shuffled
from osmoscale.labels.numbers import refuse_units, unmasked
from osmoscale.labels.tables import as_array


def open_snapshots(source: Any, parameters: Any = None, *, steady: bool = False) -> Snapshots:
    """Snapshots that exist already, for `pod` and `ei_greedy`. The workers read data on disk in place.

    Args:
        source: The path of an osmoscale store or campaign folder; an `xarray.Dataset`; or a dict of arrays
            (trajectory, time, ...) from NumPy, Zarr, h5py, netCDF4 or Dask, of any real type.
        parameters: A row for each trajectory, as an array or a table with named columns, for `States.parameters`.
            A store has its own. A Dataset's default to its variable "parameters", or to its other
            numbers along the trajectories.
        steady: The arrays have no time axis.

    Raises:
        InputError: The source is of another kind, or its arrays do not fit together.
    """
    if isinstance(source, str | os.PathLike):
        if parameters is not None:
            raise InputError("A store has its own parameters. Leave them out.")
        return _of_store(Path(source))
    if hasattr(source, "data_vars"):
        source, own = _of_dataset(source, steady)
        parameters = own if parameters is None else parameters
    if not isinstance(source, Mapping) or not source:
        raise InputError(
            "open_snapshots takes a store's path, an xarray Dataset, or a dict of arrays such as {'u': array}; "
            f"not {'an empty one' if isinstance(source, Mapping) else type(source).__name__}."
        )
    return _of_arrays(source, listed(parameters), steady)


def _of_store(path: Path) -> Snapshots:
    try:
        store = store_at(path)
    except FormatError as error:
        raise FormatError(f"{error} For other files, pass what xarray.open_dataset or zarr.open gives.") from None
    records = {row: store.record(row) for row in store.recorded_rows()}
    entries = [(row, record) for row, record in records.items() if "checksums" in record]
    if not entries:
        raise InputError(f"{store.url} holds no finished trajectory. Run its campaign first.")
    if left_out := max(0, metadata.row_count(store) - len(entries)):
        message = f"{left_out} trajectories of {store.url} are unfinished or failed, and are left out."
        warnings.warn(message, OsmoscaleWarning, stacklevel=3)
    failures = [failure_of(store, row, record) for row, record in records.items() if "cause" in record]
    return Snapshots.of(Selection(store, entries, f"opened-{digest(store.url)}"), 0, failures)


def _of_dataset(dataset: Any, steady: bool) -> tuple[dict[str, Any], Any]:
    """The fields, and the parameters."""
    variables = {name: each for name, each in dataset.data_vars.items() if each.ndim > 1 and name != "parameters"}
    if not variables:
        raise InputError("The Dataset has no variable with two dimensions or more. Give one (trajectory, time, ...).")
    first = axes.trajectory_dimension(variables, steady)
    fields = {name: each for name, each in variables.items() if first in each.dims}
    for name, order in axes.orders(fields, first, steady).items():
        may_be_labels = None in order or (len(order) == 2 and not axes.has_time(fields[name]) and not steady)
        if may_be_labels and not (is_plain_name(name) and fields[name].dtype.kind in "fiub"):
            del fields[name]
    return fields, _parameters_of_dataset(dataset, first)


def _parameters_of_dataset(dataset: Any, trajectory: Any) -> Any:
    """Its variable "parameters"; or else its numbers along the dimension `trajectory`; or else None."""
    if "parameters" in dataset and trajectory in dataset["parameters"].dims:
        variable = dataset["parameters"].transpose(trajectory, ...)
        names = labels_by_axis(variable)[-1] if variable.ndim == 2 else []
        values = variable.values.reshape(len(variable), -1)
        is_named = bool(names) and all(isinstance(name, str) for name in names) and len(set(names)) == len(names)
        return dict(zip(names, values.T)) if is_named else values

    along = {
        name: variable.values
        for name, variable in dataset.variables.items()
        if variable.dims == (trajectory,) and variable.dtype.kind in "fiu"
    }
    own = along.pop(trajectory, None)
    if not along and own is not None and not is_trajectory(trajectory) and not is_unnamed(trajectory):
        return {trajectory: own}  # a sweep over one parameter, such as "Re"
    return along or None


def _of_arrays(source: Mapping[str, Any], parameters: Any, steady: bool) -> Snapshots:
    wanted = "(trajectory, ...)" if steady else "(trajectory, time, ...)"
    for name, array in source.items():
        if not is_plain_name(name):
            raise InputError(f"{name!r} cannot name a field. Use letters, digits and _.")
        if getattr(getattr(array, "dtype", None), "kind", "O") not in "fiub" or not hasattr(array, "shape"):
            raise InputError(
                f"{name!r} must be an array of real numbers, not {getattr(array, 'dtype', type(array).__name__)}."
            )
        if len(array.shape) < 2 or not all(size > 0 for size in array.shape):
            raise InputError(f"{name!r} must have the axes {wanted}, none of them empty; its shape is {array.shape}.")
    if not steady and all(len(each.shape) == 2 and not _has_time(each) for each in source.values()):
        raise InputError(f"The arrays have two axes, not {wanted}. For solutions without time, pass steady=True.")
    arrays = _with_time_second(source, parameters, steady)
    counts = {name: array.shape[0] for name, array in arrays.items()}
    if len(set(counts.values())) > 1:
        raise InputError(f"The arrays differ in their first axis, which counts the trajectories: {counts}.")

    count = max(counts.values())
    names, table = ([], np.empty((count, 0))) if parameters is None else _table(parameters)
    if len(table) != count:
        raise InputError(f"parameters has {len(table)} rows, for {count} trajectories. Give one for each.")
    layout = Arrays(arrays, steady, names)
    entries = [(row, {"parameters": values}) for row, values in enumerate(table.tolist())]
    return Snapshots.of(ArraySelection(layout, entries, f"opened-{digest(layout.fields, table)}"), 0, [])


def _has_time(array: Any) -> bool:
    return dimension_names(array) is not None and axes.has_time(array)


def _with_time_second(source: Mapping[str, Any], parameters: Any, steady: bool) -> dict[str, Array]:
    """Labelled arrays are put in that order. A warning names those whose second axis does not look like time."""
    arrays = {name: portable(array) for name, array in source.items()}
    labelled = {name: array for name, array in source.items() if dimension_names(array)}
    row_labels = {"parameters": _row_labels(parameters)}
    waiting = dict(labelled)
    while waiting:  # arrays from different files may have different names for the trajectories
        trajectory = axes.trajectory_dimension(waiting, steady)
        alike = {name: array for name, array in waiting.items() if trajectory in (dimension_names(array) or ())}
        for name, order in axes.orders(alike, trajectory, steady).items():
            arrays[name] = arrays[name].rearranged(order)
            if labels := labels_by_axis(source[name]):
                row_labels[repr(name)] = labels[order[0] or 0]
            del waiting[name]
    refuse_shuffled(row_labels)

    largest = max(arrays, key=lambda name: len(arrays[name].shape))
    _, steps, *space = arrays[largest].shape
    for name, array in arrays.items():
        length = array.shape[1]
        is_unsure = not axes.has_time(source[name]) if name in labelled else length in space
        if not steady and length > 1 and abs(length - steps) > 1 and is_unsure:
            message = (
                f"The second axis of {name!r} is taken for time, but has {length} entries where {largest!r} has "
                f"{steps} steps. If it is static, give it a time axis of one step."
            )
            warnings.warn(message, OsmoscaleWarning, stacklevel=4)
    return arrays


def _row_labels(parameters: Any) -> list[Any]:
    """Those of the trajectories, if the table has any."""
    first_column = next(iter((named_columns(parameters) or {}).values()), parameters)
    return next(iter(labels_by_axis(first_column)), [])


def _table(parameters: Any) -> tuple[list[str], np.ndarray]:
    """The parameters' names, if they have any, and their values (trajectories, parameters)."""
    name = getattr(parameters, "name", None)
    is_named_column = isinstance(name, str) and bool(name) and np.ndim(parameters) == 1
    if columns := named_columns(parameters, [str(name)] if is_named_column else ()):
        return [str(name) for name in columns], as_array(columns, list(columns))

    refuse_units(parameters, "Parameters")
    values = np.array(unmasked(parameters), dtype=object)
    if values.ndim == 1:
        values = values[:, None]
    elif is_parameter_axis((dimension_names(parameters) or [None])[0]):
        values = values.T
    elif values.ndim == 2 and len(values) == values.shape[1] > 1 and has_text(_row_labels(parameters)):
        raise InputError("Only the rows of this square table have names. Give each parameter a named column.")
    count = values.shape[-1] if values.ndim else 1
    return [], as_array(values, [f"parameter {index}" for index in range(count)])
