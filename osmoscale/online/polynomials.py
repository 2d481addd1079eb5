"""Trajectories as polynomials of the parameters, which lie in the unit cube here."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

BLOCK = 128  # points, whose terms then stay in the cache
STRAIGHT = 1e-9  # the warp that leaves a parameter as it is


def chebyshev_terms(points: np.ndarray, warps: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """(terms, n): products of Chebyshev polynomials in log(1 + warp x), scaled to [-1, 1]."""
    warped = np.log1p(warps * points.clip(0, 1)) / np.log1p(warps)
    angles = np.arccos(np.minimum(2 * warped - 1, 1)).T
    factors = np.cos(np.arange(degrees.max() + 1)[:, None] * angles[:, None])
    terms = factors[0].take(degrees[:, 0], axis=0)
    for factor, degree in zip(factors[1:], degrees.T[1:]):
        terms *= factor.take(degree, axis=0)
    return terms


@dataclass(frozen=True, eq=False)
class Polynomial:
    """K quantities over time. Its coefficients are kept as the product of three factors, of ranks Q and R."""

    warps: np.ndarray  # (parameters,)
    degrees: np.ndarray  # (terms, parameters)
    weights: np.ndarray  # (terms, Q)
    patterns: np.ndarray  # (Q, K, R)
    histories: np.ndarray  # (R, steps + 1)

    def __call__(self, points: np.ndarray, steps: Any = slice(None)) -> np.ndarray:
        """(n, K, steps)."""
        _, size, count = self.patterns.shape
        patterns, histories = self._flat_patterns, self.histories[:, steps]
        values = np.empty((len(points), size, histories.shape[1]))
        for start in range(0, len(points), BLOCK):
            rows = slice(start, start + BLOCK)
            terms = chebyshev_terms(points[rows], self.warps, self.degrees).T
            amounts = (terms @ self.weights @ patterns).reshape(len(terms) * size, count)
            values[rows] = (amounts @ histories).reshape(values[rows].shape)
        return values

    @cached_property
    def _flat_patterns(self) -> np.ndarray:
        """They are stored in single precision."""
        rank, size, count = self.patterns.shape
        return self.patterns.reshape(rank, size * count).astype(float)
