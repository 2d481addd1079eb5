"""Putting labelled arrays in the order (trajectory, time, ...). Where their names leave it open, they are refused."""

from collections.abc import Mapping
from typing import Any

from osmoscale.errors import InputError
from osmoscale.labels import axes

Order = tuple[int | None, ...]  # an array's axes as (trajectory, time, ...); None is a time axis that it lacks


def has_time(array: Any) -> bool:
    """Tell whether one of the array's axes is surely time, by its name or its coordinate."""
    return any(axes.is_time(dimension, array) for dimension in _dimensions(array))


def trajectory_dimension(arrays: Mapping[str, Any], steady: bool) -> Any:
    """Return the dimension that counts the solves: one that is named so, or the first of the array with most axes.

    Raises:
        InputError: That first one is space or time, or others may count the solves as well.
    """
    if any("trajectory" in _dimensions(array) for array in arrays.values()):
        return "trajectory"
    largest = max(arrays.values(), key=lambda array: len(array.shape))
    dimensions = _dimensions(largest)
    first = dimensions[0]

    named = [dimension for dimension in dimensions if axes.is_trajectory(dimension)]
    if len(named) == 1 and (first in named or axes.is_space(first) or _is_like_time(first, largest)):
        return named[0]

    if axes.begins_with_solves(dimensions):
        return first

    has_later_time = any(_is_like_time(dimension, largest) for dimension in dimensions[1:])
    if axes.is_space(first) or (_is_like_time(first, largest) and not steady and not has_later_time):
        kind = "space" if axes.is_space(first) else "time"
        raise InputError(
            f"The first dimension, {first!r}, is {kind}. Name the one that counts the solves 'trajectory'; "
            "for a single solve, pass dataset.expand_dims('trajectory')."
        )

    rivals = _rivals(dimensions, largest, steady)
    if rivals:
        counting = [first, *rivals]
        raise InputError(
            f"Of the dimensions {dimensions}, any of {counting} may count the solves. If several do, pass "
            f"dataset.stack(trajectory={counting}); if one does, name it 'trajectory'."
        )
    return first


def orders(arrays: Mapping[str, Any], trajectory: Any, steady: bool) -> dict[str, Order]:
    """Return the order of each array's axes. All must have the dimension `trajectory`. A static field gets one step."""
    others = {}
    for name, array in arrays.items():
        others[name] = [dimension for dimension in _dimensions(array) if dimension != trajectory]
    times = {} if steady else _time_dimensions(arrays, others)

    order_of: dict[str, Order] = {}
    for name, array in arrays.items():
        dimensions = _dimensions(array)
        leading = [trajectory] if steady else [trajectory, times[name]]
        wanted = leading + [dimension for dimension in others[name] if dimension not in leading]
        order_of[name] = tuple(None if dimension is None else dimensions.index(dimension) for dimension in wanted)
    return order_of


def _dimensions(array: Any) -> tuple[Any, ...]:
    """Return the names of a labelled array's axes, even if they are only xarray's "dim_0", "dim_1" and so on."""
    return axes.dimension_names(array) or tuple(array.dims)


def _is_like_time(dimension: Any, array: Any) -> bool:
    """Tell whether a dimension is time, or is plainly named for steps or frames."""
    return axes.is_time(dimension, array) or str(dimension).lower() in ("step", "steps", "frame", "frames")


def _rivals(dimensions: tuple[Any, ...], array: Any, steady: bool) -> list[Any]:
    """Return the dimensions that may count the solves together with the first, as a grid of parameters has them."""
    first, *rest = dimensions
    unexplained = _before_space_or_time(rest, array)
    if axes.is_trajectory(first):
        return [dimension for dimension in unexplained if axes.is_trajectory(dimension)]

    named = [dimension for dimension in rest if axes.is_trajectory(dimension) and dimension not in unexplained]
    if steady or any(axes.is_time(dimension, array) for dimension in rest):
        return unexplained + named

    # Without a named time, one dimension that has no numbers of its own is taken for it.
    coordinates = getattr(array, "coords", {})
    numbered = [dimension for dimension in unexplained if dimension in coordinates and not axes.may_be_time(dimension)]
    return numbered + named


def _before_space_or_time(dimensions: list[Any], array: Any) -> list[Any]:
    """Return the `dimensions` before the first that is space, time or steps; or none, if there is no such one."""
    for position, dimension in enumerate(dimensions):
        if axes.is_space(dimension) or axes.is_time(dimension, array) or axes.counts_steps(dimension):
            return dimensions[:position]
    return []


def _time_dimensions(arrays: Mapping[str, Any], others: Mapping[str, list[Any]]) -> dict[str, Any]:
    """Return each field's dimension of time, or None if it is static.

    `others` has each field's dimensions, without the one that counts the solves.
    """
    times = {name: _named_time(name, array, others[name]) for name, array in arrays.items()}
    if not any(times.values()):
        largest = max(others, key=lambda name: len(others[name]))
        time = _guessed_time(largest, others[largest])
        times = {name: time if time in dimensions else None for name, dimensions in others.items()}

    # Whatever stands beside time in some field is space.
    space: set[Any] = set()
    for name, dimensions in others.items():
        if times[name]:
            space.update(dimension for dimension in dimensions if dimension != times[name])

    for name, dimensions in others.items():
        if times[name] is None:
            times[name] = _separate_time(dimensions, space)
    return times


def _separate_time(dimensions: list[Any], space: set[Any]) -> Any:
    """Return the time of a field that lacks the other fields' dimension of time, or None if it is static.

    That is a dimension that counts steps; or else its first, unless that is space.
    """
    candidates = [dimension for dimension in dimensions if dimension not in space and not axes.is_space(dimension)]
    for dimension in candidates:
        if axes.counts_steps(dimension):
            return dimension
    if candidates and candidates[0] == dimensions[0]:
        return dimensions[0]
    return None


def _named_time(name: str, array: Any, dimensions: list[Any]) -> Any:
    """Return the one of `dimensions` that is surely time in the field `name`, or None."""
    if "time" in dimensions:
        return "time"
    times = [dimension for dimension in dimensions if axes.is_time(dimension, array)]
    if len(times) > 1:
        raise InputError(f"In {name!r}, any of {times} may be time. Name the right one 'time'.")
    return times[0] if times else None


def _guessed_time(name: str, dimensions: list[Any]) -> Any:
    """Return the time of a field where no name is sure: one that counts steps, or else the first of `dimensions`.

    Raises:
        InputError: The names speak against the first.
    """
    candidates = [dimension for dimension in dimensions if axes.may_be_time(dimension)]
    if len(candidates) == 1 and axes.counts_steps(candidates[0]):
        return candidates[0]
    if not axes.is_space(dimensions[0]) and candidates in ([], dimensions[:1]):
        return dimensions[0]
    raise InputError(
        f"It is not plain which of the dimensions {dimensions} of {name!r} is time. Name that one 'time'; "
        "or, for solutions without time, pass steady=True."
    )
