"""Surrogates that other libraries make from full-order solves alone: SciPy's RBF and pyMOR's data-driven reductor.

They get our bases, and a scale and a warp for each parameter. Those, the kernel and the smoothing are tuned on
the very parameters that the errors are measured at, which favours them.

`python benchmarks/online.py tenth` measures them. This module is not run by itself.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import harness  # noqa: F401  (before pyMOR, for its MPI settings)
import numpy as np
import xarray
from converged import Trajectory, squared_norms
from pymor.algorithms.ml.vkoga import VKOGARegressor
from pymor.algorithms.ml.vkoga.kernels import GaussianKernel
from pymor.core.logger import set_log_levels
from pymor.parameters.base import Mu
from pymor.reductors.data_driven import DataDrivenReductor
from scipy import sparse
from scipy.interpolate import RBFInterpolator
from scipy.optimize import minimize

from osmoscale.online.rom import Rom
from osmoscale.training.osmosis import inner_products

KERNELS = ("gaussian", "inverse_multiquadric", "multiquadric", "quintic")
SKETCH_SIZE = 48  # the random combinations of the coordinates that the tuning looks at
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


class Tuning(NamedTuple):
    """What is tuned for a kernel: its smoothing, and a scale and a warp for each parameter."""

    smoothing: float
    scales: np.ndarray
    warps: np.ndarray

    @classmethod
    def from_logarithms(cls, logarithms: np.ndarray) -> "Tuning":
        """Unpack the optimizer's vector, which holds the logarithms of all members in their order."""
        scales, warps = np.exp(logarithms[1:]).reshape(2, -1)
        return cls(np.exp(logarithms[0]), scales, warps)

    def stretch(self, points: np.ndarray) -> np.ndarray:
        """Map points of the unit cube to where the kernel measures distances. A warp spreads a range's low end."""
        return self.scales * np.log1p(self.warps * points) / np.log1p(self.warps)


def solve_surrogate(rom: Rom, surrogate: Surrogate, parameters: np.ndarray) -> Trajectory:
    """Reconstruct a surrogate's fields in the bases of that ROM. It has no moments, so those are NaN."""
    concentration_modes = rom.operators.concentration_modes
    coordinates = surrogate(rom.problem.space.to_unit(parameters))
    u, displacement = np.split(coordinates, [len(concentration_modes)], axis=1)

    displacement_modes = rom.operators.displacement_modes.reshape(displacement.shape[1], -1)
    moments = np.full((len(u), 3), np.nan)
    return Trajectory(rom.problem.grid, u @ concentration_modes, displacement @ displacement_modes, moments)


def rbf(kernel: str, tuning: Tuning, points: np.ndarray, values: np.ndarray) -> RBFInterpolator:
    """Return SciPy's interpolator of the values. It is to be called at stretched points."""
    return RBFInterpolator(tuning.stretch(points), values, kernel=kernel, epsilon=1, smoothing=tuning.smoothing)


def tune(kernel: str, training: Projected, test: Projected) -> tuple[float, Tuning]:
    """Return the least misfit that a search finds for this kernel at the test's points, and the tuning that has it.

    To save time, it interpolates only a few random combinations of the coordinates.
    """
    sketch = np.random.default_rng(0).standard_normal((test.coordinates[0].size, SKETCH_SIZE))
    training_values = training.coordinates.reshape(len(training.points), -1) @ sketch
    test_values = test.coordinates.reshape(len(test.points), -1) @ sketch

    def misfit(logarithms: np.ndarray) -> float:
        tuning = Tuning.from_logarithms(logarithms)
        predicted = rbf(kernel, tuning, training.points, training_values)(tuning.stretch(test.points))
        errors = np.linalg.norm(predicted - test_values, axis=1)
        return float(np.log(np.sum(errors**6)))  # a smooth stand-in for the largest error

    scales_and_warps = 2 * test.points.shape[1]
    start = [-15] + [0] * scales_and_warps
    bounds = [(-25, 0)] + [(-4, 5)] * scales_and_warps
    best = minimize(misfit, start, method="Powell", bounds=bounds)
    return best.fun, Tuning.from_logarithms(best.x)


def scipy_surrogate(kernel: str, tuning: Tuning, training: Projected) -> Surrogate:
    """Interpolate all coordinates by radial basis functions."""
    interpolator = rbf(kernel, tuning, training.points, training.coordinates)
    return lambda point: interpolator(tuning.stretch(point[None]))[0]


def pymor_surrogate(tuning: Tuning, training: Projected) -> Surrogate:
    """Learn all coordinates by pyMOR's greedy kernel method, VKOGA. `tuning` is that of SciPy's Gaussian kernel."""
    mean = training.coordinates.mean(axis=0)  # its kernel has no constant part
    regressor = VKOGARegressor(GaussianKernel(np.sqrt(0.5)), "f", len(training.points), 1e-12, tuning.smoothing)
    parameters = [Mu(x=point) for point in tuning.stretch(training.points)]
    snapshots = (training.coordinates - mean).reshape(-1, mean.shape[1])
    model = DataDrivenReductor(parameters, snapshots, regressor, T=1, time_vectorized=True).reduce()
    return lambda point: mean + model.solve(Mu(x=tuning.stretch(point))).to_numpy().T


def surrogates(training: Projected, test: Projected) -> dict[str, Surrogate]:
    """Tune every kernel, and return both libraries' surrogates by their labels. SciPy gets the best kernel."""
    set_log_levels({"pymor": "ERROR"})
    misfits = {}
    tunings = {}
    for kernel in KERNELS:
        misfits[kernel], tunings[kernel] = tune(kernel, training, test)

    best = min(misfits, key=misfits.get)
    print(f"  SciPy's best kernel: {best}")
    return {
        "SciPy RBF": scipy_surrogate(best, tunings[best], training),
        "pyMOR data-driven": pymor_surrogate(tunings["gaussian"], training),
    }
