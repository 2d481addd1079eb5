"""Which axes of labelled arrays count the trajectories and the time steps."""

from collections.abc import Mapping
from typing import Any

from osmoscale.errors import InputError

Order = tuple[int | None, ...]  # an array's axes as (trajectory, time, ...); None is a time axis that it lacks

TIME_NAMES = ("t", "step", "steps")  # beside any with "time" in it


def trajectory_dimension(arrays: Mapping[str, Any], steady: bool) -> Any:
    if any("trajectory" in array.dims for array in arrays.values()):
        return "trajectory"
    first = max(arrays.values(), key=lambda array: array.ndim).dims[0]
    if first == "time" and not steady:
        raise InputError(
            "The first dimension is time. Name the one that counts the solves 'trajectory'; "
            "for a single solve, pass dataset.expand_dims('trajectory')."
        )
    return first


def orders(arrays: Mapping[str, Any], first: Any, steady: bool) -> dict[str, Order]:
    """For `xarray.DataArray`s that all have the dimension `first`. A static field gets one time step."""
    others = {name: [dim for dim in array.dims if dim != first] for name, array in arrays.items()}
    times = {} if steady else _time_dimensions(arrays, others)
    found: dict[str, Order] = {}
    for name, array in arrays.items():
        leading = [first] if steady else [first, times[name]]
        dimensions = [*leading, *(dim for dim in others[name] if dim not in leading)]
        found[name] = tuple(None if dim is None else array.dims.index(dim) for dim in dimensions)
    return found


def _time_dimensions(arrays: Mapping[str, Any], others: Mapping[str, list[Any]]) -> dict[str, Any]:
    """By name or by type. Where no array has such a one, it is the second dimension of the largest."""
    times = {name: _named_time(arrays[name], dimensions) for name, dimensions in others.items()}
    if any(times.values()):
        return times
    time, *space = max(others.values(), key=len)
    return {name: time if time in own else None if own[0] in space else own[0] for name, own in others.items()}


def _named_time(array: Any, dimensions: list[Any]) -> Any:
    if "time" in dimensions:
        return "time"
    for dimension in dimensions:
        name = str(dimension).lower()
        if "time" in name or name in TIME_NAMES or array[dimension].dtype.kind in "mM":
            return dimension
    return None
