"""POD by the method of snapshots in a tree (Himpe, Leibner and Rave, SIAM J. Sci. Comput. 40, 2018).

Every node replaces its vectors by their leading modes, scaled by the singular values. What it
drops is positive semidefinite, so the sum D of the largest dropped eigenvalues bounds the error:
σ² at the root <= σ² of all snapshots <= σ² at the root + D.
"""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, zip_longest
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from osmoscale.engine.execution.parcel import Parcel
from osmoscale.engine.execution.session import Session
from osmoscale.engine.snapshots import Snapshots, selection_of
from osmoscale.engine.storage import checkpoints
from osmoscale.engine.storage.checks import digest
from osmoscale.engine.storage.layout import Layout
from osmoscale.engine.storage.objects import Objects, Patience, prune
from osmoscale.engine.storage.trajectory import Selection, Trajectory
from osmoscale.errors import DamageError, InputError, OsmoscaleWarning, suggestion

RESOLUTION = 1e-7  # of singular values from a Gram matrix, relative to the largest
FAN_IN = 8
LEAF = 64  # vectors, if trajectories are short
MAX_VECTORS = 800  # waiting in a node; the eigenproblem grows with the cube
BLOCK = 128


@dataclass(frozen=True, eq=False)
class Basis:
    """What `pod` returns.

    Attributes:
        modes: (K, ...), each shaped like a step of the field, and orthonormal in the product.
        singular_values: In falling order; usually more than K.
        error_bound: Each squared singular value is too small by at most this.
    """

    modes: np.ndarray
    singular_values: np.ndarray
    error_bound: float


@dataclass(frozen=True)
class _Tree:
    store: Layout
    objects: Objects
    name: str
    field: str
    product: Any
    tolerance: float
    budget: int
    patience: Patience

    @property
    def cut(self) -> float:
        """D is about cut² σ_1², so this leaves the kept singular values right to about 1e-6."""
        return max(1e-3 * self.tolerance, RESOLUTION / 2)

    @cached_property
    def is_euclidean(self) -> bool:
        return self.product.nnz == self.product.shape[0] and bool((self.product.diagonal() == 1).all())

    @cached_property
    def half_product(self) -> Any:
        """With its transpose, it makes the product. Sparse products are the slow part of a Gram matrix."""
        return sparse.csr_array(sparse.tril(self.product, -1) + sparse.diags_array(self.product.diagonal() / 2))

    @property
    def prefix(self) -> str:
        return f"checkpoints/{self.name}/pod/{self.field}"


class _Node(NamedTuple):
    """`children` are entries of the store at a leaf, and the keys of other nodes above."""

    field: str
    place: int
    key: str
    children: list[Any]
    is_listed: bool


def pod(session: Session, snapshots: Snapshots, field: str, tolerance: float, product: Any = None) -> Basis:
    """The smallest basis with σ_(K+1) / σ_1 < `tolerance` for a stored field, not centred.

    Args:
        session: Whose workers compute, and whose store keeps the checkpoints.
        snapshots: From `run_solver` or `open_snapshots`.
        field: One of their fields. Every time step counts as a snapshot.
        tolerance: Between 1e-7, which Gram matrices resolve, and 1.
        product: The inner product's matrix on the flattened field, dense or sparse; by default the identity.

    Raises:
        InputError: The field is unknown, or the product does not fit it or is not symmetric.
    """
    return pod_of_fields(session, snapshots, {field: product}, tolerance)[field]


def pod_of_fields(
    session: Session, snapshots: Snapshots, products: dict[str, Any], tolerance: float
) -> dict[str, Basis]:
    """`pod` for each field of `products`. The trees grow side by side, so their narrow tops overlap."""
    if not 0 < tolerance < 1:
        raise InputError(f"The POD tolerance must lie between 0 and 1, not {tolerance}.")
    if tolerance < RESOLUTION:
        message = f"Gram matrices cannot resolve a POD tolerance of {tolerance:g}; using {RESOLUTION:g}."
        warnings.warn(message, OsmoscaleWarning, stacklevel=3)
        tolerance = RESOLUTION
    with session.stage("pod"), selection_of(snapshots).for_workers(session.objects) as selection:
        trees = {field: _tree(session, selection, field, product, tolerance) for field, product in products.items()}
        return _grown(session, selection, trees)


def _grown(session: Session, selection: Selection, trees: dict[str, _Tree]) -> dict[str, Basis]:
    with session.parcel(trees) as forest:
        levels = {field: _levels(tree, selection) for field, tree in trees.items()}
        roots = [each[-1][0] for each in levels.values() if each[-1][0].is_listed]
        stored = zip(roots, session.map(_stored_basis, forest, roots), strict=True)
        bases = {root.field: basis for root, basis in stored if basis}
        if missing := [levels[field] for field in trees if field not in bases]:
            # Aligned at their roots, which come last.
            tiers = [list(chain(*tier)) for tier in zip_longest(*map(reversed, missing), fillvalue=[])][::-1]
            with session.bar("POD", sum(map(len, tiers))) as bar:
                for tier in tiers[:-1]:
                    list(session.map(_reduce_node, forest, _interleaved(tier), bar, batch=len(tier)))
                found = session.map(_reduce_root, forest, tiers[-1], bar)
                bases |= {root.field: basis for root, basis in zip(tiers[-1], found, strict=True)}
        for field, tree in trees.items():
            prune(tree.objects, tree.prefix, {node.key.rpartition("/")[2] for node in chain(*levels[field])})
    return {field: bases[field] for field in trees}


def _tree(session: Session, selection: Selection, field: str, product: Any, tolerance: float) -> _Tree:
    store, objects = selection.store, session.objects
    if field not in store.fields:
        raise InputError(f"The store has no field {field!r}. {suggestion(field, store.fields)}")
    product = _checked(product, prod(store.shape(field)[1:]))
    return _Tree(store, objects, selection.name, field, product, tolerance, session.memory // 5, Patience(objects))


def _interleaved(nodes: list[_Node]) -> list[_Node]:
    """Fields differ in cost, and tasks are sized by the mean."""
    return sorted(nodes, key=lambda node: node.place)


def _levels(tree: _Tree, selection: Selection) -> list[list[_Node]]:
    """From the leaves up. A node is named after what goes into it."""
    product, listed = tree.product, tree.objects.list(tree.prefix)
    salt = digest(checkpoints.VERSION, tree.cut, product.data, product.indices, product.indptr)
    levels: list[list[_Node]] = []
    children: list[Any] = selection.entries
    names, width = (
        selection.digests,
        max(1, FAN_IN // tree.store.slabs(tree.field), LEAF // tree.store.shape(tree.field)[0]),
    )
    while not levels or len(names) > 1:
        groups = [slice(start, start + width) for start in range(0, len(names), width)]
        names = [digest(salt, names[group]) for group in groups]
        levels.append(
            [
                _Node(tree.field, place, f"{tree.prefix}/{name}", children[group], name in listed)
                for place, (name, group) in enumerate(zip(names, groups))
            ]
        )
        children, width = [node.key for node in levels[-1]], FAN_IN
    return levels


def _checked(product: Any, size: int) -> sparse.csr_array:
    if product is None:
        return sparse.eye_array(size, format="csr")
    if getattr(product, "shape", None) != (size, size):
        raise InputError(f"The inner product must be a dense or sparse matrix of shape ({size}, {size}).")
    matrix = sparse.csr_array(product, dtype=float).sorted_indices()
    if not abs(matrix - matrix.T).max() <= 1e-10 * abs(matrix).max() or matrix.diagonal().min() < 0:
        raise InputError("The inner product's matrix must be symmetric and positive. Check how it is assembled.")
    return matrix


def _reduce_node(forest: Parcel, node: _Node) -> None:
    tree = forest.content[node.field]
    if not (node.is_listed and _read(tree, node.key)):
        _merge(tree, node)


def _reduce_root(forest: Parcel, node: _Node) -> Basis:
    tree = forest.content[node.field]
    return _basis(tree, *_merge(tree, node))


def _stored_basis(forest: Parcel, node: _Node) -> Basis | None:
    tree = forest.content[node.field]
    stored = _read(tree, node.key)
    return _basis(tree, *stored) if stored else None


def _read(tree: _Tree, key: str) -> tuple[np.ndarray, dict[str, Any]] | None:
    """A node from an earlier run, unless it is damaged."""
    with suppress(DamageError):
        return tree.patience(checkpoints.get_noted, tree.objects, key)
    return None


def _basis(tree: _Tree, scaled_modes: np.ndarray, note: dict[str, Any]) -> Basis:
    values, bound = np.array(note["singular_values"]), note["discarded"]
    # Counted with the upper bounds, so that the rule holds for the whole set; the floor of the cut aside.
    slack = bound if tree.cut > RESOLUTION / 2 else 0.0
    count = np.count_nonzero(values**2 + slack >= (tree.tolerance * values[:1]) ** 2)
    modes = scaled_modes[:count] / values[:count, None]
    for _ in range(2 if count else 0):
        factor = linalg.cholesky(modes @ (tree.product @ modes.T), lower=True)
        modes = linalg.solve_triangular(factor, modes, lower=True)
    return Basis(np.ascontiguousarray(modes).reshape(count, *tree.store.shape(tree.field)[1:]), values, bound)


def _merge(tree: _Tree, node: _Node) -> tuple[np.ndarray, dict[str, Any]]:
    discarded, waiting = 0.0, list[np.ndarray]()
    for vectors, lost in _inputs(tree, node.children):
        count = len(vectors) + sum(map(len, waiting))
        if len(waiting) > 1 and (count > MAX_VECTORS or 8 * count * vectors.shape[1] > tree.budget):
            modes, _, dropped = _compress(tree, waiting)
            waiting, discarded = [modes], discarded + dropped
        waiting.append(vectors)
        discarded += lost
    modes, values, dropped = _compress(tree, waiting)
    note = {"singular_values": values.tolist(), "discarded": discarded + dropped}
    checkpoints.put_noted(tree.objects, node.key, modes, durable=True, **note)
    return modes, note


def _inputs(tree: _Tree, children: list[Any]) -> Iterator[tuple[np.ndarray, float]]:
    for child in children:
        if isinstance(child, str):
            modes, note = tree.patience(checkpoints.get_noted, tree.objects, child)
            yield modes, note["discarded"]
            continue
        trajectory = Trajectory(tree.store, *child)
        for index in range(tree.store.slabs(tree.field)):
            slab = trajectory.slab(tree.field, index)
            for start in range(0, len(slab), BLOCK):
                modes, _, dropped = _compress(tree, [slab.reshape(len(slab), -1)[start : start + BLOCK]])
                yield modes, dropped


def _compress(tree: _Tree, parts: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, float]:
    """The method of snapshots: scaled modes, singular values, and the largest dropped eigenvalue."""
    vectors = np.vstack(parts) if len(parts) > 1 else parts[0]
    eigenvalues, eigenvectors = np.linalg.eigh(_gram(tree, vectors), UPLO="L")
    eigenvalues, eigenvectors = eigenvalues[::-1], eigenvectors[:, ::-1]
    count = np.count_nonzero(eigenvalues > tree.cut**2 * np.maximum(eigenvalues[:1], 0))
    modes = np.ascontiguousarray(eigenvectors[:, :count].T) @ vectors
    return modes, np.sqrt(eigenvalues[:count]), float(eigenvalues[count:].max(initial=0))


def _gram(tree: _Tree, vectors: np.ndarray) -> np.ndarray:
    if tree.is_euclidean:
        return vectors @ vectors.T
    half = np.empty((len(vectors), len(vectors)))
    for start in range(0, len(vectors), BLOCK):
        half[:, start : start + BLOCK] = vectors @ (tree.half_product @ vectors[start : start + BLOCK].T)
    return half + half.T
