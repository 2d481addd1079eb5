"""The result of an empirical interpolation, as users hold it."""

from dataclasses import dataclass

import numpy as np

from osmoscale.engine.ei.basis import InterpolationBasis


@dataclass(frozen=True, eq=False)
class Interpolant:
    """The empirical interpolant of one function, as `ei_greedy` returns it.

    It gives all values f of a step from those at M points, as `basis.T @ solve(matrix, f[points])`. The `matrix` is
    lower triangular, so the first m points and basis vectors form an interpolant too.

    Attributes:
        points: (M,), indices into a step's flattened values.
        matrix: (M, M), the basis at the points: `matrix[i, m]` is the mth vector at the ith point.
        sizes: The numbers of points at which the error was measured. The last is M.
        errors: `errors[i]` is the largest sup-norm error of the first `sizes[i]` points over all training
            snapshots, relative to their largest sup norm. The last entry is the whole interpolant's.
        sweeps: The number of checks, which are passes over the snapshots, that it took.
    """

    _basis: InterpolationBasis
    points: np.ndarray
    matrix: np.ndarray
    sizes: np.ndarray
    errors: np.ndarray
    sweeps: int

    @property
    def basis(self) -> np.ndarray:
        """The basis vectors, (M, size). Each use computes them from M of the snapshots, which must still be there."""
        return self.vectors(0, len(self.points))

    def vectors(self, start: int, stop: int) -> np.ndarray:
        """Compute some of the basis vectors, without holding the rest.

        Args:
            start: The number of the first vector.
            stop: The number after that of the last, as in a slice.

        Returns:
            The rows of `basis` from `start` up to `stop`.

        Raises:
            InputError: The function or the snapshots give other values than the greedy saw.
        """
        return self._basis.everywhere(range(len(self.points))[start:stop])


def basis_of(interpolant: Interpolant) -> InterpolationBasis:
    """Return the internal object behind `interpolant.basis`, which can give the vectors on some sites alone."""
    return interpolant._basis  # noqa: SLF001
