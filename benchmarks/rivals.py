"""Surrogates that other libraries make from full-order solves alone: SciPy's RBF and pyMOR's data-driven reductor.

They get our bases, and a scale and a warp for each parameter. Those, the kernel and the smoothing are tuned on
the very parameters that the errors are measured at, which favours them.

`python benchmarks/online.py tenth` measures them. This module is not run by itself.
"""

from typing import NamedTuple

import harness  # noqa: F401  (before pyMOR, for its MPI settings)
import numpy as np
from converged import Trajectory
from projected import Projected, Surrogate
from pymor.algorithms.ml.vkoga import VKOGARegressor
from pymor.algorithms.ml.vkoga.kernels import GaussianKernel
from pymor.core.logger import set_log_levels
from pymor.parameters.base import Mu
from pymor.reductors.data_driven import DataDrivenReductor
from scipy.interpolate import RBFInterpolator
from scipy.optimize import minimize

from osmoscale.online.rom import Rom

KERNELS = ("gaussian", "inverse_multiquadric", "multiquadric", "quintic")
SKETCH_SIZE = 48  # the random combinations of the coordinates that the tuning looks at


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
