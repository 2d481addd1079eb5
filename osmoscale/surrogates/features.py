"""The functions of the parameters that a surrogate combines linearly.

The fields of these classes are the keys of a surrogate's file.
"""

from typing import NamedTuple

import numpy as np

from osmoscale.surrogates.chebyshev import chebyshev_terms
from osmoscale.surrogates.kernels import kernel, squared_distances

POLYNOMIAL = "polynomial"


class Polynomials(NamedTuple):
    """The terms of a polynomial chaos expansion, as in `chebyshev_terms`."""

    kind: str  # always POLYNOMIAL
    warps: np.ndarray  # (parameters,)
    degrees: np.ndarray  # (functions, parameters)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Evaluate them at `points` (n, parameters) of the unit cube, as (n, functions)."""
        return chebyshev_terms(points, self.warps, self.degrees).T


class Kernels(NamedTuple):
    """The functions that kriging combines: one kernel about each of the `centres`."""

    kind: str  # one of kernels.KINDS
    lengths: np.ndarray  # (parameters,)
    centres: np.ndarray  # (functions, parameters)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Evaluate them at `points` (n, parameters) of the unit cube, as (n, functions)."""
        return kernel(self.kind, squared_distances(points, self.centres, self.lengths))


Features = Polynomials | Kernels
