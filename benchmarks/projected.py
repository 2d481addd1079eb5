"""A store's snapshots in the bases of a ROM: their best coordinates, and what the modes leave out.

`campaigns.py`, `online.py` and `rivals.py` import this. It is not run by itself.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray
from converged import squared_norms
from scipy import sparse

from osmoscale.online.rom import Rom
from osmoscale.training.osmosis import inner_products

Surrogate = Callable[[np.ndarray], np.ndarray]  # from one point of the unit cube to (times, K_u + K_Ψ)


class ProjectedField(NamedTuple):
    """One field of a store, projected on its modes."""

    coordinates: np.ndarray  # (solves, times, modes)
    squared_residuals: np.ndarray  # (solves, times): of what the modes leave out
    norms: np.ndarray  # (solves, times), which the errors are relative to

    @classmethod
    def of(
        cls, field: xarray.DataArray, modes: np.ndarray, product: sparse.csr_array, shift: np.ndarray | float
    ) -> "ProjectedField":
        """Project a trajectory at a time. The norms are those of the field plus `shift`."""
        modes = modes.reshape(-1, product.shape[0])
        coordinates = []
        squared_residuals = []
        squared_sizes = []
        for trajectory in field:
            snapshots = trajectory.values.reshape(len(trajectory), -1)
            best = snapshots @ product @ modes.T
            coordinates.append(best)
            squared_residuals.append(squared_norms(snapshots - best @ modes, product))
            squared_sizes.append(squared_norms(snapshots + shift, product))
        return cls(np.array(coordinates), np.array(squared_residuals), np.sqrt(squared_sizes))

    def largest_error(self, predicted: np.ndarray) -> float:
        """Return the largest relative error of the fields that have those coordinates. The modes are orthonormal."""
        squared_misses = ((predicted - self.coordinates) ** 2).sum(axis=2)
        return (np.sqrt(self.squared_residuals + squared_misses) / self.norms).max()


class Projected(NamedTuple):
    """A store of trajectories in the ROM's bases."""

    points: np.ndarray  # (solves, parameters), in the unit cube
    coordinates: np.ndarray  # (solves, times, K_u + K_Ψ): those of both fields, which is what a surrogate learns
    concentration: ProjectedField
    displacement: ProjectedField

    @classmethod
    def of(cls, rom: Rom, path: Path) -> "Projected":
        """Project the store at `path`. The displacement's errors will be relative to the transformation."""
        store = xarray.open_zarr(path)
        products = inner_products(rom.problem)
        identity = rom.problem.centred_points.ravel()
        u = ProjectedField.of(store["concentration"], rom.operators.concentration_modes, products["concentration"], 0)
        displacement = ProjectedField.of(
            store["displacement"], rom.operators.displacement_modes, products["displacement"], identity
        )
        points = rom.problem.space.to_unit(store.parameters.values)
        return cls(points, np.dstack([u.coordinates, displacement.coordinates]), u, displacement)

    def errors(self, surrogate: Surrogate) -> tuple[float, float]:
        """Return the surrogate's largest relative errors in u and in Ψ, over all solves and steps."""
        predicted = np.array([surrogate(point) for point in self.points])
        u, displacement = np.split(predicted, [self.concentration.coordinates.shape[2]], axis=2)
        return self.concentration.largest_error(u), self.displacement.largest_error(displacement)
