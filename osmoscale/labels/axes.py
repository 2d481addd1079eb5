"""What the names of an array's axes mean: which counts the trajectories, which is time, and which are space."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from osmoscale.errors import InputError
from osmoscale.labels.origins import is_netcdf
from osmoscale.labels.times import OTHER_UNITS, SECONDS, words_in

TIME = {"time", "t", "timestep", "tstep", "timepoint", "timelevel", "timeindex", "timecounter", "ntime", "nt", "date"}
STEPS = {"step", "frame", "snapshot", "iteration", "iter", "cycle", "instant"}  # which usually count time
TRAJECTORY = {
    *("trajectory", "trajectorie", "traj", "run", "solve", "sample", "case", "simulation", "sim", "member"),
    *("ensemble", "realization", "realisation", "experiment", "design", "parameter", "param", "mu", "batch"),
}
SPACE = {
    *("x", "y", "z", "r", "node", "vertex", "vertice", "point", "cell", "element", "face", "dof", "component"),
    *("lat", "latitude", "lon", "longitude", "space", "position", "xy", "xyz"),
}
PARAMETER = {"parameter", "param", "variable", "name", "column"}
FILLERS = {"n", "num", "number", "of", "id", "index", "idx", "dim", "in"}


def dimension_names(array: Any) -> tuple[Any, ...] | None:
    """Of an array from xarray, netCDF4, Zarr or h5py; None if none of its axes has a name."""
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
    return None if all(map(is_unnamed, names)) else tuple(names)


def is_unnamed(dimension: Any) -> bool:
    """xarray and netCDF number the dimensions that were given no name."""
    return bool(re.fullmatch(r"(phony_)?dim_\d+", str(dimension)))


def is_time(dimension: Any, array: Any = None) -> bool:
    """By its name, or by its coordinate in the `array`. A lone "T" may as well be a temperature, so it is not."""
    words = [word for word in _telling_words(dimension) if word not in SECONDS | OTHER_UNITS]
    if dimension != "T" and _singular("".join(words)) in TIME:
        return True
    coordinates = getattr(array, "coords", {})
    if dimension not in coordinates:
        return False
    coordinate = coordinates[dimension]
    is_marked = coordinate.attrs.get("axis") == "T" or coordinate.attrs.get("standard_name") == "time"  # as CF does
    return is_marked or coordinate.dtype.kind in "mM"


def counts_steps(dimension: Any) -> bool:
    return _is_one_of(dimension, STEPS)


def may_be_time(dimension: Any) -> bool:
    """Such as "step", "T", "tau" or "relaxation_time"."""
    return counts_steps(dimension) or bool({"time", "t", "tau"} & set(words_in(dimension)))


def is_trajectory(dimension: Any) -> bool:
    return _is_one_of(dimension, TRAJECTORY)


def is_space(dimension: Any) -> bool:
    return _is_one_of(dimension, SPACE) or str(dimension).lower() in ("nx", "ny", "nz")


def is_parameter_axis(dimension: Any) -> bool:
    """Whether it runs over the columns of a parameter table."""
    return _is_one_of(dimension, PARAMETER)


def in_order(array: Any, dimensions: Sequence[str], what: str) -> Any:
    """An array whose axes have these names, transposed to their order. One with other names is left as it is."""
    own = dimension_names(array)
    if own is None or len(own) != len(dimensions):
        return array
    if set(own) == set(dimensions):
        return np.transpose(np.asanyarray(array[...]), [own.index(name) for name in dimensions])
    if any(name in dimensions and name != dimensions[axis] for axis, name in enumerate(own)):
        raise InputError(f"{what} with the dimensions {own}, where {tuple(dimensions)} are declared. Name them alike.")
    return array


def _hdf5_name(dimension: Any) -> str:
    """Its label; or the name of its scale, as in a netCDF file."""
    return dimension.label or (dimension[0].name.rpartition("/")[2] if len(dimension) else "")


def _is_one_of(dimension: Any, names: set[str]) -> bool:
    return _singular("".join(_telling_words(dimension))) in names


def _telling_words(dimension: Any) -> list[str]:
    """So "n_runs" and "run_id" are both runs."""
    return [word for word in words_in(dimension) if word not in FILLERS]


def _singular(word: str) -> str:
    return word.removesuffix("s")
