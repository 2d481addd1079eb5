"""Polynomial chaos expansions of trajectories, over parameters that are mapped to the unit cube."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from osmoscale.surrogates.chebyshev import chebyshev_slopes, chebyshev_terms

BLOCK = 128  # points that are evaluated together, whose terms then stay in the cache


@dataclass(frozen=True, eq=False)
class Polynomial:
    """K quantities over time, as sums of terms that are products of Chebyshev polynomials of the parameters.

    The coefficients are compressed to three factors, of ranks Q over the terms and R over time:

        value[k, step] = Σ term[t] weights[t, q] patterns[q, k, r] histories[r, step], over t, q and r.

    The fields are stored under their names, so they are part of the file format.
    """

    warps: np.ndarray  # (parameters,): the polynomials are in log(1 + warp x)
    degrees: np.ndarray  # (terms, parameters)
    weights: np.ndarray  # (terms, Q)
    patterns: np.ndarray  # (Q, K, R)
    histories: np.ndarray  # (R, steps + 1)

    def __call__(self, points: np.ndarray, steps: Any = slice(None)) -> np.ndarray:
        """Return the values at `points` (n, parameters) and at those `steps`, (n, K, steps)."""
        histories = self.histories[:, steps]
        values = np.empty((len(points), self.patterns.shape[1], histories.shape[1]))
        for start in range(0, len(points), BLOCK):
            rows = slice(start, start + BLOCK)
            values[rows] = self._combined(chebyshev_terms(points[rows], self.warps, self.degrees).T, histories)
        return values

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """Return the derivatives at one point of the unit cube, (parameters, K, steps + 1)."""
        return self._combined(chebyshev_slopes(point, self.warps, self.degrees), self.histories)

    def _combined(self, terms: np.ndarray, histories: np.ndarray) -> np.ndarray:
        """Return the sums (n, K, steps) for the values of the `terms` (n, terms), at the steps of `histories`."""
        _, quantities, time_rank = self.patterns.shape
        amounts = (terms @ self.weights @ self._flat_patterns).reshape(len(terms) * quantities, time_rank)
        return (amounts @ histories).reshape(len(terms), quantities, histories.shape[1])

    @cached_property
    def _flat_patterns(self) -> np.ndarray:
        """The patterns as a matrix (Q, K × R) in double precision. They are stored in single."""
        term_rank, quantities, time_rank = self.patterns.shape
        return self.patterns.reshape(term_rank, quantities * time_rank).astype(float)
