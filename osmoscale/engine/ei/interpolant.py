"""What `ei_greedy` returns."""

from dataclasses import dataclass

import numpy as np

from osmoscale.engine.ei.basis import InterpolationBasis


@dataclass(frozen=True, eq=False)
class Interpolant:
    """f ≈ basis.T @ solve(matrix, f[points]), with a lower triangular `matrix`; so is any leading part.

    Attributes:
        points: (M,), indices into a step's flattened values.
        matrix: (M, M), the basis at the points.
        sizes, errors: `errors[i]` is the largest sup-norm error of the first `sizes[i]` points over all training
            snapshots, relative to their largest sup norm. The last entry is the whole interpolant's.
        sweeps: The passes over the snapshots that it took.
    """

    _basis: InterpolationBasis
    points: np.ndarray
    matrix: np.ndarray
    sizes: np.ndarray
    errors: np.ndarray
    sweeps: int

    @property
    def basis(self) -> np.ndarray:
        """(M, size). Each use computes it from M of the snapshots, which must still be there."""
        return self.vectors(0, len(self.points))

    def vectors(self, start: int, stop: int) -> np.ndarray:
        """`basis[start:stop]`, without holding the rest."""
        return self._basis.everywhere(range(len(self.points))[start:stop])


def basis_of(interpolant: Interpolant) -> InterpolationBasis:
    """The internal object, which gives the basis on some sites."""
    return interpolant._basis  # noqa: SLF001
