"""The POD's tree for long snapshots: a node's Gram matrix is a sum over blocks of rows, and a task takes one block.

A node's modes are kept as combinations of the snapshots below it. So nothing long is stored, and each level of the
tree reads the snapshots once. The driver adds up the Gram matrices, and solves their eigenproblems.
"""

import tempfile
import uuid
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from osmoscale.engine.execution.broadcast import Broadcast
from osmoscale.engine.execution.session import Session
from osmoscale.engine.pod.rows import BATCH, Block, LongField, Vectors
from osmoscale.engine.pod.truncation import MAX_VECTORS, ORTHONORMALISATIONS, Basis, Gram, Truncation, orthonormalising
from osmoscale.engine.storage import checkpoints
from osmoscale.engine.storage.trajectory import Selection

LEAF_SNAPSHOTS = 400  # snapshots in a leaf of the tree
HELD_BYTES = 2**30  # the largest basis that the driver keeps in memory
UNDER_WAY_BYTES = 2**27  # of the modes, from the workers to the driver
SMALL_CORRECTION = 1e-6  # of the modes, after which they are not orthonormalised again


class _Node(NamedTuple):
    """A node of the tree; or, with no singular values, the snapshots that go into a leaf."""

    name: str  # a digest of what goes into it
    vectors: Vectors  # its scaled modes
    singular_values: np.ndarray = np.empty(0)
    discarded: float = 0.0  # D: the sum of the largest eigenvalues that it and the nodes below have dropped


class _GramContext(NamedTuple):
    """What the tasks share that compute one Gram matrix for each of the `groups`."""

    field: LongField
    groups: list[list[Vectors]]


class _ModesContext(NamedTuple):
    """What the tasks share that compute the values of the `modes`."""

    field: LongField
    modes: Vectors


def basis(
    session: Session, selection: Selection, field: str, product: sparse.csr_array | None, truncation: Truncation
) -> Basis:
    """Return the POD of one long field. No worker holds a whole snapshot."""
    long_field = LongField(selection, field, session.objects)
    scratch = f"checkpoints/{selection.name}/scratch"

    # A block gets an eighth of the memory. A value takes 8 bytes, and as many again for the block's neighbours.
    held_vectors = min(long_field.snapshot_count, MAX_VECTORS) + 2 * min(long_field.snapshot_count, BATCH)
    max_values = session.memory // 8 // (16 * held_vectors)
    try:
        blocks = list(long_field.blocks(product, max_values, f"{scratch}/{uuid.uuid4().hex}"))
        tree = _Tree(session, long_field, blocks, truncation)
        root = tree.root(truncation.salt(product))
        count = truncation.basis_size(root.singular_values, root.discarded)
        modes = tree.assembled(tree.orthonormal_modes(root, count))
    finally:
        checkpoints.prune(session.objects, scratch, keep=())

    step_shape = selection.store.shape(field)[1:]
    return Basis(modes.reshape(len(modes), *step_shape), root.singular_values.copy(), root.discarded)


class _Tree:
    """The driver's side of one field's POD: the steps from the snapshots to the root, and from there to the modes."""

    def __init__(self, session: Session, field: LongField, blocks: list[Block], truncation: Truncation) -> None:
        self._session = session
        self._field = field
        self._blocks = blocks
        self._truncation = truncation
        self._prefix = f"checkpoints/{field.selection.name}/pod/{field.name}"

    def root(self, salt: str) -> _Node:
        """Merge the snapshots level by level into one node, and delete the checkpoints of any other tree."""
        nodes = self._merged([[snapshots] for snapshots in self._snapshots_of_leaves(salt)])
        names = {node.name for node in nodes}
        while len(nodes) > 1:
            nodes = self._merged(_grouped(nodes))
            names |= {node.name for node in nodes}
        checkpoints.prune(self._session.objects, self._prefix, keep=names)
        return nodes[0]

    def orthonormal_modes(self, root: _Node, count: int) -> Vectors:
        """Return the root's first `count` modes, made orthonormal; or fewer, if the later ones are round-off."""
        snapshots = root.vectors.snapshots
        combinations = _combinations(root)[:count] / root.singular_values[:count, None]
        modes = Vectors(snapshots, combinations)
        if not count:
            return modes

        correction = np.eye(count)
        for _ in range(ORTHONORMALISATIONS):
            (gram,) = self._grams([[modes]])
            update = orthonormalising(gram.matrix)
            kept = len(update)
            correction = update @ correction[:kept, :kept]
            modes = Vectors(snapshots, combinations[:kept], correction)
            if np.abs(update - np.eye(kept)).max(initial=0) < SMALL_CORRECTION:  # which saves a pass over the snapshots
                break
        return modes

    def assembled(self, modes: Vectors) -> np.ndarray:
        """Return the values of the modes, (modes, outer, places, inner). Beyond `HELD_BYTES` they lie in a file."""
        shape = (modes.size, *self._field.shape)
        if not modes.size:
            return np.empty(shape)

        parts = self._on_blocks(modes)
        if 8 * prod(shape) > HELD_BYTES:
            return self._mapped_from_file(parts, shape)
        values = np.empty(shape)
        for places, part in parts:
            values[:, :, places.start : places.stop] = part
        return values

    def _snapshots_of_leaves(self, salt: str) -> list[_Node]:
        """Cut the snapshots into runs of `LEAF_SNAPSHOTS`, each named after the trajectories that it touches."""
        steps = self._field.steps
        digests = self._field.selection.digests
        everything = range(self._field.snapshot_count)
        runs = []
        for start in everything[::LEAF_SNAPSHOTS]:
            snapshots = everything[start : start + LEAF_SNAPSHOTS]
            touched = digests[start // steps : snapshots[-1] // steps + 1]
            runs.append(_Node(checkpoints.digest(salt, start, touched), Vectors(snapshots)))
        return runs

    def _merged(self, groups: list[list[_Node]]) -> list[_Node]:
        """Return a node for each group of children: from its checkpoint if that is whole, or else computed."""
        objects = self._session.objects
        names = [checkpoints.digest([child.name for child in group]) for group in groups]
        contents = {name: checkpoints.find(objects, f"{self._prefix}/{name}") for name in names}

        missing = {name: group for name, group in zip(names, groups) if not contents[name]}
        grams = self._grams([[child.vectors for child in group] for group in missing.values()])
        for (name, group), gram in zip(missing.items(), grams, strict=True):
            contents[name] = self._method_of_snapshots(group, gram)
            checkpoints.save(objects, f"{self._prefix}/{name}", contents[name])

        nodes = []
        for name, group in zip(names, groups):
            content = contents[name]
            snapshots = range(group[0].vectors.snapshots.start, group[-1].vectors.snapshots.stop)
            vectors = Vectors(snapshots, content["combinations"])
            nodes.append(_Node(name, vectors, content["singular_values"], content["discarded"]))
        return nodes

    def _method_of_snapshots(self, children: list[_Node], gram: Gram) -> dict[str, Any]:
        """Return the content of a node's checkpoint, from the Gram matrix of its children's vectors."""
        kept = self._truncation.leading_eigenpairs(gram)

        # The scaled modes combine the children's vectors, which in turn combine snapshots.
        shares = np.split(kept.combinations, np.cumsum([child.vectors.size for child in children]), axis=1)
        return {
            "combinations": np.hstack([share @ _combinations(child) for share, child in zip(shares, children)]),
            "singular_values": kept.singular_values,
            "discarded": kept.dropped + sum(child.discarded for child in children),
        }

    def _grams(self, groups: list[list[Vectors]]) -> Iterator[Gram]:
        """Yield the Gram matrix of each group's vectors, as the sum of the blocks' shares in a fixed order."""
        jobs = [(index, block) for index in range(len(groups)) for block in self._blocks]
        shares = self._session.map(_gram_share, _GramContext(self._field, groups), jobs, f"POD of {self._field.name}")
        for _ in groups:
            total = next(shares)
            for share in islice(shares, len(self._blocks) - 1):
                total = Gram(total.matrix + share.matrix, total.round_off + share.round_off)
            yield total
        next(shares, None)  # which ends the map

    def _on_blocks(self, modes: Vectors) -> Iterator[tuple[range, np.ndarray]]:
        """Yield the places of each block, with the modes' values there.

        Few blocks are asked for at once, since all that are finished wait in the driver.
        """
        outer, _, inner = self._field.shape
        longest = max(len(block.places) for block in self._blocks)
        block_bytes = 8 * modes.size * outer * longest * inner
        at_once = max(self._session.workers, UNDER_WAY_BYTES // block_bytes, 1)
        with (
            self._session.broadcast(_ModesContext(self._field, modes)) as broadcast,
            self._session.bar(f"modes of {self._field.name}", len(self._blocks)) as bar,
        ):
            for start in range(0, len(self._blocks), at_once):
                places = [block.places for block in self._blocks[start : start + at_once]]
                yield from zip(places, self._session.map(_modes_at, broadcast, places, bar), strict=True)

    def _mapped_from_file(self, parts: Iterable[tuple[range, np.ndarray]], shape: tuple[int, ...]) -> np.ndarray:
        """Write the modes' `parts` to their places in a nameless file, and map that as an array of this `shape`."""
        _, length, inner = self._field.shape
        with tempfile.TemporaryFile(dir=self._session.folder) as file:
            for places, part in parts:
                # A part has one stretch of the file for each mode and outer index.
                for number, stretch in enumerate(part.reshape(-1, len(places) * inner)):
                    file.seek(8 * inner * (number * length + places.start))
                    file.write(stretch.data)
            file.flush()
            return np.memmap(file, dtype=float, mode="c", shape=shape)


def _grouped(nodes: Sequence[_Node]) -> list[list[_Node]]:
    """Split a level into the children of the next. A group takes two nodes, and more up to `MAX_VECTORS` vectors."""
    groups: list[list[_Node]] = [[]]
    for node in nodes:
        count = node.vectors.size + sum(member.vectors.size for member in groups[-1])
        if len(groups[-1]) > 1 and count > MAX_VECTORS:
            groups.append([])
        groups[-1].append(node)
    return groups


def _combinations(node: _Node) -> np.ndarray:
    """Return the matrix (vectors, snapshots) that gives a node's vectors; for plain snapshots, the identity."""
    if node.vectors.combinations is None:
        return np.eye(node.vectors.size)
    return node.vectors.combinations


def _gram_share(context: _GramContext, job: tuple[int, Block]) -> Gram:
    """A task: return one block's share of the Gram matrix of one group."""
    index, block = job
    return context.field.gram(context.groups[index], block)


def _modes_at(broadcast: Broadcast, places: range) -> np.ndarray:
    """A task: return the modes at some places, (modes, outer, places, inner)."""
    context: _ModesContext = broadcast.content
    return context.field.read([context.modes], np.arange(places.start, places.stop))
