"""Which parameters are fixed, and the box in which the others vary."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from osmoscale.errors import InputError, suggestion
from osmoscale.host.spacing import in_box
from osmoscale.labels.columns import named_row
from osmoscale.labels.numbers import plain_numbers
from osmoscale.labels.rounding import is_between, is_same
from osmoscale.labels.tables import as_array

PHYSICAL = ("alpha", "beta", "gamma", "u_ext", "u_init")


@dataclass(frozen=True)
class ParameterSpace:
    """All parameters of a problem. A *table* has a row for each point of the box, and a column for each that varies.

    Attributes:
        ranges: A number or [low, high] for every parameter: the `PHYSICAL` ones first, and then the shapes' weights.
        logarithmic: The names of those that vary on a logarithmic scale.
    """

    ranges: Mapping[str, Any]
    logarithmic: tuple[str, ...] = ()

    @cached_property
    def fixed(self) -> dict[str, float]:
        """The values of the parameters that do not vary, by name."""
        return {name: value for name, value in self.ranges.items() if np.ndim(value) == 0}

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The varying parameters, in the order of a table's columns."""
        return tuple(name for name, value in self.ranges.items() if np.ndim(value) == 1)

    @cached_property
    def box(self) -> np.ndarray:
        """The low and the high end of each varying parameter, (varying, 2)."""
        return np.array([self.ranges[name] for name in self.names], dtype=float).reshape(-1, 2)

    @cached_property
    def scales(self) -> dict[str, str]:
        """The scale of each varying parameter, "log" or "linear", by name."""
        return {name: "log" if name in self.logarithmic else "linear" for name in self.names}

    @cached_property
    def _is_log(self) -> np.ndarray:
        """Whether each varying parameter has a logarithmic scale, (varying,)."""
        return np.array([name in self.logarithmic for name in self.names], dtype=bool)

    @property
    def middle(self) -> np.ndarray:
        """The middle of the box on each parameter's own scale, (varying,)."""
        return self.from_unit(np.full(len(self.names), 0.5))

    def complete(self, table: np.ndarray) -> np.ndarray:
        """Return `table` (n, varying) with the fixed parameters added: (n, all), ordered as `ranges` is."""
        completed = np.empty((len(table), len(self.ranges)))
        columns = {**self.fixed, **dict(zip(self.names, table.T))}
        for index, name in enumerate(self.ranges):
            completed[:, index] = columns[name]
        return completed

    def from_unit(self, points: np.ndarray) -> np.ndarray:
        """Return the parameters (..., varying) at `points` of the unit cube."""
        return in_box(points, self.box, self._is_log)

    def to_unit(self, table: np.ndarray) -> np.ndarray:
        """Return the points of the unit cube for a `table` (..., varying). This is the inverse of `from_unit`."""
        low, high = self.box.T
        points = (table - low) / (high - low)
        if self.logarithmic:
            is_log = self._is_log
            ratios = (table[..., is_log] / low[is_log]).clip(1e-300)  # outside the box, a value may not be positive
            points[..., is_log] = np.log(ratios) / np.log(high[is_log] / low[is_log])
        return points

    def unit_slopes(self, row: np.ndarray) -> np.ndarray:
        """Return the derivative of `to_unit` at one row by each parameter, (varying,)."""
        low, high = self.box.T
        is_log = self._is_log
        slopes = 1 / (high - low)
        slopes[is_log] = 1 / (row[is_log] * np.log(high[is_log] / low[is_log]))
        return slopes

    @cached_property
    def directions(self) -> np.ndarray:
        """The derivative of `complete` by each varying parameter, (varying, all)."""
        is_varying = [name in self.names for name in self.ranges]
        return np.eye(len(self.ranges))[is_varying]

    def outside(self, table: np.ndarray) -> np.ndarray:
        """Return for each entry of `table` whether it lies outside the box by more than round-off."""
        return ~is_between(table, *self.box.T)

    def exceeded(self, table: np.ndarray) -> str:
        """Return the ranges that `table` leaves, as text for a message. It is empty if there are none."""
        is_exceeded = self.outside(table).any(axis=0)
        return ", ".join(f"{name} {self.ranges[name]}" for name in compress(self.names, is_exceeded))

    def as_table(self, table: Any) -> np.ndarray:
        """Return a user's table, such as a dict or a data frame, as a new array (n, varying)."""
        return as_array(table, self.names, self.fixed)

    def row(self, values: Mapping[str, Any]) -> np.ndarray:
        """Return the varying parameters, which a user gives by name, as one row of a table."""
        numbers = {name: self._checked_number(name, value) for name, value in values.items()}
        missing = [name for name in self.names if name not in numbers]
        if missing:
            raise InputError(f"Missing parameter {', '.join(missing)}. Give all of: {', '.join(self.names)}.")
        return np.array([numbers[name] for name in self.names])

    def _checked_number(self, name: str, value: Any) -> float:
        """Return a user's `value` for one parameter as a finite number. A fixed one may only repeat its value."""
        if name not in self.ranges:
            raise InputError(f"Unknown parameter {name!r}. {suggestion(name, self.names)}")
        array = plain_numbers(value, name)
        if array is None or array.size != 1 or value is None or isinstance(value, list | tuple):
            raise InputError(f"{name} must be one number, not {value!r}.")

        (label,) = named_row(value) or [name]
        if label != name and label in self.ranges:
            raise InputError(f"The value for {name} is labelled {label!r}. Give the right one, or a plain number.")

        number = array.item()
        if not np.isfinite(number):
            raise InputError(f"{name} must be finite, not {value}.")
        if name not in self.names and not is_same(number, self.ranges[name]):
            raise InputError(f"{name} was fixed at {self.ranges[name]} in training. Leave it out.")
        return number

    def describe(self, row: np.ndarray) -> str:
        """Return one row as text for a message, such as "alpha=0.1 beta=0.05"."""
        return " ".join(f"{name}={value:.6g}" for name, value in zip(self.names, row)) or "the fixed parameters"
