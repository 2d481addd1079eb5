"""The POD's tree for long snapshots: a node's Gram matrix is a sum over blocks of rows, and a task takes one block.

A node's modes are kept as combinations of the snapshots below it. So nothing long is stored, and each level of the
tree reads the snapshots once.
"""

import tempfile
import uuid
from collections.abc import Iterator, Sequence
from itertools import islice
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from osmoscale.engine.execution.broadcast import Broadcast
from osmoscale.engine.execution.session import Session
from osmoscale.engine.pod.rows import READ, Block, Rows, Vectors
from osmoscale.engine.pod.truncation import MAX_VECTORS, Basis, Gram, Truncation, orthonormalising
from osmoscale.engine.storage import checkpoints
from osmoscale.engine.storage.trajectory import Selection

LEAF = 400  # snapshots
HELD_BYTES = 2**30  # the largest basis that the driver keeps in memory
UNDER_WAY_BYTES = 2**27  # of the modes, from the workers to the driver


class _Node(NamedTuple):
    """Its `vectors` are its modes, times the singular values. It is named after what goes into it."""

    name: str
    vectors: Vectors
    singular_values: np.ndarray = np.empty(0)
    discarded: float = 0.0


def basis(
    session: Session, selection: Selection, field: str, product: sparse.csr_array | None, truncation: Truncation
) -> Basis:
    rows, scratch = Rows(selection, field, session.objects), f"checkpoints/{selection.name}/scratch"
    total = rows.steps * len(selection.entries)
    held = min(total, MAX_VECTORS) + 2 * min(total, READ)
    try:
        blocks = list(rows.blocks(product, session.memory // 8 // (16 * held), f"{scratch}/{uuid.uuid4().hex}"))
        tree = _Tree(session, rows, blocks, truncation)
        root = tree.root(truncation.salt(product))
        count = truncation.size(root.singular_values, root.discarded)
        modes = tree.assembled(tree.orthonormal(root, count))
    finally:
        checkpoints.prune(session.objects, scratch, ())
    return Basis(
        modes.reshape(len(modes), *selection.store.shape(field)[1:]), root.singular_values.copy(), root.discarded
    )


class _Tree:
    def __init__(self, session: Session, rows: Rows, blocks: list[Block], truncation: Truncation) -> None:
        self._session, self._rows, self._blocks, self._truncation = session, rows, blocks, truncation
        self._prefix = f"checkpoints/{rows.selection.name}/pod/{rows.field}"

    def root(self, salt: str) -> _Node:
        steps, digests = self._rows.steps, self._rows.selection.digests
        groups = []
        for start in range(0, steps * len(digests), LEAF):
            snapshots = range(steps * len(digests))[start : start + LEAF]
            name = checkpoints.digest(salt, start, digests[start // steps : snapshots[-1] // steps + 1])
            groups.append([_Node(name, Vectors(snapshots))])

        nodes = self._merged(groups)
        names = {node.name for node in nodes}
        while len(nodes) > 1:
            nodes = self._merged(_grouped(nodes))
            names |= {node.name for node in nodes}
        checkpoints.prune(self._session.objects, self._prefix, names)
        return nodes[0]

    def orthonormal(self, root: _Node, count: int) -> Vectors:
        """The first modes, as far as they are more than round-off."""
        combinations = _combinations(root)[:count] / root.singular_values[:count, None]
        correction = np.eye(count)
        modes = Vectors(root.vectors.snapshots, combinations)
        for _ in range(2 if count else 0):
            (gram,) = self._grams([[modes]])
            mending = orthonormalising(gram.matrix)
            kept = len(mending)
            correction = mending @ correction[:kept, :kept]
            modes = Vectors(modes.snapshots, combinations[:kept], correction)
            if np.abs(mending - np.eye(kept)).max(initial=0) < 1e-6:  # which saves a pass over the snapshots
                break
        return modes

    def assembled(self, vectors: Vectors) -> np.ndarray:
        """(vectors, outer, places, inner)."""
        shape = (vectors.size, *self._rows.shape)
        if not vectors.size:
            return np.empty(shape)
        parts = self._parts(vectors)
        if 8 * prod(shape) <= HELD_BYTES:
            modes = np.empty(shape)
            for places, part in parts:
                modes[:, :, places.start : places.stop] = part
            return modes
        _, length, inner = self._rows.shape
        with tempfile.TemporaryFile(dir=self._session.folder) as file:
            for places, part in parts:
                for number, row in enumerate(part.reshape(-1, len(places) * inner)):
                    file.seek(8 * inner * (number * length + places.start))
                    file.write(row.data)
            file.flush()
            return np.memmap(file, dtype=float, mode="c", shape=shape)

    def _merged(self, groups: list[list[_Node]]) -> list[_Node]:
        """A node for each group, from its checkpoint if that is whole."""
        objects = self._session.objects
        names = [checkpoints.digest([child.name for child in group]) for group in groups]
        saved = {name: checkpoints.find(objects, f"{self._prefix}/{name}") for name in names}
        missing = {name: group for name, group in zip(names, groups) if not saved[name]}
        grams = self._grams([[child.vectors for child in group] for group in missing.values()])
        for (name, group), gram in zip(missing.items(), grams, strict=True):
            kept = self._truncation.kept(gram)
            shares = np.split(kept.combinations, np.cumsum([child.vectors.size for child in group]), axis=1)
            saved[name] = {
                "combinations": np.hstack([share @ _combinations(child) for share, child in zip(shares, group)]),
                "singular_values": kept.singular_values,
                "discarded": kept.dropped + sum(child.discarded for child in group),
            }
            checkpoints.save(objects, f"{self._prefix}/{name}", saved[name])

        nodes = []
        for name, group in zip(names, groups):
            snapshots = range(group[0].vectors.snapshots.start, group[-1].vectors.snapshots.stop)
            vectors = Vectors(snapshots, saved[name]["combinations"])
            nodes.append(_Node(name, vectors, saved[name]["singular_values"], saved[name]["discarded"]))
        return nodes

    def _grams(self, groups: list[list[Vectors]]) -> Iterator[Gram]:
        jobs = [(index, block) for index in range(len(groups)) for block in self._blocks]
        label = f"POD of {self._rows.field}"
        shares = self._session.map(_gram_share, (self._rows, groups), jobs, label)
        for _ in groups:
            total = next(shares)
            for share in islice(shares, len(self._blocks) - 1):
                total = Gram(total.matrix + share.matrix, total.round_off + share.round_off)
            yield total
        next(shares, None)  # which ends the map

    def _parts(self, modes: Vectors) -> Iterator[tuple[range, np.ndarray]]:
        """The modes on each block. Few are asked for at once, since all that are finished wait in the driver."""
        outer, _, inner = self._rows.shape
        longest = max(len(block.places) for block in self._blocks)
        each = max(self._session.workers, UNDER_WAY_BYTES // (8 * modes.size * outer * longest * inner), 1)
        with (
            self._session.broadcast((self._rows, modes)) as broadcast,
            self._session.bar(f"modes of {self._rows.field}", len(self._blocks)) as bar,
        ):
            for start in range(0, len(self._blocks), each):
                places = [block.places for block in self._blocks[start : start + each]]
                yield from zip(places, self._session.map(_modes_at, broadcast, places, bar), strict=True)


def _grouped(nodes: Sequence[_Node]) -> list[list[_Node]]:
    groups: list[list[_Node]] = [[]]
    for node in nodes:
        if len(groups[-1]) > 1 and sum(each.vectors.size for each in [*groups[-1], node]) > MAX_VECTORS:
            groups.append([])
        groups[-1].append(node)
    return groups


def _combinations(node: _Node) -> np.ndarray:
    return np.eye(node.vectors.size) if node.vectors.combinations is None else node.vectors.combinations


def _gram_share(context: tuple[Rows, list[list[Vectors]]], job: tuple[int, Block]) -> Gram:
    (rows, groups), (index, block) = context, job
    return rows.gram(groups[index], block)


def _modes_at(broadcast: Broadcast, places: range) -> np.ndarray:
    rows, modes = broadcast.content
    return rows.read([modes], np.arange(places.start, places.stop))
