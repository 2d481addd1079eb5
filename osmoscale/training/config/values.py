"""Validators for single values of a campaign file.

Each returns the value in its normal form, or raises a `ValueError` whose message reads on after the key's name.
"""

import math
from typing import Any

from pydantic import AfterValidator

from osmoscale.engine.internal import SCALES
from osmoscale.errors import suggestion
from osmoscale.host.settings import lower_keys

AUTO = "auto"  # as `mesh.smoothing`, it leaves the length to a search
HUGE = 1e300  # numbers must be smaller, since an integer in TOML may be too large for a float


def one_of(*choices: str) -> AfterValidator:
    """Return a validator that accepts these words, in any letter case."""

    def check(value: str) -> str:
        choice = value.strip().lower()
        if choice not in choices:
            raise ValueError(f"unknown value {value!r}. {suggestion(value, choices)}")
        return choice

    return AfterValidator(check)


def at_most(limit: int) -> AfterValidator:
    """Return a validator that refuses a count above `limit`."""

    def check(value: int) -> int:
        if value > limit:
            raise ValueError(f"{value:,} is over the limit of {limit:,}. Ask for fewer.")
        return value

    return AfterValidator(check)


def parameter_setting(value: Any) -> Any:
    """Check an entry of `[parameters]`: a number, [low, high], or a table of a `range` and its `scale`."""
    if not isinstance(value, dict):
        return _number_or_range(value)

    table = lower_keys(value)
    has_unknown_keys = bool(table.keys() - {"range", "scale"})
    if has_unknown_keys or not isinstance(table.get("range"), list):
        raise ValueError(f'must read {{ range = [low, high], scale = "log" }}; not {value!r:.60}.')

    ends = _number_or_range(table["range"])
    scale = str(table.get("scale", "linear")).strip().lower()
    if scale not in SCALES:
        raise ValueError(f"unknown scale {scale!r}. {suggestion(scale, SCALES)}")
    if scale == "log" and min(table["range"]) <= 0:
        raise ValueError(f"a log scale needs a positive range, not {ends}. Raise its lower end.")
    return {"range": ends, "scale": scale}


def two_errors(value: Any) -> list[float]:
    """Return the errors that are allowed in u and in the transformation. One number stands for both."""
    errors = value if isinstance(value, list) else [value, value]
    if len(errors) != 2 or not all(type(error) is float and 0 < error < 1 for error in errors):
        raise ValueError(f"must be a number between 0 and 1, or [for u, for the transformation]; not {value!r:.60}.")
    return errors


def length_or_auto(value: Any) -> float | str:
    """Check `mesh.smoothing`, which is "auto" or a length that is not negative."""
    if isinstance(value, str) and value.strip().lower() == AUTO:
        return AUTO
    if type(value) not in (int, float) or not 0 <= value < HUGE:
        raise ValueError(f'must be "auto", a length in the units of the file, or 0 for none; not {value!r:.60}.')
    return float(value)


def _number_or_range(value: Any) -> float | list[float]:
    """Check a finite number or an ascending pair of them, and return it in floats."""
    if _is_finite_number(value):
        return float(value)

    is_pair = isinstance(value, list) and len(value) == 2
    if not is_pair or not all(_is_finite_number(end) for end in value):
        raise ValueError(f"must be a number or [low, high], with decimal points and no quotes; not {value!r:.60}.")

    low, high = value
    if not low < high:
        raise ValueError(f"needs low < high, not {value}. To fix the parameter, give one number.")
    return [float(low), float(high)]


def _is_finite_number(value: Any) -> bool:
    """Tell whether `value` is a finite int or float. A bool is neither."""
    return type(value) in (int, float) and abs(value) < HUGE and math.isfinite(value)
