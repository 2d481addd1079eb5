"""Putting labelled arrays in the order (trajectory, time, ...). What their names leave open is asked for."""

from collections.abc import Mapping
from typing import Any

from osmoscale.errors import InputError
from osmoscale.labels import axes

Order = tuple[int | None, ...]  # an array's axes as (trajectory, time, ...); None is a time axis that it lacks


def has_time(array: Any) -> bool:
    """Whether the name of an axis surely says that it is time."""
    return any(axes.is_time(dimension, array) for dimension in _dimensions(array))


def trajectory_dimension(arrays: Mapping[str, Any], steady: bool) -> Any:
    """The dimension that counts the solves: one that is named so, or else the first of the array with most."""
    if any("trajectory" in _dimensions(array) for array in arrays.values()):
        return "trajectory"
    largest = max(arrays.values(), key=lambda array: len(array.shape))
    dimensions = _dimensions(largest)
    first = dimensions[0]

    named = [dimension for dimension in dimensions if axes.is_trajectory(dimension)]
    if len(named) == 1 and (first in named or axes.is_space(first) or _is_like_time(first, largest)):
        return named[0]
    has_later_time = any(axes.is_time(dimension, largest) for dimension in dimensions[1:])
    if axes.is_space(first) or (_is_like_time(first, largest) and not steady and not has_later_time):
        kind = "space" if axes.is_space(first) else "time"
        raise InputError(
            f"The first dimension, {first!r}, is {kind}. Name the one that counts the solves 'trajectory'; "
            "for a single solve, pass dataset.expand_dims('trajectory')."
        )
    if rivals := _rivals(dimensions, largest, steady):
        counting = [first, *rivals]
        raise InputError(
            f"Of the dimensions {dimensions}, any of {counting} may count the solves. If several do, pass "
            f"dataset.stack(trajectory={counting}); if one does, name it 'trajectory'."
        )
    return first


def orders(arrays: Mapping[str, Any], trajectory: Any, steady: bool) -> dict[str, Order]:
    """For labelled arrays that all have the dimension `trajectory`. A static field gets one time step."""
    others = {name: [each for each in _dimensions(array) if each != trajectory] for name, array in arrays.items()}
    times = {} if steady else _time_dimensions(arrays, others)
    found: dict[str, Order] = {}
    for name, array in arrays.items():
        leading = [trajectory] if steady else [trajectory, times[name]]
        wanted = leading + [each for each in others[name] if each not in leading]
        found[name] = tuple(None if each is None else _dimensions(array).index(each) for each in wanted)
    return found


def _dimensions(array: Any) -> tuple[Any, ...]:
    return axes.dimension_names(array) or tuple(array.dims)


def _is_like_time(dimension: Any, array: Any) -> bool:
    return axes.is_time(dimension, array) or str(dimension).lower() in ("step", "steps", "frame", "frames")


def _rivals(dimensions: tuple[Any, ...], array: Any, steady: bool) -> list[Any]:
    """The dimensions that may count the solves together with the first, as the axes of a grid of parameters do."""
    first, *rest = dimensions
    is_known = [axes.is_space(each) or axes.is_time(each, array) or axes.counts_steps(each) for each in rest]
    before_known = rest[: is_known.index(True)] if any(is_known) else []
    if axes.is_trajectory(first):
        return [each for each in before_known if axes.is_trajectory(each)]
    named = [each for each in rest if axes.is_trajectory(each) and each not in before_known]
    if steady or any(axes.is_time(each, array) for each in rest):
        return before_known + named
    # Without a named time, one dimension that has no numbers of its own is taken for it.
    coordinates = getattr(array, "coords", {})
    return [each for each in before_known if each in coordinates and not axes.may_be_time(each)] + named


def _time_dimensions(arrays: Mapping[str, Any], others: Mapping[str, list[Any]]) -> dict[str, Any]:
    """For each field its dimension of time, out of the `others` than the trajectories'; or None if it is static."""
    times = {name: _named_time(name, array, others[name]) for name, array in arrays.items()}
    if not any(times.values()):
        largest = max(others, key=lambda name: len(others[name]))
        time = _guessed_time(largest, others[largest])
        times = {name: time if time in own else None for name, own in others.items()}

    space = {each for name, own in others.items() if times[name] for each in own if each != times[name]}
    for name, own in others.items():
        unknown = [each for each in own if each not in space and not axes.is_space(each)]
        if times[name] is None and unknown:
            steps = [each for each in unknown if axes.counts_steps(each)]
            times[name] = steps[0] if steps else own[0] if own[0] in unknown else None
    return times


def _named_time(name: str, array: Any, dimensions: list[Any]) -> Any:
    if "time" in dimensions:
        return "time"
    times = [dimension for dimension in dimensions if axes.is_time(dimension, array)]
    if len(times) > 1:
        raise InputError(f"In {name!r}, any of {times} may be time. Name the right one 'time'.")
    return times[0] if times else None


def _guessed_time(name: str, dimensions: list[Any]) -> Any:
    """Where no name is sure: the first of `dimensions`, unless the names speak against it."""
    candidates = [dimension for dimension in dimensions if axes.may_be_time(dimension)]
    if len(candidates) == 1 and axes.counts_steps(candidates[0]):
        return candidates[0]
    if not axes.is_space(dimensions[0]) and candidates in ([], dimensions[:1]):
        return dimensions[0]
    raise InputError(
        f"It is not plain which of the dimensions {dimensions} of {name!r} is time. Name that one 'time'; "
        "or, for solutions without time, pass steady=True."
    )
