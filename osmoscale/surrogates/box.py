"""The box of a surrogate's parameters, and users' tables of points in it."""

from typing import Any, NamedTuple

import numpy as np

from osmoscale.errors import InputError
from osmoscale.host.spacing import in_box
from osmoscale.labels.columns import listed, named_columns
from osmoscale.labels.numbers import plain_numbers
from osmoscale.labels.rounding import is_between
from osmoscale.labels.tables import as_array


class Box(NamedTuple):
    """The ranges of the parameters, and their map to the unit cube, in which the regressions work.

    A parameter whose ends are equal is fixed. Without `names`, parameters are known by their places alone.
    """

    names: tuple[str, ...]
    ends: np.ndarray  # (parameters, 2): low and high
    is_log: np.ndarray  # (parameters,): whether it is mapped by its logarithm

    @property
    def labels(self) -> list[str]:
        """What messages call the parameters: their names, or else "parameter 0" and so on."""
        if self.names:
            return list(self.names)
        return [f"parameter {index}" for index in range(len(self.ends))]

    @property
    def varies(self) -> np.ndarray:
        """Whether each parameter has a range and is not fixed, (parameters,)."""
        return self.ends[:, 0] < self.ends[:, 1]

    def in_logarithms(self) -> "Box":
        """Return this box with a logarithmic scale for each parameter that varies and is positive."""
        return self._replace(is_log=self.varies & (self.ends[:, 0] > 0))

    def to_unit(self, table: np.ndarray) -> np.ndarray:
        """Map a table (n, parameters) to the unit cube of the parameters that vary, (n, varying)."""
        # The first two rows are the ends, which so get the same scale as the table.
        scaled = np.vstack([self.ends.T, table.clip(*self.ends.T)])
        scaled[:, self.is_log] = np.log(scaled[:, self.is_log])
        low, high = scaled[:2, self.varies]
        return (scaled[2:, self.varies] - low) / (high - low)

    def from_unit(self, points: np.ndarray) -> np.ndarray:
        """Map points (n, varying) of the unit cube to a table (n, parameters), which has the fixed ones too."""
        table = np.tile(self.ends[:, 0], (len(points), 1))
        table[:, self.varies] = in_box(points, self.ends[self.varies], self.is_log[self.varies])
        return table

    def outside(self, table: np.ndarray) -> np.ndarray:
        """Return whether each entry of a table (n, parameters) lies outside its range by more than round-off."""
        return ~is_between(table, *self.ends.T)

    def checked(self, parameters: Any) -> np.ndarray:
        """Return a user's table, or one row, as an array (n, parameters). Raise `InputError` if it leaves the box."""
        table = self._as_table(parameters)
        outside = np.argwhere(self.outside(table))
        if len(outside):
            row, column = outside[0]
            low, high = self.ends[column]
            raise InputError(
                f"{self.labels[column]} = {table[row, column]:g} (row {row}) lies outside {low:g} to {high:g}, where a "
                "surrogate means nothing. Add snapshots there. If it is within the range that you sampled, name that "
                "range, as in emulate(..., box={name: (low, high)})."
            )
        return table

    def _as_table(self, parameters: Any) -> np.ndarray:
        """Return a user's table as an array (n, parameters). A table with names may leave out the fixed parameters."""
        parameters = listed(parameters)
        columns = named_columns(parameters, self.names)
        if columns is not None:
            if not self.names:
                raise InputError(
                    "These parameters have no names, so give an array in the snapshots' order. "
                    "To name them, give open_snapshots a dict of columns."
                )
            fixed = {name: low for name, (low, high) in zip(self.names, self.ends) if low == high}
            return as_array(fixed | columns, self.names)

        numbers = plain_numbers(parameters, "Parameters")
        if numbers is not None and numbers.ndim < 2:  # one row; or, of a single parameter, its values
            parameters = numbers.reshape((-1, 1) if len(self.ends) == 1 else (1, -1))
        return as_array(parameters, self.labels)
