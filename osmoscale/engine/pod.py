"""POD by the method of snapshots in a tree (Himpe, Leibner and Rave, SIAM J. Sci. Comput. 40, 2018).

Every node replaces its vectors by their leading modes, scaled by the singular values. What it
drops is positive semidefinite, so the sum D of the largest dropped eigenvalues bounds the error:
σ² at the root <= σ² of all snapshots <= σ² at the root + D.
"""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from scipy import linalg, sparse

from osmoscale.engine.execution.session import Session
from osmoscale.engine.snapshots import Snapshots, selection_of
from osmoscale.engine.storage import checkpoints
from osmoscale.engine.storage.checkpoints import digest
from osmoscale.engine.storage.store import Store
from osmoscale.engine.storage.trajectory import Trajectory
from osmoscale.errors import InputError, OsmoscaleWarning, suggestion

RESOLUTION = 1e-7  # of singular values from a Gram matrix, relative to the largest
FAN_IN = 8
MAX_VECTORS = 800  # waiting in a node; the eigenproblem grows with the cube
BLOCK = 128


@dataclass(frozen=True, eq=False)
class Basis:
    """Orthonormal `modes` (K, ...), and all `singular_values` that the tree kept, usually more than K.

    `error_bound` is D: each squared singular value is too small by at most this.
    """

    modes: np.ndarray
    singular_values: np.ndarray
    error_bound: float


@dataclass(frozen=True)
class _Tree:
    store: Store
    field: str
    product: Any
    cut: float
    folder: Path
    budget: int


def pod(session: Session, snapshots: Snapshots, field: str, tolerance: float, product: Any = None) -> Basis:
    """The smallest basis with σ_(K+1) / σ_1 < `tolerance` for a stored field, not centred.

    `product` is the inner product's matrix on the flattened field; the default is the identity.
    """
    selection = selection_of(snapshots)
    store = selection.store
    if field not in store.fields:
        raise InputError(f"The store has no field {field!r}. {suggestion(field, store.fields)}")
    if not 0 < tolerance < 1:
        raise InputError(f"The POD tolerance must lie between 0 and 1, not {tolerance}.")
    if tolerance < RESOLUTION:
        message = f"Gram matrices cannot resolve a POD tolerance of {tolerance:g}; using {RESOLUTION:g}."
        warnings.warn(message, OsmoscaleWarning, stacklevel=2)
        tolerance = RESOLUTION
    shape = store.shape(field)[1:]
    product = _checked(product, prod(shape))
    # D is about cut² σ_1², so this cut leaves the kept singular values right to about 1e-6.
    cut = max(1e-3 * tolerance, RESOLUTION / 2)
    folder = session.folder / "checkpoints" / store.path.stem / "pod" / field
    tree = _Tree(store, field, product, cut, folder, session.memory // 5)

    salt = digest(checkpoints.VERSION, cut, product.data, product.indices, product.indptr)
    levels: list[list[tuple[str, list[Any]]]] = []
    children: list[Any] = snapshots.rows
    names, width = selection.digests, max(1, FAN_IN // store.slabs(field))
    while not levels or len(names) > 1:
        starts = range(0, len(names), width)
        levels.append([(digest(salt, names[i : i + width]), children[i : i + width]) for i in starts])
        children = names = [name for name, _ in levels[-1]]
        width = FAN_IN
    root = folder / names[0]

    with session.stage("pod"):
        if not checkpoints.intact(root):
            with session.bar(f"POD of {field}", sum(map(len, levels))) as bar:
                for level in levels:
                    list(session.map(_reduce_node, tree, level, bar))
        checkpoints.prune(folder, {name for level in levels for name, _ in level})
        note = checkpoints.note(root)
        values, bound = np.array(note["singular_values"]), note["discarded"]
        # Counted with the upper bounds, so that the rule holds for the whole set; the floor of the cut aside.
        slack = bound if cut > RESOLUTION / 2 else 0.0
        count = np.count_nonzero(values**2 + slack >= (tolerance * values[:1]) ** 2)
        modes = checkpoints.mapped(root, prod(shape))[:count] / values[:count, None]
        for _ in range(2 if count else 0):
            factor = linalg.cholesky(modes @ (product @ modes.T), lower=True)
            modes = linalg.solve_triangular(factor, modes, lower=True)
    return Basis(np.ascontiguousarray(modes).reshape(count, *shape), values, bound)


def _checked(product: Any, size: int) -> sparse.csr_array:
    if product is None:
        return sparse.eye_array(size, format="csr")
    if getattr(product, "shape", None) != (size, size):
        raise InputError(f"The inner product must be a dense or sparse matrix of shape ({size}, {size}).")
    matrix = sparse.csr_array(product, dtype=float).sorted_indices()
    if not abs(matrix - matrix.T).max() <= 1e-10 * abs(matrix).max() or matrix.diagonal().min() < 0:
        raise InputError("The inner product's matrix must be symmetric and positive. Check how it is assembled.")
    return matrix


def _reduce_node(tree: _Tree, node: tuple[str, list[Any]]) -> None:
    """Merge the children: rows of the store at a leaf, and the names of other nodes above."""
    name, children = node
    if checkpoints.intact(tree.folder / name):
        return
    discarded, waiting = 0.0, list[np.ndarray]()
    for vectors, lost in _inputs(tree, children):
        count = len(vectors) + sum(map(len, waiting))
        if len(waiting) > 1 and (count > MAX_VECTORS or 8 * count * vectors.shape[1] > tree.budget):
            modes, _, dropped = _compress(tree, waiting)
            waiting, discarded = [modes], discarded + dropped
        waiting.append(vectors)
        discarded += lost
    modes, values, dropped = _compress(tree, waiting)
    checkpoints.save(tree.folder / name, [modes], singular_values=values.tolist(), discarded=discarded + dropped)


def _inputs(tree: _Tree, children: list[Any]) -> Iterator[tuple[np.ndarray, float]]:
    for child in children:
        if isinstance(child, str):
            path = tree.folder / child
            yield checkpoints.mapped(path, tree.product.shape[0]), checkpoints.note(path)["discarded"]
            continue
        trajectory = Trajectory(tree.store, child)
        for index in range(tree.store.slabs(tree.field)):
            slab = trajectory.slab(tree.field, index)
            for start in range(0, len(slab), BLOCK):
                modes, _, dropped = _compress(tree, [slab.reshape(len(slab), -1)[start : start + BLOCK]])
                yield modes, dropped


def _compress(tree: _Tree, parts: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray, float]:
    """The method of snapshots: scaled modes, singular values, and the largest dropped eigenvalue."""
    vectors = np.vstack(list(parts))
    gram = np.zeros((len(vectors), len(vectors)))
    for start in range(0, len(vectors), BLOCK):
        block = slice(start, start + BLOCK)
        gram[start:, block] = vectors[start:] @ (tree.product @ vectors[block].T)
    eigenvalues, eigenvectors = np.linalg.eigh(gram, UPLO="L")
    eigenvalues, eigenvectors = eigenvalues[::-1], eigenvectors[:, ::-1]
    count = np.count_nonzero(eigenvalues > tree.cut**2 * np.maximum(eigenvalues[:1], 0))
    modes = np.ascontiguousarray(eigenvectors[:, :count].T) @ vectors
    return modes, np.sqrt(eigenvalues[:count]), float(eigenvalues[count:].max(initial=0))
