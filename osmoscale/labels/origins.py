"""Which library an object is from. None of them need be installed, so they are told by their members."""

from typing import Any


def is_pandas(values: Any) -> bool:
    """Tell whether `values` is a Series or a data frame."""
    return hasattr(values, "iloc") and hasattr(values, "axes")


def is_xarray(values: Any) -> bool:
    """Tell whether `values` is a DataArray or a Dataset."""
    return hasattr(values, "coords") and hasattr(values, "dims")


def is_netcdf(values: Any) -> bool:
    """Tell whether `values` is a variable of netCDF4."""
    return hasattr(values, "ncattrs")
