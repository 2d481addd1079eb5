"""The POD's tree for short snapshots: a task is a node, and stores its scaled modes for the node above.

A node's checkpoint is named after all that goes into it. So a later run finds the nodes whose snapshots are the same.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from osmoscale.engine.execution.broadcast import Broadcast
from osmoscale.engine.execution.session import Session
from osmoscale.engine.pod.truncation import (
    MAX_VECTORS,
    ORTHONORMALISATIONS,
    Basis,
    Gram,
    Truncation,
    orthonormalising,
    round_off_of,
)
from osmoscale.engine.storage import checkpoints
from osmoscale.engine.storage.integrity import digest
from osmoscale.engine.storage.layout import Layout
from osmoscale.engine.storage.objects import Objects, ReadRetry, prune
from osmoscale.engine.storage.trajectory import Selection, Trajectory
from osmoscale.errors import DamageError

FAN_IN = 8  # children of a node; at a leaf, slabs of trajectories
LEAF_SNAPSHOTS = 64  # snapshots that a leaf takes, if its trajectories are so short that FAN_IN slabs have fewer
BLOCK = 128  # vectors that are taken at once: from a slab, or into a product with the inner product's matrix


@dataclass(frozen=True)
class _Tree:
    """What all nodes of one field's tree share."""

    store: Layout
    objects: Objects
    prefix: str  # of the nodes' checkpoints
    field: str
    product: sparse.csr_array | None
    truncation: Truncation
    max_bytes: int  # of the vectors that wait in a node
    retry: ReadRetry


class _Node(NamedTuple):
    """A node of a field's tree, as the item of a task."""

    field: str
    place: int  # within its level
    key: str  # of its checkpoint
    children: list[Any]  # at a leaf, entries of the store; above, the keys of other nodes
    is_listed: bool  # whether an earlier run has left that checkpoint, which may yet be damaged


class _Reduced(NamedTuple):
    """What stands in for some snapshots. The fields are the keys of a node's checkpoint."""

    scaled_modes: np.ndarray  # (modes, values of a step)
    singular_values: np.ndarray  # (modes,)
    discarded: float  # D: the sum of the largest eigenvalues that were dropped on the way


_Levels = list[list[_Node]]  # of one tree, from the leaves up; the last holds the root alone


def bases(
    session: Session, selection: Selection, products: dict[str, sparse.csr_array | None], truncation: Truncation
) -> dict[str, Basis]:
    """Return the POD of each field that `products` names."""
    objects = session.objects
    max_bytes = session.memory // 5
    trees = {}
    for field, product in products.items():
        prefix = f"checkpoints/{selection.name}/pod/{field}"
        retry = ReadRetry(objects)
        trees[field] = _Tree(selection.store, objects, prefix, field, product, truncation, max_bytes, retry)

    with session.broadcast(trees) as forest:
        levels = {field: _levels(tree, selection) for field, tree in trees.items()}
        roots = [field_levels[-1][0] for field_levels in levels.values()]
        results = _stored_bases(session, forest, roots)

        missing = [levels[field] for field in trees if field not in results]
        if missing:
            results |= _computed_bases(session, forest, missing)

        for field, tree in trees.items():
            names = {node.key.rpartition("/")[2] for level in levels[field] for node in level}
            prune(objects, tree.prefix, keep=names)
    return results


def _levels(tree: _Tree, selection: Selection) -> _Levels:
    """Lay out the nodes of a tree. Each is named after what goes into it."""
    salt = tree.truncation.salt(tree.product)
    listed = tree.objects.list(tree.prefix)
    steps = tree.store.shape(tree.field)[0]

    levels: _Levels = []
    children: list[Any] = selection.entries
    names = selection.digests
    fan_in = max(1, FAN_IN // tree.store.slabs(tree.field), LEAF_SNAPSHOTS // steps)  # trajectories of a leaf
    while not levels or len(names) > 1:
        groups = [slice(start, start + fan_in) for start in range(0, len(names), fan_in)]
        names = [digest(salt, names[group]) for group in groups]
        level = [
            _Node(tree.field, place, f"{tree.prefix}/{name}", children[group], name in listed)
            for place, (name, group) in enumerate(zip(names, groups))
        ]
        levels.append(level)
        children = [node.key for node in level]
        fan_in = FAN_IN
    return levels


def _stored_bases(session: Session, forest: Broadcast, roots: list[_Node]) -> dict[str, Basis]:
    """Return the bases of those fields whose roots an earlier run has left whole."""
    listed = [root for root in roots if root.is_listed]
    stored = session.map(_stored_basis, forest, listed)
    return {root.field: basis for root, basis in zip(listed, stored, strict=True) if basis is not None}


def _computed_bases(session: Session, forest: Broadcast, trees: list[_Levels]) -> dict[str, Basis]:
    """Reduce the trees from their leaves up. They grow side by side, so that their narrow tops overlap."""
    levels = _side_by_side(trees)
    *below, roots = levels
    with session.bar("POD", sum(len(level) for level in levels)) as bar:
        for level in below:
            # Fields differ in cost, and tasks are sized by the mean. So the fields take turns.
            interleaved = sorted(level, key=lambda node: node.place)
            list(session.map(_reduce_node, forest, interleaved, bar, batch=len(level)))
        computed = session.map(_reduce_root, forest, roots, bar)
        return {root.field: basis for root, basis in zip(roots, computed, strict=True)}


def _side_by_side(trees: list[_Levels]) -> _Levels:
    """Join the levels of several trees, aligned at their roots, which come last."""
    height = max(len(levels) for levels in trees)
    joined: _Levels = [[] for _ in range(height)]
    for levels in trees:
        for index, level in enumerate(levels, start=height - len(levels)):
            joined[index] += level
    return joined


def _reduce_node(forest: Broadcast, node: _Node) -> None:
    """A task: make sure that a node below the root has a whole checkpoint."""
    tree = forest.content[node.field]
    if not node.is_listed or _stored(tree, node) is None:
        _merge(tree, node)


def _reduce_root(forest: Broadcast, node: _Node) -> Basis:
    """A task: reduce a root, and return its basis."""
    tree = forest.content[node.field]
    return _basis(tree, _merge(tree, node))


def _stored_basis(forest: Broadcast, node: _Node) -> Basis | None:
    """A task: return the basis from a root's checkpoint, or None if that is damaged."""
    tree = forest.content[node.field]
    root = _stored(tree, node)
    return None if root is None else _basis(tree, root)


def _stored(tree: _Tree, node: _Node) -> _Reduced | None:
    """Read a node that an earlier run has left, or return None if it is damaged."""
    try:
        return _load(tree, node.key)
    except DamageError:
        return None


def _load(tree: _Tree, key: str) -> _Reduced:
    """Read a node's checkpoint, which should be there."""
    return _Reduced(**checkpoints.load(tree.objects, key, tree.retry))


def _basis(tree: _Tree, root: _Reduced) -> Basis:
    """Cut the root's scaled modes at the tolerance, and make them orthonormal."""
    count = tree.truncation.basis_size(root.singular_values, root.discarded)
    modes = root.scaled_modes[:count] / root.singular_values[:count, None]
    if count:
        for _ in range(ORTHONORMALISATIONS):
            correction = orthonormalising(_gram(tree, modes).matrix)
            modes = correction @ modes[: len(correction)]

    step_shape = tree.store.shape(tree.field)[1:]
    return Basis(modes.reshape(len(modes), *step_shape), root.singular_values.copy(), root.discarded)


def _merge(tree: _Tree, node: _Node) -> _Reduced:
    """Reduce a node's inputs to their scaled modes, and save these. If too many wait, they are reduced on the way."""
    waiting: list[np.ndarray] = []
    discarded = 0.0
    for part in _inputs(tree, node):
        count = len(part.scaled_modes) + sum(len(vectors) for vectors in waiting)
        is_too_much = count > MAX_VECTORS or 8 * count * part.scaled_modes.shape[1] > tree.max_bytes
        if is_too_much and len(waiting) > 1:
            merged = _method_of_snapshots(tree, waiting)
            waiting = [merged.scaled_modes]
            discarded += merged.discarded
        waiting.append(part.scaled_modes)
        discarded += part.discarded

    merged = _method_of_snapshots(tree, waiting)
    if not np.isfinite(merged.scaled_modes).all():  # the snapshots are, so this worker miscalculates
        raise FloatingPointError("a node of the POD is not finite")
    merged = merged._replace(discarded=discarded + merged.discarded)
    checkpoints.save(tree.objects, node.key, merged._asdict())
    return merged


def _inputs(tree: _Tree, node: _Node) -> Iterator[_Reduced]:
    """Yield what goes into a node: its children's checkpoints; or, at a leaf, each block of snapshots, reduced."""
    for child in node.children:
        if isinstance(child, str):
            yield _load(tree, child)
            continue
        trajectory = Trajectory(tree.store, *child)
        for index in range(tree.store.slabs(tree.field)):
            slab = trajectory.slab(tree.field, index)
            for start in range(0, len(slab), BLOCK):
                yield _method_of_snapshots(tree, [slab.reshape(len(slab), -1)[start : start + BLOCK]])


def _method_of_snapshots(tree: _Tree, parts: list[np.ndarray]) -> _Reduced:
    """Replace the vectors of all `parts`, each (vectors, values of a step), by their leading scaled modes."""
    vectors = np.vstack(parts) if len(parts) > 1 else parts[0]
    kept = tree.truncation.leading_eigenpairs(_gram(tree, vectors))
    return _Reduced(kept.combinations @ vectors, kept.singular_values, kept.dropped)


def _gram(tree: _Tree, vectors: np.ndarray) -> Gram:
    """Return the Gram matrix X M Xᵀ of the `vectors` X in the tree's inner product M."""
    if tree.product is None:
        return Gram(vectors @ vectors.T, 0.0)
    gram = np.empty((len(vectors), len(vectors)))
    for start in range(0, len(vectors), BLOCK):
        block = slice(start, start + BLOCK)
        gram[:, block] = vectors @ (tree.product @ vectors[block].T)
    return Gram((gram + gram.T) / 2, round_off_of(vectors, tree.product))
