"""The POD's tree for short snapshots: a task is a node, and stores its scaled modes for the node above."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, zip_longest
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from osmoscale.engine.execution.broadcast import Broadcast
from osmoscale.engine.execution.session import Session
from osmoscale.engine.pod.truncation import MAX_VECTORS, Basis, Gram, Truncation, orthonormalising, round_off_of
from osmoscale.engine.storage import checkpoints
from osmoscale.engine.storage.checks import digest
from osmoscale.engine.storage.layout import Layout
from osmoscale.engine.storage.objects import Objects, ReadRetry, prune
from osmoscale.engine.storage.trajectory import Selection, Trajectory
from osmoscale.errors import DamageError

FAN_IN = 8
LEAF = 64  # vectors, if trajectories are short
BLOCK = 128


@dataclass(frozen=True)
class _Tree:
    store: Layout
    objects: Objects
    name: str
    field: str
    product: sparse.csr_array | None
    truncation: Truncation
    budget: int
    retry: ReadRetry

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


def bases(
    session: Session, selection: Selection, products: dict[str, sparse.csr_array | None], truncation: Truncation
) -> dict[str, Basis]:
    """The fields' trees grow side by side, so their narrow tops overlap."""
    objects, budget = session.objects, session.memory // 5
    trees = {
        field: _Tree(selection.store, objects, selection.name, field, product, truncation, budget, ReadRetry(objects))
        for field, product in products.items()
    }
    with session.broadcast(trees) as forest:
        levels = {field: _levels(tree, selection) for field, tree in trees.items()}
        roots = [each[-1][0] for each in levels.values() if each[-1][0].is_listed]
        stored = zip(roots, session.map(_stored_basis, forest, roots), strict=True)
        found = {root.field: basis for root, basis in stored if basis}
        if missing := [levels[field] for field in trees if field not in found]:
            # Aligned at their roots, which come last.
            tiers = [list(chain(*tier)) for tier in zip_longest(*map(reversed, missing), fillvalue=[])][::-1]
            with session.bar("POD", sum(map(len, tiers))) as bar:
                for tier in tiers[:-1]:
                    list(session.map(_reduce_node, forest, _interleaved(tier), bar, batch=len(tier)))
                new = session.map(_reduce_root, forest, tiers[-1], bar)
                found |= {root.field: basis for root, basis in zip(tiers[-1], new, strict=True)}
        for field, tree in trees.items():
            prune(tree.objects, tree.prefix, {node.key.rpartition("/")[2] for node in chain(*levels[field])})
    return found


def _interleaved(nodes: list[_Node]) -> list[_Node]:
    """Fields differ in cost, and tasks are sized by the mean."""
    return sorted(nodes, key=lambda node: node.place)


def _levels(tree: _Tree, selection: Selection) -> list[list[_Node]]:
    """From the leaves up. A node is named after what goes into it."""
    salt, listed = tree.truncation.salt(tree.product), tree.objects.list(tree.prefix)
    levels: list[list[_Node]] = []
    children: list[Any] = selection.entries
    names = selection.digests
    width = max(1, FAN_IN // tree.store.slabs(tree.field), LEAF // tree.store.shape(tree.field)[0])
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


def _reduce_node(forest: Broadcast, node: _Node) -> None:
    tree = forest.content[node.field]
    if not (node.is_listed and _read(tree, node.key)):
        _merge(tree, node)


def _reduce_root(forest: Broadcast, node: _Node) -> Basis:
    tree = forest.content[node.field]
    return _basis(tree, **_merge(tree, node))


def _stored_basis(forest: Broadcast, node: _Node) -> Basis | None:
    tree = forest.content[node.field]
    stored = _read(tree, node.key)
    return _basis(tree, **stored) if stored else None


def _read(tree: _Tree, key: str) -> dict[str, Any] | None:
    """A node from an earlier run, unless it is damaged."""
    with suppress(DamageError):
        return checkpoints.load(tree.objects, key, tree.retry)
    return None


def _basis(tree: _Tree, scaled_modes: np.ndarray, singular_values: np.ndarray, discarded: float) -> Basis:
    count = tree.truncation.size(singular_values, discarded)
    modes = scaled_modes[:count] / singular_values[:count, None]
    for _ in range(2 if count else 0):
        correction = orthonormalising(_gram(tree, modes).matrix)
        modes = correction @ modes[: len(correction)]
    return Basis(modes.reshape(len(modes), *tree.store.shape(tree.field)[1:]), singular_values.copy(), discarded)


def _merge(tree: _Tree, node: _Node) -> dict[str, Any]:
    discarded, waiting = 0.0, list[np.ndarray]()
    for vectors, lost in _inputs(tree, node.children):
        count = len(vectors) + sum(map(len, waiting))
        if len(waiting) > 1 and (count > MAX_VECTORS or 8 * count * vectors.shape[1] > tree.budget):
            modes, _, dropped = _compress(tree, waiting)
            waiting, discarded = [modes], discarded + dropped
        waiting.append(vectors)
        discarded += lost
    modes, values, dropped = _compress(tree, waiting)
    if not np.isfinite(modes).all():  # the snapshots are, so this worker miscalculates
        raise FloatingPointError("a node of the POD is not finite")
    content = {"scaled_modes": modes, "singular_values": values, "discarded": discarded + dropped}
    checkpoints.save(tree.objects, node.key, content)
    return content


def _inputs(tree: _Tree, children: list[Any]) -> Iterator[tuple[np.ndarray, float]]:
    for child in children:
        if isinstance(child, str):
            stored = checkpoints.load(tree.objects, child, tree.retry)
            yield stored["scaled_modes"], stored["discarded"]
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
    combinations, singular_values, dropped = tree.truncation.kept(_gram(tree, vectors))
    return combinations @ vectors, singular_values, dropped


def _gram(tree: _Tree, vectors: np.ndarray) -> Gram:
    if tree.product is None:
        return Gram(vectors @ vectors.T, 0.0)
    gram = np.empty((len(vectors), len(vectors)))
    for start in range(0, len(vectors), BLOCK):
        gram[:, start : start + BLOCK] = vectors @ (tree.product @ vectors[start : start + BLOCK].T)
    return Gram((gram + gram.T) / 2, round_off_of(vectors, tree.product))
