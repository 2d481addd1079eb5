"""Which parameters are fixed, and the box in which the others vary."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from osmoscale.errors import InputError, suggestion
from osmoscale.host.spacing import in_box
from osmoscale.labels.numbers import plain_numbers
from osmoscale.labels.rounding import is_between, is_same
from osmoscale.labels.tables import as_array

PHYSICAL = ("alpha", "beta", "gamma", "u_ext", "u_init")


@dataclass(frozen=True)
class ParameterSpace:
    """`ranges` gives every parameter, physical ones first and then the shapes, a number or [low, high]."""

    ranges: Mapping[str, Any]
    logarithmic: tuple[str, ...] = ()

    @cached_property
    def fixed(self) -> dict[str, float]:
        return {name: value for name, value in self.ranges.items() if np.ndim(value) == 0}

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The varying parameters, in the order of a table's columns."""
        return tuple(name for name, value in self.ranges.items() if np.ndim(value) == 1)

    @cached_property
    def box(self) -> np.ndarray:
        """(varying, 2): low and high."""
        return np.array([self.ranges[name] for name in self.names], dtype=float).reshape(-1, 2)

    @cached_property
    def scales(self) -> dict[str, str]:
        return {name: "log" if name in self.logarithmic else "linear" for name in self.names}

    @cached_property
    def _is_log(self) -> np.ndarray:
        return np.array([name in self.logarithmic for name in self.names], dtype=bool)

    @property
    def middle(self) -> np.ndarray:
        return self.from_unit(np.full(len(self.names), 0.5))

    def complete(self, table: np.ndarray) -> np.ndarray:
        """Add the fixed parameters to `table` (n, varying): (n, all), ordered as `ranges` is."""
        completed = np.empty((len(table), len(self.ranges)))
        columns = {**self.fixed, **dict(zip(self.names, table.T))}
        for index, name in enumerate(self.ranges):
            completed[:, index] = columns[name]
        return completed

    def from_unit(self, points: np.ndarray) -> np.ndarray:
        """The parameters at `points` of the unit cube."""
        return in_box(points, self.box, self._is_log)

    def to_unit(self, table: np.ndarray) -> np.ndarray:
        (low, high), log = self.box.T, self._is_log
        points = (table - low) / (high - low)
        if self.logarithmic:
            points[..., log] = np.log((table[..., log] / low[log]).clip(1e-300)) / np.log(high[log] / low[log])
        return points

    def unit_slopes(self, row: np.ndarray) -> np.ndarray:
        """The derivative of `to_unit` at one row, by each parameter."""
        low, high = self.box.T
        log = self._is_log
        slopes = 1 / (high - low)
        slopes[log] = 1 / (row[log] * np.log(high[log] / low[log]))
        return slopes

    @cached_property
    def directions(self) -> np.ndarray:
        """(varying, all): the derivative of `complete`."""
        return np.eye(len(self.ranges))[[name in self.names for name in self.ranges]]

    def outside(self, table: np.ndarray) -> np.ndarray:
        """Which entries of `table` lie outside the box by more than round-off."""
        return ~is_between(table, *self.box.T)

    def exceeded(self, table: np.ndarray) -> str:
        """The ranges that `table` leaves, for a message."""
        outside = self.outside(table).any(axis=0)
        return ", ".join(f"{name} {self.ranges[name]}" for name, out in zip(self.names, outside) if out)

    def as_table(self, table: Any) -> np.ndarray:
        """A user's table as a new array (n, varying)."""
        return as_array(table, self.names, self.fixed)

    def row(self, values: Mapping[str, Any]) -> np.ndarray:
        """The varying parameters, given by name, as one row of a table."""
        numbers = {}
        for name, value in values.items():
            if name not in self.ranges:
                raise InputError(f"Unknown parameter {name!r}. {suggestion(name, self.names)}")
            number = plain_numbers(value, name)
            if number is None or number.size != 1 or value is None or isinstance(value, list | tuple):
                raise InputError(f"{name} must be one number, not {value!r}.")
            numbers[name] = number.item()
            if not np.isfinite(numbers[name]):
                raise InputError(f"{name} must be finite, not {value}.")
            if name not in self.names and not is_same(numbers[name], self.ranges[name]):
                raise InputError(f"{name} was fixed at {self.ranges[name]} in training. Leave it out.")
        if missing := [name for name in self.names if name not in numbers]:
            raise InputError(f"Missing parameter {', '.join(missing)}. Give all of: {', '.join(self.names)}.")
        return np.array([numbers[name] for name in self.names])

    def describe(self, row: np.ndarray) -> str:
        return " ".join(f"{name}={value:.6g}" for name, value in zip(self.names, row)) or "the fixed parameters"
