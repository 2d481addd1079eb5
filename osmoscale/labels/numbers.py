"""Users' values as plain numbers. NumPy's own conversion would drop a unit or a mask without a word."""

import datetime
from typing import Any

import numpy as np

from osmoscale.errors import InputError
from osmoscale.labels.origins import is_netcdf, is_pandas, is_xarray

DURATIONS = (datetime.timedelta, np.timedelta64)
DATES = (datetime.date, datetime.time, np.datetime64)
NO_UNIT = ("", "dimensionless", "None")


def plain_numbers(values: Any, what: str) -> np.ndarray | None:
    """A new array of floats, with NaN where `values` are masked; or None if they are no real numbers.

    Raises:
        InputError: They have a unit. The message calls them `what`.
    """
    refuse_units(values, what)
    try:
        array = np.asarray(unmasked(values))
        if array.dtype.kind in "cV":
            return None
        return array.astype(float)
    except (TypeError, ValueError):
        return None


def unmasked(values: Any) -> Any:
    """With NaN at the masked entries of an array or a list of arrays. Anything else is returned as it is."""
    parts = values if isinstance(values, list | tuple) else [values]
    if not any(isinstance(part, np.ma.MaskedArray) for part in parts):
        return values
    array = np.ma.asanyarray(values)
    return np.where(np.ma.getmaskarray(array), np.nan, array.data)


def refuse_units(values: Any, what: str) -> None:
    """A model does not know the units of its numbers, so it cannot convert a duration, a date or a quantity."""
    if remedy := _remedy_for_unit(values):
        raise InputError(f"{what} must be given as plain numbers, in the model's own units. {remedy}")


def has_unit(values: Any) -> bool:
    """Whether `values` are durations, dates or quantities."""
    return _remedy_for_unit(values) is not None


def _remedy_for_unit(values: Any) -> str | None:
    """How to turn `values` into plain numbers; None if they have no unit."""
    if type(values) in (float, int, str):
        return None
    if isinstance(values, list | tuple):
        return next(filter(None, map(_remedy_for_unit, values)), None)
    if unit := _unit_of_quantity(values):
        return f"This is a quantity in {unit}: convert it, and take its magnitude."

    kind = _kind_of(values)
    if kind == "m":
        return "This is a duration: divide it by the unit of time, such as np.timedelta64(1, 's')."
    if kind == "M":
        return "This is a date: subtract the start, and divide by the unit of time, such as np.timedelta64(1, 's')."
    if kind == "O" and hasattr(values, "__array__"):
        return _remedy_for_unit(np.asarray(values).ravel().tolist())
    return None


def _unit_of_quantity(values: Any) -> str | None:
    """Of Pint, Astropy, unyt and the like, also inside a DataArray or a Series."""
    if is_xarray(values):  # xarray shows its free-text attributes as members too
        values = getattr(values, "data", None)
    holders = [getattr(values, "dtype", None)]
    if not is_pandas(values) and not is_netcdf(values):  # as do pandas its labels, and netCDF4
        holders.append(values)
    if _kind_of_dtype(values) in ("m", "M"):  # whose `unit` is only their resolution
        return None
    for holder in holders:
        unit = getattr(holder, "units", getattr(holder, "unit", None))
        if not isinstance(unit, str | np.ndarray | np.generic) and str(unit) not in NO_UNIT:
            return str(unit)
    return None


def _kind_of(values: Any) -> str | None:
    """NumPy's letter for their type: "m" for durations, "M" for dates and "O" for other objects."""
    if kind := _kind_of_dtype(values):
        return kind
    if hasattr(values, "__array__"):  # Polars and Arrow have types of their own
        return np.asarray(values).dtype.kind
    return None


def _kind_of_dtype(values: Any) -> str | None:
    if isinstance(values, DURATIONS):
        return "m"
    if isinstance(values, DATES):
        return "M"
    return getattr(getattr(values, "dtype", None), "kind", None)
