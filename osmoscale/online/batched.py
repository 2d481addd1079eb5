"""Dense linear algebra on a batch of small systems, for NumPy and JAX alike.

The batch is the first axis of matrices, (batch, K, K), and the last axis of vectors, (K, batch).
"""

import numpy as np

from osmoscale.host.namespaces import Array, namespace


def symmetric_matrices(triangles: Array, unpacking: Array) -> Array:
    """Return the symmetric matrices whose upper `triangles` (batch, entries) are given.

    `unpacking` (K, K) has the place of each entry of a matrix in its triangle.
    """
    return triangles.take(unpacking, axis=1, mode="clip")


def add_to_first_columns(matrices: Array, columns: Array) -> Array:
    """Return the `matrices` with `columns` (batch, K, at most K) added to their first columns."""
    count = columns.shape[2]
    if count == matrices.shape[2]:
        return matrices + columns
    return namespace(matrices).concatenate([matrices[:, :, :count] + columns, matrices[:, :, count:]], axis=2)


def matvec(matrices: Array, vectors: Array) -> Array:
    """Return each matrix times its vector, (K, batch)."""
    return (matrices @ vectors.T[:, :, None])[:, :, 0].T


def solve(matrices: Array, loads: Array) -> Array:
    """Return the solution of each system, (K, batch).

    A singular system gives no finite number, and leaves the others alone.
    """
    try:
        return namespace(matrices).linalg.solve(matrices, loads.T[:, :, None])[:, :, 0].T
    except np.linalg.LinAlgError:  # NumPy's, for the whole batch. JAX raises none
        if len(matrices) == 1:
            return np.full_like(loads, np.nan)
        return np.hstack([solve(matrix[None], load[:, None]) for matrix, load in zip(matrices, loads.T)])
