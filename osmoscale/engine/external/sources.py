"""`open_snapshots`, which tells the kinds of sources apart."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from osmoscale.engine.external import axes
from osmoscale.engine.external.arrays import Array, portable
from osmoscale.engine.external.parameters import names_and_table, parameters_of_dataset, row_labels
from osmoscale.engine.external.selection import Arrays, ArraySelection
from osmoscale.engine.interface import is_plain_name
from osmoscale.engine.snapshots import Snapshots, failure_of
from osmoscale.engine.storage import metadata
from osmoscale.engine.storage.integrity import digest
from osmoscale.engine.storage.location import store_at
from osmoscale.engine.storage.trajectory import Selection
from osmoscale.errors import FormatError, InputError, OsmoscaleWarning
from osmoscale.labels.axes import dimension_names
from osmoscale.labels.columns import labels_by_axis, listed, refuse_shuffled

REAL_KINDS = "fiub"  # NumPy's letters for floats, signed and unsigned integers, and booleans


def open_snapshots(source: Any, parameters: Any = None, *, steady: bool = False) -> Snapshots:
    """Open snapshots that exist already, for `pod` and `ei_greedy`. The workers read data on disk in place.

    Args:
        source: The path of an osmoscale store or campaign folder; an `xarray.Dataset`; or a dict of arrays
            (trajectory, time, ...) from NumPy, Zarr, h5py, netCDF4 or Dask, of any real type.
        parameters: A row for each trajectory, as an array or a table with named columns, for `States.parameters`.
            A store has its own. A Dataset's default to its variable "parameters", or to its other
            numbers along the trajectories.
        steady: The arrays have no time axis.

    Returns:
        The snapshots. Those of a store leave out its unfinished and failed trajectories, with a warning.

    Raises:
        InputError: The source is of another kind, or its arrays do not fit together.
    """
    if isinstance(source, str | os.PathLike):
        if parameters is not None:
            raise InputError("A store has its own parameters. Leave them out.")
        return _of_store(Path(source))

    if hasattr(source, "data_vars"):
        dataset = source
        source, trajectory = _fields_of_dataset(dataset, steady)
        if parameters is None:
            parameters = parameters_of_dataset(dataset, trajectory)

    if not isinstance(source, Mapping) or not source:
        kind = "an empty one" if isinstance(source, Mapping) else type(source).__name__
        raise InputError(
            "open_snapshots takes a store's path, an xarray Dataset, or a dict of arrays such as {'u': array}; "
            f"not {kind}."
        )
    return _of_arrays(source, listed(parameters), steady)


def _of_store(path: Path) -> Snapshots:
    """Return the finished trajectories of an osmoscale store, and warn of the others."""
    try:
        store = store_at(path)
    except FormatError as error:
        raise FormatError(f"{error} For other files, pass what xarray.open_dataset or zarr.open gives.") from None

    records = {row: store.record(row) for row in store.recorded_rows()}
    entries = [(row, record) for row, record in records.items() if "checksums" in record]
    if not entries:
        raise InputError(f"{store.url} holds no finished trajectory. Run its campaign first.")

    left_out = metadata.row_count(store) - len(entries)
    if left_out > 0:
        message = f"{left_out} trajectories of {store.url} are unfinished or failed, and are left out."
        warnings.warn(message, OsmoscaleWarning, stacklevel=3)

    failures = [failure_of(store, row, record) for row, record in records.items() if "cause" in record]
    selection = Selection(store, entries, f"opened-{digest(store.url)}")
    return Snapshots.of(selection, 0, failures)


def _fields_of_dataset(dataset: Any, steady: bool) -> tuple[dict[str, Any], Any]:
    """Return the variables of a Dataset that are fields, and its dimension that counts the solves."""
    variables = {
        name: variable for name, variable in dataset.data_vars.items() if variable.ndim > 1 and name != "parameters"
    }
    if not variables:
        raise InputError("The Dataset has no variable with two dimensions or more. Give one (trajectory, time, ...).")
    trajectory = axes.trajectory_dimension(variables, steady)
    fields = {name: variable for name, variable in variables.items() if trajectory in variable.dims}

    # A variable without time may merely label the data. If it cannot be a field, it is dropped and not refused.
    for name, order in axes.orders(fields, trajectory, steady).items():
        is_static = None in order
        may_be_labels = is_static or (len(order) == 2 and not axes.has_time(fields[name]) and not steady)
        if may_be_labels and not (is_plain_name(name) and fields[name].dtype.kind in REAL_KINDS):
            del fields[name]
    return fields, trajectory


def _of_arrays(source: Mapping[str, Any], parameters: Any, steady: bool) -> Snapshots:
    """Return the snapshots in a dict of arrays, after checking that they fit each other and the `parameters`."""
    _check_fields(source, steady)
    arrays = _with_time_second(source, parameters, steady)
    if not steady:
        _warn_of_unsure_time(source, arrays)

    counts = {name: array.shape[0] for name, array in arrays.items()}
    if len(set(counts.values())) > 1:
        raise InputError(f"The arrays differ in their first axis, which counts the trajectories: {counts}.")
    count = max(counts.values())

    if parameters is None:
        names: list[str] = []
        table = np.empty((count, 0))
    else:
        names, table = names_and_table(parameters, count)
    if len(table) != count:
        raise InputError(f"parameters has {len(table)} rows, for {count} trajectories. Give one for each.")

    layout = Arrays(arrays, steady, names)
    entries = [(row, {"parameters": values}) for row, values in enumerate(table.tolist())]
    selection = ArraySelection(layout, entries, f"opened-{digest(layout.fields, table)}")
    return Snapshots.of(selection, 0, [])


def _check_fields(source: Mapping[str, Any], steady: bool) -> None:
    """Raise `InputError` unless each entry has a plain name, and is an array of real numbers with enough axes."""
    wanted = "(trajectory, ...)" if steady else "(trajectory, time, ...)"
    for name, array in source.items():
        if not is_plain_name(name):
            raise InputError(f"{name!r} cannot name a field. Use letters, digits and _.")
        dtype = getattr(array, "dtype", type(array).__name__)
        if getattr(dtype, "kind", "O") not in REAL_KINDS or not hasattr(array, "shape"):
            raise InputError(f"{name!r} must be an array of real numbers, not {dtype}.")
        if len(array.shape) < 2 or not all(size > 0 for size in array.shape):
            raise InputError(f"{name!r} must have the axes {wanted}, none of them empty; its shape is {array.shape}.")

    if not steady and all(len(array.shape) == 2 and not _has_labelled_time(array) for array in source.values()):
        raise InputError(f"The arrays have two axes, not {wanted}. For solutions without time, pass steady=True.")


def _has_labelled_time(array: Any) -> bool:
    """Tell whether the array's axes have names, and one of them is surely time."""
    return dimension_names(array) is not None and axes.has_time(array)


def _with_time_second(source: Mapping[str, Any], parameters: Any, steady: bool) -> dict[str, Array]:
    """Return the arrays in portable form, with the labelled ones put in the order (trajectory, time, ...).

    Raises:
        InputError: The arrays and the `parameters` have the same labels for the trajectories, in different orders.
    """
    arrays = {name: portable(array) for name, array in source.items()}
    unordered = {name: array for name, array in source.items() if dimension_names(array)}
    trajectory_labels = {"parameters": row_labels(parameters)}

    while unordered:  # arrays from different files may have different names for the trajectories
        trajectory = axes.trajectory_dimension(unordered, steady)
        alike = {name: array for name, array in unordered.items() if trajectory in (dimension_names(array) or ())}
        for name, order in axes.orders(alike, trajectory, steady).items():
            arrays[name] = arrays[name].rearranged(order)
            labels = labels_by_axis(source[name])
            if labels:
                trajectory_axis = order[0] or 0  # only the axis of time can be None
                trajectory_labels[repr(name)] = labels[trajectory_axis]
            del unordered[name]

    refuse_shuffled(trajectory_labels)
    return arrays


def _warn_of_unsure_time(source: Mapping[str, Any], arrays: dict[str, Array]) -> None:
    """Warn of each field whose second axis is taken for time, but looks as if it were space."""
    largest = max(arrays, key=lambda name: len(arrays[name].shape))
    _, steps, *space_sizes = arrays[largest].shape

    for name, array in arrays.items():
        length = array.shape[1]
        is_unsure = not axes.has_time(source[name]) if dimension_names(source[name]) else length in space_sizes
        if length > 1 and abs(length - steps) > 1 and is_unsure:
            message = (
                f"The second axis of {name!r} is taken for time, but has {length} entries where {largest!r} has "
                f"{steps} steps. If it is static, give it a time axis of one step."
            )
            warnings.warn(message, OsmoscaleWarning, stacklevel=4)
