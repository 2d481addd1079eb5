"""What the names of an array's axes mean: which counts the trajectories, which is time, and which are space."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from osmoscale.errors import InputError
from osmoscale.labels.origins import is_netcdf
from osmoscale.labels.times import OTHER_UNITS, SECONDS, words_in

# A name is looked up in lower case, without separators, fillers and a last "s". So "trajectories" is "trajectorie".
TIME = {
    *("time", "t", "timestep", "tstep", "timepoint", "timelevel", "timeindex", "timecounter", "ntime", "nt"),
    *("date", "datetime", "timestamp"),
}
TIME_UNITS = {"millisecond", "second", "minute", "hour", "day", "week", "month", "year"}  # which alone name time too
STEPS = {"step", "frame", "snapshot", "iteration", "iter", "cycle", "instant"}  # which usually count time
TRAJECTORY = {
    *("trajectory", "trajectorie", "traj", "run", "solve", "sample", "case", "simulation", "sim", "member"),
    *("ensemble", "realization", "realisation", "experiment", "design", "parameter", "param", "mu", "batch"),
}
SPACE = {
    *("x", "y", "z", "r", "node", "vertex", "vertice", "point", "cell", "element", "face", "dof", "component"),
    *("lat", "latitude", "lon", "longitude", "space", "position", "xy", "xyz"),
}
PARAMETER = {"parameter", "param", "mu", "variable", "name", "column"}
SPACE_OR_SOLVES = {"cell", "point", "r"}  # which may also be a living cell, a point of a design, or a radius
FILLERS = {"n", "num", "number", "of", "id", "index", "idx", "dim", "in"}  # words that say nothing of the meaning


def dimension_names(array: Any) -> tuple[Any, ...] | None:
    """Return the names of the axes of an array from xarray, netCDF4, Zarr or h5py, or None if no axis has one."""
    package = type(array).__module__.partition(".")[0]
    if package == "h5py":
        names = [_hdf5_name(dimension) for dimension in array.dims]
    elif package == "zarr":
        names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS", ())
    elif is_netcdf(array):
        names = array.dimensions
    elif hasattr(array, "dims") and hasattr(array, "shape"):
        names = array.dims
    else:
        return None

    names = [name or f"dim_{axis}" for axis, name in enumerate(names)]
    return None if all(is_unnamed(name) for name in names) else tuple(names)


def is_unnamed(dimension: Any) -> bool:
    """Tell whether a dimension only has the number that xarray or netCDF gives it in place of a name."""
    return bool(re.fullmatch(r"(phony_)?dim_\d+", str(dimension)))


def is_time(dimension: Any, array: Any = None) -> bool:
    """Tell whether a dimension is surely time, by its name or by its coordinate in the `array`.

    The name may have a unit, as "Time (s)" has. A lone "T" is not enough, since it may as well be a temperature.
    """
    words = [word for word in _telling_words(dimension) if word not in SECONDS | OTHER_UNITS]
    if dimension != "T" and _singular("".join(words)) in TIME:
        return True
    if _is_one_of(dimension, TIME_UNITS):
        return True

    coordinates = getattr(array, "coords", {})
    if dimension not in coordinates:
        return False
    coordinate = coordinates[dimension]
    is_marked = coordinate.attrs.get("axis") == "T" or coordinate.attrs.get("standard_name") == "time"  # as CF does
    return is_marked or coordinate.dtype.kind in "mM"  # durations or dates


def counts_steps(dimension: Any) -> bool:
    """Tell whether a dimension is named for something like steps or frames."""
    return _is_one_of(dimension, STEPS)


def may_be_time(dimension: Any) -> bool:
    """Tell whether a name hints at time, as "step", "T", "tau" and "relaxation_time" do."""
    return counts_steps(dimension) or any(word in ("time", "t", "tau") for word in words_in(dimension))


def is_trajectory(dimension: Any) -> bool:
    """Tell whether a dimension is named as one that counts solves, such as "run" or "sample_id"."""
    return _is_one_of(dimension, TRAJECTORY)


def is_space(dimension: Any) -> bool:
    """Tell whether a dimension is named as one of space, such as "x" or "n_nodes"."""
    return _is_one_of(dimension, SPACE) or str(dimension).lower() in ("nx", "ny", "nz")


def begins_with_solves(dimensions: Sequence[Any]) -> bool:
    """Tell whether a first dimension that sounds like space counts the solves, as in (cell, time, node)."""
    first, *rest = dimensions
    if not _is_one_of(first, SPACE_OR_SOLVES) or not rest or not is_time(rest[0]):
        return False
    return any(is_space(dimension) and not _is_one_of(dimension, {"component"}) for dimension in rest[1:])


def has_parameters_first(table: Any) -> bool:
    """Tell whether the names of a table's two dimensions say that it has a row for each parameter."""
    dimensions = dimension_names(table) or ()
    if len(dimensions) != 2:
        return False
    first, second = dimensions
    if _is_one_of(second, PARAMETER):
        return False
    return _is_one_of(first, PARAMETER) or (is_trajectory(second) and not is_trajectory(first))


def in_order(array: Any, dimensions: Sequence[str], what: str) -> Any:
    """Transpose an array whose axes are named `dimensions` to that order. One with other names is returned as it is.

    Raises:
        InputError: It has only some of these names, and one of them at another axis. The message begins with `what`.
    """
    names = dimension_names(array)
    if names is None or len(names) != len(dimensions):
        return array
    if set(names) == set(dimensions):
        return np.transpose(np.asanyarray(array[...]), [names.index(name) for name in dimensions])
    if any(name in dimensions and name != declared for name, declared in zip(names, dimensions)):
        raise InputError(
            f"{what} with the dimensions {names}, where {tuple(dimensions)} are declared. Name them alike."
        )
    return array


def _hdf5_name(dimension: Any) -> str:
    """Return the label of an h5py dimension; or else the name of its scale, as in a netCDF file; or else ""."""
    if dimension.label:
        return dimension.label
    return dimension[0].name.rpartition("/")[2] if len(dimension) else ""


def _is_one_of(dimension: Any, names: set[str]) -> bool:
    """Tell whether a dimension has one of these `names`, in any letter case and in the plural too."""
    return _singular("".join(_telling_words(dimension))) in names


def _telling_words(dimension: Any) -> list[str]:
    """Return the words of a name without its fillers and brackets, so "n_runs" is runs, and "x (m)" is x."""
    name = re.sub(r"(?<=.)[(\[].*[)\]]", "", str(dimension))
    return [word for word in words_in(name) if word not in FILLERS]


def _singular(word: str) -> str:
    return word.removesuffix("s")
