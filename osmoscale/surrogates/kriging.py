"""Regression by a kernel (kriging), which does better than polynomials on kinks, and in many parameters.

The samples y at the points x_i have the covariance C_ij = k(x_i, x_j) + nugget δ_ij. The prediction at x is

    Σ_i k(x, x_i) w_i,   with the weights   w = C⁻¹ y.

Predicted from all the others, sample i is missed by w_i / (C⁻¹)_ii (Rippa, 1999). The kernel, its lengths and the
nugget are chosen to make the sum of these leave-one-out errors small.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, optimize

from osmoscale.surrogates.features import Kernels
from osmoscale.surrogates.kernels import KINDS, kernel, kernel_slope, squared_distances

LENGTH_BOUNDS = 0.01, 100.0  # in the unit cube
NUGGET_BOUNDS = 1e-11, 1.0
FIRST_NUGGET = 1e-7  # from which the optimiser starts
MAX_ITERATIONS = 30  # of the optimiser, for each kind of kernel
LEAST_PROGRESS = 1e-3  # relative, of the objective in one iteration; the optimiser stops at less


class KernelPrior(NamedTuple):
    """A Gaussian process on the unit cube, given by its kernel."""

    kind: str  # one of KINDS
    lengths: np.ndarray  # (parameters,)
    nugget: float  # the variance of a sample's own error, over the kernel's

    @classmethod
    def learned(cls, points: np.ndarray, values: np.ndarray) -> Self:
        """Search for the prior with the least leave-one-out error of `values` (n, any) at `points` (n, parameters)."""
        optima = {kind: _optimum(kind, points, values) for kind in KINDS}
        best_kind = min(KINDS, key=lambda kind: optima[kind].fun)
        return cls.from_logarithms(best_kind, optima[best_kind].x)

    @classmethod
    def from_logarithms(cls, kind: str, logarithms: np.ndarray) -> Self:
        """Make one from the optimiser's unknowns: the logarithms of the lengths, and last that of the nugget."""
        *lengths, nugget = np.exp(logarithms)
        return cls(kind, np.array(lengths), nugget)

    def features(self, points: np.ndarray) -> Kernels:
        """Return the kernels about the samples' `points`, which a prediction combines."""
        return Kernels(self.kind, self.lengths, points)

    def factor(self, points: np.ndarray) -> np.ndarray:
        """Return the lower Cholesky factor of the samples' covariance C, (n, n)."""
        covariance = kernel(self.kind, squared_distances(points, points, self.lengths))
        covariance[np.diag_indices(len(points))] += self.nugget
        return linalg.cholesky(covariance, lower=True, overwrite_a=True)

    def weights(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the weights (n, Q) of the `features` that fit `values` (n, Q) at the `points`."""
        return linalg.cho_solve((self.factor(points), True), values)


def _optimum(kind: str, points: np.ndarray, values: np.ndarray) -> optimize.OptimizeResult:
    """Minimise `_error` over the lengths and the nugget, for one kind of kernel."""
    dimension = points.shape[1]
    first_length = 0.5 * np.sqrt(dimension)  # half the cube's diagonal
    return optimize.minimize(
        _error,
        x0=np.log([first_length] * dimension + [FIRST_NUGGET]),
        args=(kind, points, values),
        method="L-BFGS-B",
        jac=True,
        bounds=np.log([LENGTH_BOUNDS] * dimension + [NUGGET_BOUNDS]),
        options={"maxiter": MAX_ITERATIONS, "maxfun": 2 * MAX_ITERATIONS, "ftol": LEAST_PROGRESS},
    )


def _error(logarithms: np.ndarray, kind: str, points: np.ndarray, values: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the logarithm of the sum of the leave-one-out errors, and its gradient by the prior's `logarithms`."""
    prior = KernelPrior.from_logarithms(kind, logarithms)
    inverse = linalg.cho_solve((prior.factor(points), True), np.eye(len(points)))
    diagonal = inverse.diagonal()
    weights = inverse @ values
    weight_norms = np.linalg.norm(weights, axis=1).clip(1e-300)
    errors = weight_norms / diagonal

    # The chain rule, from the result backwards, with dC⁻¹ = -C⁻¹ dC C⁻¹. Each `by_` is a derivative by that quantity.
    adjoint = inverse @ (weights / (weight_norms * diagonal)[:, None])
    by_covariance = ((inverse * errors / diagonal) @ inverse - adjoint @ weights.T) / errors.sum()
    by_squares = by_covariance * kernel_slope(kind, squared_distances(points, points, prior.lengths))
    by_log_lengths = [-2 * np.vdot(by_squares, np.subtract.outer(x, x) ** 2) for x in (points / prior.lengths).T]
    by_log_nugget = prior.nugget * np.trace(by_covariance)
    return float(np.log(errors.sum())), np.array([*by_log_lengths, by_log_nugget])
