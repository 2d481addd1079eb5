"""Surrogates that other libraries make from full-order solves alone: SciPy's RBF and pyMOR's data-driven reductor.

They get our bases, and a scale and a warp for each parameter. Those, the kernel and the smoothing are tuned on
the very parameters that the errors are measured at, which favours them.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import harness  # noqa: F401  (before pyMOR, for its MPI settings)
import numpy as np
import xarray
from converged import Solved
from pymor.algorithms.ml.vkoga import VKOGARegressor
from pymor.algorithms.ml.vkoga.kernels import GaussianKernel
from pymor.core.logger import set_log_levels
from pymor.parameters.base import Mu
from pymor.reductors.data_driven import DataDrivenReductor
from scipy.interpolate import RBFInterpolator
from scipy.optimize import minimize

from osmoscale.online.reduced import Rom
from osmoscale.training.osmosis import inner_products

KERNELS = ("gaussian", "inverse_multiquadric", "multiquadric", "quintic")
Surrogate = Callable[[np.ndarray], np.ndarray]  # from one point of the unit cube to (steps + 1, K_u + K_Ψ)


class Projected(NamedTuple):
    """A store in the ROM's bases. The last two are (n, steps + 1, 2), for u and Ψ."""

    points: np.ndarray
    coordinates: np.ndarray
    left_out: np.ndarray  # squared
    norms: np.ndarray
    split: int

    @classmethod
    def of(cls, rom: Rom, path: Path) -> "Projected":
        store, products, parts = xarray.open_zarr(path), inner_products(rom.problem), []
        for name, shift in (("concentration", 0), ("displacement", rom.problem.centred_points.ravel())):
            product, rows = products[name], []
            modes = getattr(rom.operators, f"{name}_modes").reshape(-1, product.shape[0])
            for trajectory in store[name]:
                fields = trajectory.values.reshape(len(trajectory), -1)
                best = fields @ product @ modes.T
                rows.append([best, *((v @ product * v).sum(axis=1) for v in (fields - best @ modes, fields + shift))])
            parts.append([np.array(each) for each in zip(*rows)])
        coordinates, left_out, squares = map(np.dstack, zip(*parts))
        points = rom.problem.space.to_unit(store.parameters.values)
        return cls(points, coordinates, left_out, np.sqrt(squares), len(rom.operators.concentration_modes))

    def errors(self, surrogate: Surrogate) -> np.ndarray:
        parts = np.split([*map(surrogate, self.points)] - self.coordinates, [self.split], axis=2)
        return (np.sqrt(self.left_out + np.dstack([(p**2).sum(axis=2) for p in parts])) / self.norms).max(axis=(0, 1))


def solved_by(rom: Rom, surrogate: Surrogate, parameters: np.ndarray) -> Solved:
    """The fields alone, in the bases of that ROM."""
    operators, coordinates = rom.operators, surrogate(rom.problem.space.to_unit(parameters))
    u, displacement = np.split(coordinates, [len(operators.concentration_modes)], axis=1)
    displacement = displacement @ operators.displacement_modes.reshape(displacement.shape[1], -1)
    return Solved(rom.problem.grid, u @ operators.concentration_modes, displacement, np.full((len(u), 3), np.nan))


def stretched(points: np.ndarray, tuning: np.ndarray) -> np.ndarray:
    scales, warps = np.exp(tuning[1:]).reshape(2, -1)
    return scales * np.log1p(warps * points) / np.log1p(warps)


def rbf(kernel: str, tuning: np.ndarray, points: np.ndarray, values: np.ndarray) -> RBFInterpolator:
    return RBFInterpolator(stretched(points, tuning), values, kernel=kernel, epsilon=1, smoothing=np.exp(tuning[0]))


def tuned(kernel: str, training: Projected, test: Projected) -> tuple[float, np.ndarray]:
    """On a few random combinations of the coordinates."""
    sketch = np.random.default_rng(0).standard_normal((test.coordinates[0].size, 48))
    known, wanted = (each.coordinates.reshape(len(each.points), -1) @ sketch for each in (training, test))

    def error(tuning: np.ndarray) -> float:
        found = rbf(kernel, tuning, training.points, known)(stretched(test.points, tuning))
        return float(np.log(np.sum(np.linalg.norm(found - wanted, axis=1) ** 6)))

    size = 2 * test.points.shape[1]
    best = minimize(error, [-15] + [0] * size, method="Powell", bounds=[(-25, 0)] + [(-4, 5)] * size)
    return best.fun, best.x


def surrogates(training: Projected, test: Projected) -> dict[str, Surrogate]:
    set_log_levels({"pymor": "ERROR"})
    tunings = {kernel: tuned(kernel, training, test) for kernel in KERNELS}
    kernel = min(tunings, key=lambda name: tunings[name][0])
    best, gaussian = tunings[kernel][1], tunings["gaussian"][1]
    interpolator = rbf(kernel, best, training.points, training.coordinates)

    mean = training.coordinates.mean(axis=0)  # its kernel has no constant part
    regressor = VKOGARegressor(GaussianKernel(np.sqrt(0.5)), "f", len(training.points), 1e-12, np.exp(gaussian[0]))
    parameters = [Mu(x=point) for point in stretched(training.points, gaussian)]
    snapshots = (training.coordinates - mean).reshape(-1, mean.shape[1])
    model = DataDrivenReductor(parameters, snapshots, regressor, T=1, time_vectorized=True).reduce()
    print(f"  SciPy's best kernel: {kernel}")
    return {
        "SciPy RBF": lambda point: interpolator(stretched(point[None], best))[0],
        "pyMOR data-driven": lambda point: mean + model.solve(Mu(x=stretched(point, gaussian))).to_numpy().T,
    }
