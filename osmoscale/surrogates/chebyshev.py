"""Products of Chebyshev polynomials on the unit cube, in warped coordinates.

The term with the degrees (k_1, ..., k_d) is T_k1(z_1) ⋯ T_kd(z_d). Each z in [-1, 1] comes from an x in [0, 1] by

    z = 2 log(1 + warp x) / log(1 + warp) - 1.

A positive warp stretches the lower end of that parameter's range, and a negative one the upper end.
"""

import numpy as np
from numpy.polynomial import chebyshev

STRAIGHT = 1e-9  # the warp that leaves a parameter as it is; zero would give 0 / 0


def chebyshev_terms(points: np.ndarray, warps: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Return the terms with the `degrees` (terms, parameters) at the `points` (n, parameters), as (terms, n)."""
    warped = np.log1p(warps * points.clip(0, 1)) / np.log1p(warps)  # in [0, 1]

    # T_k(z) = cos(k arccos z), for every degree up to the highest: (parameters, degrees, n).
    angles = np.arccos(np.minimum(2 * warped - 1, 1)).T
    polynomials = np.cos(np.arange(degrees.max() + 1)[:, None] * angles[:, None])

    terms = polynomials[0].take(degrees[:, 0], axis=0)
    for axis_polynomials, axis_degrees in zip(polynomials[1:], degrees.T[1:]):
        terms *= axis_polynomials.take(axis_degrees, axis=0)
    return terms


def chebyshev_slopes(point: np.ndarray, warps: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Return the derivatives of `chebyshev_terms` by each parameter at one `point`, as (parameters, terms)."""
    point = point.clip(0, 1)
    z = 2 * np.log1p(warps * point) / np.log1p(warps) - 1
    dz_dx = 2 * warps / (1 + warps * point) / np.log1p(warps)

    # Each term's factors and their derivatives: (terms, parameters).
    series = np.eye(degrees.max() + 1)  # column k holds the coefficients of T_k
    axes = np.arange(len(point))
    factors = chebyshev.chebval(z, series)[degrees, axes]
    factor_slopes = chebyshev.chebval(z, chebyshev.chebder(series))[degrees, axes] * dz_dx

    # By the product rule, the derivative along an axis replaces that axis's factor by its slope.
    return np.array([np.where(axes == axis, factor_slopes, factors).prod(axis=1) for axis in axes])
