"""Which axes of labelled arrays count the trajectories and the time steps."""

from collections.abc import Mapping
from typing import Any

from osmoscale.errors import InputError

Order = tuple[int | None, ...]  # an array's axes as (trajectory, time, ...); None is a time axis that it lacks


def has_names(array: Any) -> bool:
    """xarray numbers the dimensions that were given none."""
    return hasattr(array, "coords") and not any(str(dim).startswith("dim_") for dim in array.dims)


def has_time(array: Any) -> bool:
    return any(map(_is_time, array.dims))


def trajectory_dimension(arrays: Mapping[str, Any], steady: bool) -> Any:
    if any("trajectory" in array.dims for array in arrays.values()):
        return "trajectory"
    first = max(arrays.values(), key=lambda array: array.ndim).dims[0]
    if _is_time(first) and not steady:
        raise InputError(
            "The first dimension is time. Name the one that counts the solves 'trajectory'; "
            "for a single solve, pass dataset.expand_dims('trajectory')."
        )
    return first


def orders(arrays: Mapping[str, Any], first: Any, steady: bool) -> dict[str, Order]:
    """For `xarray.DataArray`s that all have the dimension `first`. A static field gets one time step."""
    others = {name: [dim for dim in array.dims if dim != first] for name, array in arrays.items()}
    times = {} if steady else _time_dimensions(others)
    found: dict[str, Order] = {}
    for name, array in arrays.items():
        leading = [first] if steady else [first, times[name]]
        dimensions = [*leading, *(dim for dim in others[name] if dim not in leading)]
        found[name] = tuple(None if dim is None else array.dims.index(dim) for dim in dimensions)
    return found


def _time_dimensions(others: Mapping[str, list[Any]]) -> dict[str, Any]:
    """The one that is named so, or else the second; but none that is space to a field which surely has time."""
    named = {name: next(filter(_is_time, ["time"] if "time" in own else own), None) for name, own in others.items()}
    if not any(named.values()):
        time = max(others.values(), key=len)[0]
        named = {name: time if time in own else None for name, own in others.items()}
    space = {dim for name, own in others.items() if named[name] for dim in own if dim != named[name]}
    return {name: named[name] or (None if own[0] in space else own[0]) for name, own in others.items()}


def _is_time(dimension: Any) -> bool:
    return dimension in ("time", "Time", "TIME", "t")
