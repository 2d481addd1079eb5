"""Whole trajectories as short vectors, which a regression can fit.

Each step is projected on the K modes of the POD. The coordinates of a trajectory, (steps, K), are then projected on
the Q *patterns* that they form over time, which are the principal components of the fitted trajectories.
"""

from math import prod
from typing import NamedTuple

import numpy as np
from scipy import linalg

from osmoscale.engine.execution.session import Session
from osmoscale.engine.storage.trajectory import Selection

PATTERN_CUT = 0.01  # times the POD's tolerance and the coordinates' norm: patterns with less weight are left out
ZERO = 1e-12  # of the largest norm: a trajectory with a smaller one counts as zero


class Projected(NamedTuple):
    """n trajectories in the modes of the POD."""

    coordinates: np.ndarray  # (n, steps, K), or (n, K) if they are steady
    residuals: np.ndarray  # (n,): the norm of what the modes leave out


class Compressed(NamedTuple):
    """n trajectories in the patterns: their coordinates are `mean` + `values` @ `patterns`.

    The patterns are orthonormal, so `values` keep Euclidean norms.
    """

    values: np.ndarray  # (n, Q)
    patterns: np.ndarray  # (Q, steps, K)
    mean: np.ndarray  # (steps, K)
    residuals: np.ndarray  # (n,): the norm of what modes and patterns leave out
    norms: np.ndarray  # (n,), which errors are relative to. A trajectory that is zero has the largest one's

    def errors(self, predicted: np.ndarray) -> np.ndarray:
        """Return the relative errors (n,) of the whole fields that the `predicted` values (n, Q) give."""
        return np.hypot(np.linalg.norm(predicted - self.values, axis=1), self.residuals) / self.norms


class _Projection(NamedTuple):
    """The context of the tasks that project."""

    selection: Selection
    field: str
    modes: np.ndarray  # (K, values of a step)


def coordinates_of(session: Session, selection: Selection, field: str, modes: np.ndarray) -> Projected:
    """Project a field of every trajectory on the orthonormal `modes` (K, ...), on the workers."""
    flat_modes = np.asarray(modes).reshape(len(modes), prod(modes.shape[1:]))
    with selection.for_workers(session.objects) as readable:
        projection = _Projection(readable, field, flat_modes)
        indices = range(len(selection.entries))
        results = list(session.map(_project, projection, indices, "projecting", batch=len(indices)))

    coordinates = np.array([coordinates for coordinates, _ in results])
    residuals = np.array([residual for _, residual in results])
    if selection.store.steady:
        coordinates = coordinates[:, 0]
    return Projected(coordinates, residuals)


def _project(projection: _Projection, index: int) -> tuple[np.ndarray, float]:
    """Return the coordinates (steps, K) of one trajectory, and the norm of what they leave out."""
    selection, field, modes = projection
    trajectory = selection.trajectory(index)
    slab = selection.store.slab
    steps = np.arange(selection.store.shape(field)[0])

    coordinates = np.empty((len(steps), len(modes)))
    squared_residual = 0.0
    for start in range(0, len(steps), slab):
        slab_steps = steps[start : start + slab]
        values = trajectory.read(field, slab_steps).reshape(len(slab_steps), -1)
        coordinates[slab_steps] = values @ modes.T
        squared_residual += ((values - coordinates[slab_steps] @ modes) ** 2).sum()
    return coordinates, float(np.sqrt(squared_residual))


def compressed(projected: Projected, fitted: np.ndarray, tolerance: float) -> Compressed:
    """Express all trajectories in the patterns of those with the indices `fitted`. The `tolerance` is the POD's."""
    count, *shape = projected.coordinates.shape
    flat = projected.coordinates.reshape(count, prod(shape))

    norms = np.hypot(np.linalg.norm(flat, axis=1), projected.residuals)
    largest_norm = norms.max()
    norms = np.where(norms > ZERO * largest_norm, norms, largest_norm if largest_norm else 1)

    mean = flat[fitted].mean(axis=0)
    centred = flat - mean
    _, singular_values, patterns = linalg.svd(centred[fitted], full_matrices=False)
    patterns = patterns[singular_values > PATTERN_CUT * tolerance * np.linalg.norm(flat[fitted])]

    values = centred @ patterns.T
    residuals = np.hypot(projected.residuals, np.linalg.norm(centred - values @ patterns, axis=1))
    return Compressed(values, patterns.reshape(len(patterns), *shape), mean.reshape(shape), residuals, norms)
