"""Blocks of rows of a long field, and what a task does on one.

A *row* is one value of a snapshot, as in a matrix with a column for each snapshot. A *place* is an index along the
field's longest axis, such as a node of a mesh. A block has all rows of a range of places.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import ceil, prod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from osmoscale.engine.pod.truncation import Gram, round_off_of
from osmoscale.engine.storage import checkpoints
from osmoscale.engine.storage.layout import longest_axis
from osmoscale.engine.storage.objects import Objects
from osmoscale.engine.storage.trajectory import Selection

BATCH = 128  # snapshots that are read at once, and vectors that the inner product is applied to at once
MAX_BLOCK_VALUES = 2**19  # in a block of one snapshot
# BLAS rounds the odd columns of a product in another way. Padded to a multiple of this, there are none, so two blocks
# agree in the rows that they share. A stiff inner product would magnify any difference.
PANEL = 48


class Vectors(NamedTuple):
    """Long vectors, given not by their values but as `correction` @ `combinations` @ snapshots.

    The `correction` is applied to the computed combinations, and so also mends their round-off.
    """

    snapshots: range  # their numbers, trajectory × steps + step
    combinations: np.ndarray | None = None  # (vectors, snapshots); None for the snapshots themselves
    correction: np.ndarray | None = None  # (vectors, vectors)

    @property
    def size(self) -> int:
        """The number of vectors."""
        return len(self.snapshots if self.combinations is None else self.combinations)


class Block(NamedTuple):
    """The part of a long field that one task takes."""

    places: range
    key: str | None  # under which its rows of the inner product are stored; None for the identity


@dataclass(frozen=True)
class LongField:
    """The field `name` of some trajectories, to be read in blocks. Their rows of the inner product go to `objects`."""

    selection: Selection
    name: str
    objects: Objects

    @property
    def steps(self) -> int:
        """The number of snapshots in one trajectory."""
        return self.selection.store.shape(self.name)[0]

    @property
    def snapshot_count(self) -> int:
        """The number of snapshots in all trajectories."""
        return self.steps * len(self.selection.entries)

    @property
    def shape(self) -> tuple[int, int, int]:
        """A snapshot's shape as (outer, places, inner): the axes before the longest count as one, and those after."""
        shape = self.selection.store.shape(self.name)
        axis = longest_axis(shape)
        return prod(shape[1:axis]), shape[axis], prod(shape[axis + 1 :])

    def blocks(self, product: sparse.csr_array | None, max_values: int, prefix: str) -> Iterator[Block]:
        """Yield blocks that cover the field in order, and store their rows of the `product` under `prefix`.

        A block has up to `max_values` values of a snapshot. It is halved if it has over twice as many with its
        neighbours, which are the places that the product couples it to.
        """
        outer, length, inner = self.shape
        max_places = max(1, min(max_values, MAX_BLOCK_VALUES) // (outer * inner))
        block_length = ceil(length / ceil(length / max_places))
        stack = [range(start, min(start + block_length, length)) for start in range(0, length, block_length)]
        stack.reverse()

        while stack:
            places = stack.pop()
            if product is None:
                yield Block(places, None)
                continue

            content = self._rows_of_product(product, places, max_reached=2 * max_places)
            if content is None:
                half = len(places) // 2
                stack += [places[half:], places[:half]]
                continue

            key = f"{prefix}-{places.start}"
            checkpoints.save(self.objects, key, content, durable=False)
            yield Block(places, key)

    def read(self, parts: Sequence[Vectors], places: np.ndarray) -> np.ndarray:
        """Compute the vectors of all `parts` at ascending `places`, as (vectors, outer, places, inner)."""
        outer, _, inner = self.shape
        width = outer * len(places) * inner
        padded_width = PANEL * ceil(width / PANEL)
        sizes = [part.size for part in parts]
        values = np.zeros((sum(sizes), padded_width))

        for part, part_values in zip(parts, np.split(values, np.cumsum(sizes))):
            for start in range(0, len(part.snapshots), BATCH):
                batch = slice(start, start + BATCH)
                if part.combinations is None:
                    self._read_into(part_values[batch, :width], part.snapshots[batch], places)
                else:
                    snapshots = np.zeros((len(part.snapshots[batch]), padded_width))
                    self._read_into(snapshots[:, :width], part.snapshots[batch], places)
                    part_values += part.combinations[:, batch] @ snapshots
            if part.correction is not None:
                part_values[:] = part.correction @ part_values
        return values[:, :width].reshape(len(values), outer, len(places), inner)

    def gram(self, parts: Sequence[Vectors], block: Block) -> Gram:
        """Return a block's share of the Gram matrix X M Xᵀ, where X holds the vectors of all `parts`.

        That share is X[:, block] M[block, reached] X[:, reached]ᵀ, made symmetric.
        """
        count = sum(part.size for part in parts)
        if not count:
            return Gram(np.empty((0, 0)), 0.0)
        if block.key is None:
            vectors = self.read(parts, np.arange(block.places.start, block.places.stop)).reshape(count, -1)
            return Gram(vectors @ vectors.T, 0.0)

        stored = checkpoints.load(self.objects, block.key)
        vectors = self.read(parts, stored["reached"])
        first = np.searchsorted(stored["reached"], block.places.start)
        on_block = vectors[:, :, first : first + len(block.places)].reshape(count, -1)
        on_reached = vectors.reshape(count, -1)
        product = sparse.csr_array(
            (stored["data"], stored["indices"], stored["indptr"]), shape=(on_block.shape[1], on_reached.shape[1])
        )

        gram = np.empty((count, count))
        for start in range(0, count, BATCH):
            batch = slice(start, start + BATCH)
            gram[:, batch] = on_block @ (product @ on_reached[batch].T)
        return Gram((gram + gram.T) / 2, round_off_of(on_block, product))

    def _rows_of_product(
        self, product: sparse.csr_array, places: range, max_reached: int
    ) -> dict[str, np.ndarray] | None:
        """Return M[block, reached] as the arrays of a CSR matrix, with the places that are `reached`.

        These are the block's own places and their neighbours, ascending. Returns None if they are more than
        `max_reached`, unless the block is a single place.
        """
        outer, length, inner = self.shape
        block_places = np.arange(places.start, places.stop)
        numbers = (length * np.arange(outer)[:, None, None] + block_places[:, None]) * inner + np.arange(inner)
        rows = product[numbers.ravel()]

        outer_index, place, inner_index = np.unravel_index(rows.indices, self.shape)
        reached = np.union1d(block_places, place)
        if len(reached) > max_reached and len(places) > 1:
            return None

        # The columns are numbered anew, as those of a snapshot that has only the reached places.
        columns = (outer_index * len(reached) + np.searchsorted(reached, place)) * inner + inner_index
        return {"reached": reached, "data": rows.data, "indices": columns.astype(np.int32), "indptr": rows.indptr}

    def _read_into(self, values: np.ndarray, snapshots: range, places: np.ndarray) -> None:
        """Fill `values` (snapshots, rows) with those snapshots at the `places`, opening each trajectory once."""
        trajectories, steps = np.divmod(np.arange(snapshots.start, snapshots.stop), self.steps)
        for index in np.unique(trajectories).tolist():
            within = np.flatnonzero(trajectories == index)
            trajectory = self.selection.trajectory(index)
            values[within] = trajectory.read(self.name, steps[within], places).reshape(len(within), -1)
