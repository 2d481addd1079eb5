"""Users' values as plain numbers. NumPy's own conversion would drop a unit or a mask without a word."""

import datetime
from typing import Any

import numpy as np

from osmoscale.errors import InputError
from osmoscale.labels.origins import is_netcdf, is_pandas, is_xarray

DURATIONS = (datetime.timedelta, np.timedelta64)
DATES = (datetime.date, datetime.time, np.datetime64)
NO_UNIT = ("", "dimensionless", "None")  # what `str` makes of a unit that is none


def plain_numbers(values: Any, what: str) -> np.ndarray | None:
    """Return a new array of floats, with NaN where `values` are masked; or None if they are no real numbers.

    Raises:
        InputError: They have a unit. The message calls them `what`.
    """
    refuse_units(values, what)
    try:
        array = np.asarray(unmasked(values))
        if array.dtype.kind in "cV":  # complex numbers and records, which NumPy would convert in part
            return None
        return array.astype(float)
    except (TypeError, ValueError):
        return None


def unmasked(values: Any) -> Any:
    """Return a masked array, or a list that holds some, with NaN at the masked entries; and anything else as it is."""
    parts = values if isinstance(values, list | tuple) else [values]
    if not any(isinstance(part, np.ma.MaskedArray) for part in parts):
        return values
    array = np.ma.asanyarray(values)
    return np.where(np.ma.getmaskarray(array), np.nan, array.data)


def refuse_units(values: Any, what: str) -> None:
    """Raise an `InputError`, which calls them `what`, if `values` are durations, dates or quantities.

    A model does not know the units of its numbers, so it cannot convert these.
    """
    remedy = _remedy_for_unit(values)
    if remedy:
        raise InputError(f"{what} must be given as plain numbers, in the model's own units. {remedy}")


def has_unit(values: Any) -> bool:
    """Tell whether `values` are durations, dates or quantities."""
    return _remedy_for_unit(values) is not None


def is_quantity(values: Any) -> bool:
    """Tell whether `values` are numbers with a unit, as Pint's are, or a list that holds some."""
    entries = values if isinstance(values, list | tuple) else [values]
    return any(_unit_of_quantity(entry) for entry in entries)


def _remedy_for_unit(values: Any) -> str | None:
    """Return a sentence on how to turn `values` into plain numbers, or None if they have no unit."""
    if type(values) in (float, int, str):
        return None
    if isinstance(values, list | tuple):
        for entry in values:
            remedy = _remedy_for_unit(entry)
            if remedy:
                return remedy
        return None

    unit = _unit_of_quantity(values)
    if unit:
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
    """Return the unit of a quantity of Pint, Astropy, unyt and the like, also in a DataArray or a Series; or None."""
    # xarray and netCDF4 show free-text attributes as members, and pandas its labels. So these are not asked themselves.
    if is_xarray(values):
        values = getattr(values, "data", None)
    holders = [getattr(values, "dtype", None)]
    if not is_pandas(values) and not is_netcdf(values):
        holders.append(values)

    if _kind_of_dtype(values) in ("m", "M"):  # the `unit` of durations and dates is only their resolution
        return None
    for holder in holders:
        unit = getattr(holder, "units", getattr(holder, "unit", None))
        if not isinstance(unit, str | np.ndarray | np.generic) and str(unit) not in NO_UNIT:
            return str(unit)
    return None


def _kind_of(values: Any) -> str | None:
    """Return NumPy's letter for their type, such as "m" for durations, "M" for dates and "O" for other objects."""
    kind = _kind_of_dtype(values)
    if kind:
        return kind
    if hasattr(values, "__array__"):  # Polars and Arrow have types of their own
        return np.asarray(values).dtype.kind
    return None


def _kind_of_dtype(values: Any) -> str | None:
    """Return NumPy's letter for their type if it can be told without converting them, or else None."""
    if isinstance(values, DURATIONS):
        return "m"
    if isinstance(values, DATES):
        return "M"
    return getattr(getattr(values, "dtype", None), "kind", None)
