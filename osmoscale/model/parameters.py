"""Which parameters are fixed, and the box in which the others vary."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from osmoscale.errors import InputError, OsmoscaleWarning, suggestion

PHYSICAL = ("alpha", "beta", "gamma", "u_ext", "u_init")


@dataclass(frozen=True)
class ParameterSpace:
    """`ranges` gives every parameter, physical ones first and then the shapes, a number or [low, high]."""

    ranges: Mapping[str, Any]

    @property
    def fixed(self) -> dict[str, float]:
        return {name: value for name, value in self.ranges.items() if np.ndim(value) == 0}

    @property
    def names(self) -> tuple[str, ...]:
        """The varying parameters, in the order of a table's columns."""
        return tuple(name for name, value in self.ranges.items() if np.ndim(value) == 1)

    @property
    def box(self) -> np.ndarray:
        """(varying, 2): low and high."""
        return np.array([self.ranges[name] for name in self.names], dtype=float).reshape(-1, 2)

    def complete(self, table: np.ndarray) -> np.ndarray:
        """Add the fixed parameters to `table` (n, varying): (n, all), ordered as `ranges` is."""
        columns = {**self.fixed, **dict(zip(self.names, table.T))}
        return np.column_stack([np.broadcast_to(columns[name], len(table)) for name in self.ranges])

    def outside(self, table: np.ndarray) -> np.ndarray:
        """Which entries of `table` lie outside the box by more than round-off."""
        low, high = self.box.T
        slack = 1e-9 * (high - low)
        return (table < low - slack) | (table > high + slack)

    def checked(self, table: ArrayLike) -> np.ndarray:
        """A user's table as an array (n, varying), with a warning if it leaves the box."""
        names = self.names
        if (columns := getattr(table, "columns", None)) is not None and list(columns) != list(names):
            raise InputError(f"The table's columns must be {list(names)}, in this order.")
        try:
            values = np.asarray(table, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"The table must hold numbers, in columns {', '.join(names)}.") from None
        if values.ndim != 2 or values.shape[1] != len(names):
            raise InputError(
                f"The table must have shape (n, {len(names)}), for {', '.join(names)}; not {values.shape}."
            )
        for row, column in np.argwhere(~np.isfinite(values))[:1]:
            raise InputError(f"{names[column]} must be finite, not {values[row, column]} (row {row}).")
        if (outside := self.outside(values).any(axis=0)).any():
            ranges = ", ".join(f"{name} {self.ranges[name]}" for name, out in zip(names, outside) if out)
            message = f"Parameters lie outside the trained range of {ranges}; the ROM may be inaccurate there."
            warnings.warn(message, OsmoscaleWarning, stacklevel=3)
        return values

    def row(self, values: Mapping[str, Any]) -> np.ndarray:
        """The varying parameters, given by name, as one row of a table."""
        numbers = {}
        for name, value in values.items():
            if name not in self.ranges:
                raise InputError(f"Unknown parameter {name!r}. {suggestion(name, self.names)}")
            try:
                numbers[name] = float(value)
            except (TypeError, ValueError):
                raise InputError(f"{name} must be one number, not {value!r}.") from None
            if not np.isfinite(numbers[name]):
                raise InputError(f"{name} must be finite, not {value}.")
            if name not in self.names and numbers[name] != self.ranges[name]:
                raise InputError(f"{name} was fixed at {self.ranges[name]} in training. Leave it out.")
        if missing := [name for name in self.names if name not in numbers]:
            raise InputError(f"Missing parameter {', '.join(missing)}. Give all of: {', '.join(self.names)}.")
        return np.array([numbers[name] for name in self.names])

    def describe(self, row: np.ndarray) -> str:
        return " ".join(f"{name}={value:.6g}" for name, value in zip(self.names, row)) or "the fixed parameters"
