"""`open_snapshots`, which tells the kinds of sources apart."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from osmoscale.engine.interface import is_plain_name
from osmoscale.engine.opened.arrays import portable
from osmoscale.engine.opened.selection import Arrays, ArraySelection
from osmoscale.engine.snapshots import Snapshots, failure_of
from osmoscale.engine.storage import metadata
from osmoscale.engine.storage.checks import digest
from osmoscale.engine.storage.location import store_at
from osmoscale.engine.storage.trajectory import Selection
from osmoscale.errors import FormatError, InputError, OsmoscaleWarning
from osmoscale.host.masks import unmasked
from osmoscale.host.tables import as_array, named_columns


def open_snapshots(source: Any, parameters: Any = None, *, steady: bool = False) -> Snapshots:
    """Snapshots that exist already, for `pod` and `ei_greedy`. The workers read data on disk in place.

    Args:
        source: The path of an osmoscale store or campaign folder; an `xarray.Dataset`; or a dict of arrays
            (trajectory, time, ...) from NumPy, Zarr, h5py or Dask, of any real type.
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
    return _of_arrays(source, parameters, steady)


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
    """The fields, with their trajectories first and a dimension "time" second; and the parameters."""
    variables = {name: each for name, each in dataset.data_vars.items() if each.ndim > 1 and name != "parameters"}
    if not variables:
        raise InputError("The Dataset has no variable with two dimensions or more. Give one (trajectory, time, ...).")
    first = "trajectory" if "trajectory" in dataset.dims else max(variables.values(), key=np.ndim).dims[0]
    if first == "time" and not steady:
        raise InputError(
            "The Dataset's first dimension is time. Name the one that counts the solves 'trajectory'; "
            "for a single solve, pass dataset.expand_dims('trajectory')."
        )
    fields = {
        name: each.transpose(first, *{"time"}.intersection(each.dims) - {first}, ...)
        for name, each in variables.items()
        if first in each.dims
    }
    if not steady and "time" in dataset.dims:
        for name in [name for name, each in fields.items() if each.ndim == 2 and each.dims[1] != "time"]:
            del fields[name]  # one that does not change with time
    if "parameters" in dataset and first in dataset["parameters"].dims:
        return fields, dataset["parameters"].transpose(first, ...).values.reshape(dataset.sizes[first], -1)
    along = {name: each for name, each in dataset.variables.items() if each.dims == (first,) and name != first}
    return fields, {name: each.values for name, each in along.items() if each.dtype.kind in "fiu"} or None


def _of_arrays(source: Mapping[str, Any], parameters: Any, steady: bool) -> Snapshots:
    axes = "(trajectory, ...)" if steady else "(trajectory, time, ...)"
    for name, array in source.items():
        if not is_plain_name(name):
            raise InputError(f"{name!r} cannot name a field. Use letters, digits and _.")
        if getattr(getattr(array, "dtype", None), "kind", "O") not in "fiub" or not hasattr(array, "shape"):
            raise InputError(
                f"{name!r} must be an array of real numbers, not {getattr(array, 'dtype', type(array).__name__)}."
            )
        if len(array.shape) < 2 or not all(size > 0 for size in array.shape):
            raise InputError(f"{name!r} must have the axes {axes}, none of them empty; its shape is {array.shape}.")
    if not steady and all(len(each.shape) == 2 and "time" not in getattr(each, "dims", ()) for each in source.values()):
        raise InputError(f"The arrays have two axes, not {axes}. For solutions without time, pass steady=True.")
    counts = {name: array.shape[0] for name, array in source.items()}
    if len(set(counts.values())) > 1:
        raise InputError(f"The arrays differ in their first axis, which counts the trajectories: {counts}.")

    count = max(counts.values())
    table = np.empty((count, 0)) if parameters is None else _table(parameters)
    if len(table) != count:
        raise InputError(f"parameters has {len(table)} rows, for {count} trajectories. Give one for each.")
    layout = Arrays({name: portable(array) for name, array in source.items()}, steady)
    entries = [(row, {"parameters": values}) for row, values in enumerate(table.tolist())]
    return Snapshots.of(ArraySelection(layout, entries, f"opened-{digest(layout.fields, table)}"), 0, [])


def _table(parameters: Any) -> np.ndarray:
    if columns := named_columns(parameters):
        return as_array(columns, list(columns))
    values = np.array(unmasked(parameters), dtype=object)
    values = values[:, None] if values.ndim == 1 else values
    return as_array(values, [f"parameter {index}" for index in range(values.shape[-1] if values.ndim else 1)])
