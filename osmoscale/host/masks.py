"""Users' masked arrays. Converting one to a plain array would silently give whatever lies under its mask."""

from typing import Any

import numpy as np


def unmasked(values: Any) -> Any:
    """With NaN at the masked entries of an array or a list of arrays. Anything else is returned as it is."""
    parts = values if isinstance(values, list | tuple) else [values]
    if not any(isinstance(part, np.ma.MaskedArray) for part in parts):
        return values
    array = np.ma.asanyarray(values)
    return np.where(np.ma.getmaskarray(array), np.nan, array.data)
