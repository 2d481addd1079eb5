"""Times that users give. A model's unit of time is not recorded, so only a label of seconds is believed to be it."""

import re
from typing import Any

import numpy as np

from osmoscale.errors import InputError
from osmoscale.labels.numbers import plain_numbers
from osmoscale.labels.origins import is_netcdf
from osmoscale.labels.rounding import is_between

SECONDS = {"s", "sec", "secs", "second", "seconds"}
OTHER_UNITS = {
    *("ns", "nanoseconds", "us", "μs", "usec", "microseconds", "ms", "msec", "millisecond", "milliseconds"),
    *("fs", "ps", "picoseconds", "min", "mins", "minute", "minutes", "h", "hr", "hrs", "hour", "hours"),
    *("day", "days", "week", "weeks", "month", "months", "yr", "yrs", "year", "years"),
}
NO_UNITS = {"", "1", "-", "none", "dimensionless", "nondimensional", "non-dimensional"}  # in an attribute
LONE_LETTER_UNIT = re.compile(r"[(\[/_]\s*([md])\s*[)\]]?\s*$")  # as in "time (m)" and "time_d"


def words_in(label: Any) -> list[str]:
    """Return the words of a label in lower case. They are the same for "timeMin", "time_min" and "Time (min)"."""
    parted = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=^t)(?=[A-Z][a-z])", " ", str(label))
    lowered = parted.lower().replace("µ", "μ")  # the micro sign becomes the Greek letter
    return re.findall(r"[^\W_]+", lowered)


def unit_in_title(title: Any) -> str | None:
    """Return the unit of time that a column's title names; or None if it names none, or the second."""
    if match := LONE_LETTER_UNIT.search(str(title)):
        return match[1]
    return next((word for word in words_in(title) if word in OTHER_UNITS), None)


def unit_in_labels(times: Any) -> str | None:
    """Return the unit in the attributes or the name of a DataArray, Series or dataset, unless it is the second."""
    if isinstance(times, list | tuple):
        units = (unit_in_labels(entry) for entry in times if hasattr(entry, "attrs"))
        return next(filter(None, units), None)

    attributes = times.__dict__ if is_netcdf(times) else getattr(times, "attrs", {})
    stated = str(attributes.get("units", attributes.get("unit", ""))).strip()
    if stated.lower() not in SECONDS | NO_UNITS:
        return stated
    return unit_in_title(getattr(times, "name", "")) or unit_in_title(attributes.get("long_name", ""))


def checked_times(times: Any, end: float) -> np.ndarray:
    """Return one time or a sequence as a new array of plain numbers between 0 and `end`, or raise `InputError`."""
    unit = unit_in_labels(times)
    if unit:
        raise InputError(
            f"These times are labelled as {unit}, and the model's unit of time is not known. "
            "Convert them to that unit, and pass np.asarray(times)."
        )

    numbers = plain_numbers(times, "Times")
    if numbers is None or numbers.ndim > 1 or not is_between(numbers, 0.0, end).all():
        raise InputError(f"Times must be one number or a sequence, between 0 and {end:g}; not {times!r:.80}.")
    return numbers
