"""Hierarchical POD: the method of snapshots in a tree (Himpe, Leibner and Rave, SIAM J. Sci. Comput. 40, 2018).

For vectors X, one in each row, and an inner product M, the method of snapshots solves the eigenproblem of their Gram
matrix, X M Xᵀ = V Σ² Vᵀ. The rows of Vᵀ X are then the *scaled modes*: the modes times their singular values.

Every node of the tree replaces its vectors by their leading scaled modes, and passes those to the node above. What it
drops is positive semidefinite, so the sum D of the largest dropped eigenvalues bounds the error:

    σ² at the root <= σ² of all snapshots <= σ² at the root + D.

`truncation` decides what is kept. A task takes some short snapshots whole (`by_snapshots`), or some rows of long ones
(`by_rows`).
"""

import warnings
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from osmoscale.engine.execution.session import Session
from osmoscale.engine.pod import by_rows, by_snapshots
from osmoscale.engine.pod.truncation import RESOLUTION, Basis, Truncation
from osmoscale.engine.snapshots import Snapshots, selection_of
from osmoscale.engine.storage.layout import LONG_SNAPSHOT_VALUES, Layout
from osmoscale.errors import InputError, OsmoscaleWarning, suggestion
from osmoscale.labels.columns import labels_by_axis

__all__ = ["RESOLUTION", "Basis", "pod", "pod_of_fields"]

MAX_ASYMMETRY = 1e-10  # of an inner product's matrix, relative to its largest entry


def pod(session: Session, snapshots: Snapshots, field: str, tolerance: float, product: Any = None) -> Basis:
    """Compute the proper orthogonal decomposition of a stored field. The snapshots are not centred.

    Args:
        session: The session whose workers compute, and whose store keeps the checkpoints.
        snapshots: From `run_solver` or `open_snapshots`.
        field: The name of one of their fields. Every time step counts as a snapshot.
        tolerance: Between 1e-7, which Gram matrices resolve, and 1.
        product: The inner product's matrix on the flattened field, dense or sparse; by default the identity.

    Returns:
        The `Basis` of the fewest modes K for which σ_(K+1) / σ_1 < `tolerance`.

    Raises:
        InputError: The field is unknown, or the product does not fit it, or is not symmetric, or is indefinite.
    """
    return pod_of_fields(session, snapshots, {field: product}, tolerance)[field]


def pod_of_fields(
    session: Session, snapshots: Snapshots, products: dict[str, Any], tolerance: float, noise: float = 0.0
) -> dict[str, Basis]:
    """Return the `pod` of each field that `products` names, in its own inner product.

    Singular values below `noise`, relative to the largest, are not kept.
    """
    if not 0 < tolerance < 1:
        raise InputError(f"The POD tolerance must lie between 0 and 1, not {tolerance}.")
    if tolerance < RESOLUTION:
        message = f"Gram matrices cannot resolve a POD tolerance of {tolerance:g}; using {RESOLUTION:g}."
        warnings.warn(message, OsmoscaleWarning, stacklevel=3)
        tolerance = RESOLUTION
    truncation = Truncation(float(tolerance), noise)

    with session.stage("pod"), selection_of(snapshots).for_workers(session.objects) as selection:
        store = selection.store
        products = {field: _checked_product(store, field, product) for field, product in products.items()}

        short = {
            field: product for field, product in products.items() if prod(store.shape(field)[1:]) < LONG_SNAPSHOT_VALUES
        }
        bases = by_snapshots.bases(session, selection, short, truncation) if short else {}
        for field, product in products.items():
            if field not in short:
                bases[field] = by_rows.basis(session, selection, field, product, truncation)

    for field, basis in bases.items():
        if len(basis.modes) < truncation.basis_size(basis.singular_values, basis.error_bound):
            message = (
                f"In this inner product, round-off hides all of {field!r} beyond {len(basis.modes)} mode(s), so the "
                "basis ends there. Use a larger tolerance, or subtract the snapshots' mean."
            )
            warnings.warn(message, OsmoscaleWarning, stacklevel=3)
    return {field: bases[field] for field in products}


def _checked_product(store: Layout, field: str, product: Any) -> sparse.csr_array | None:
    """Check a field's name and its inner product, and return that as a sparse matrix. None stands for the identity."""
    if field not in store.fields:
        raise InputError(f"The store has no field {field!r}. {suggestion(field, store.fields)}")
    if product is None:
        return None

    size = prod(store.shape(field)[1:])
    if getattr(product, "shape", None) != (size, size):
        raise InputError(f"The inner product must be a dense or sparse matrix of shape ({size}, {size}).")
    has_entries = sparse.issparse(product) or hasattr(product, "__array__")
    if not has_entries or np.iscomplexobj(product):
        raise InputError(
            f"The inner product must be a real matrix with its entries, and not this {type(product).__name__}. "
            "Assemble it, dense or sparse."
        )

    if any(labels and labels != list(range(size)) for labels in labels_by_axis(product)):
        message = "The inner product's labels are not read: its rows are taken in the order of the field's values."
        warnings.warn(f"{message} If that is right, pass a plain array.", OsmoscaleWarning, stacklevel=1)

    matrix = sparse.csr_array(product, dtype=float)
    if not matrix.has_sorted_indices:
        matrix = matrix.sorted_indices()
    is_symmetric = abs(matrix - matrix.T).max() <= MAX_ASYMMETRY * abs(matrix).max()
    if not is_symmetric or matrix.diagonal().min() < 0:
        raise InputError("The inner product's matrix must be symmetric and positive. Check how it is assembled.")
    return matrix
