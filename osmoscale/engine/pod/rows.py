"""Blocks of rows of a long field, and what a task does on one. A block is a range along the field's longest axis."""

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

READ = 128  # snapshots at once
MOST_VALUES = 2**19  # in a block of one snapshot
# BLAS rounds the odd columns of a product in another way. Padded to a multiple of this, there are none, so two blocks
# agree in the rows that they share. A stiff inner product would magnify any difference.
PANEL = 48


class Vectors(NamedTuple):
    """Linear `combinations` (vectors, snapshots) of consecutive `snapshots`; with None, those themselves.

    A `correction` (vectors, vectors) is applied to the result, and so also mends its round-off.
    """

    snapshots: range
    combinations: np.ndarray | None = None
    correction: np.ndarray | None = None

    @property
    def size(self) -> int:
        return len(self.snapshots if self.combinations is None else self.combinations)


class Block(NamedTuple):
    """`key` is that of its rows of the inner product, if there is one."""

    places: range
    key: str | None


@dataclass(frozen=True)
class Rows:
    """A field of some trajectories. A step of it counts as an array of the `shape` (outer, places, inner)."""

    selection: Selection
    field: str
    objects: Objects

    @property
    def steps(self) -> int:
        return self.selection.store.shape(self.field)[0]

    @property
    def shape(self) -> tuple[int, int, int]:
        shape = self.selection.store.shape(self.field)
        axis = longest_axis(shape)
        return prod(shape[1:axis]), shape[axis], prod(shape[axis + 1 :])

    def blocks(self, product: sparse.csr_array | None, values: int, prefix: str) -> Iterator[Block]:
        """Of so many `values`, or up to twice as many with their neighbours. It stores their rows of the `product`."""
        outer, length, inner = self.shape
        most = max(1, min(values, MOST_VALUES) // (outer * inner))
        each = ceil(length / ceil(length / most))
        waiting = [range(start, min(start + each, length)) for start in range(0, length, each)][::-1]
        while waiting:
            places = waiting.pop()
            if product is None:
                yield Block(places, None)
                continue
            own = np.arange(places.start, places.stop)
            numbers = ((length * np.arange(outer)[:, None, None] + own[:, None]) * inner + np.arange(inner)).ravel()
            own_rows = product[numbers]
            before, place, after = np.unravel_index(own_rows.indices, self.shape)
            reached = np.union1d(own, place)
            if len(reached) > 2 * most and len(places) > 1:
                waiting += [places[len(places) // 2 :], places[: len(places) // 2]]
                continue
            columns = (before * len(reached) + np.searchsorted(reached, place)) * inner + after
            content = {
                "reached": reached,
                "data": own_rows.data,
                "indices": columns.astype(np.int32),
                "indptr": own_rows.indptr,
            }
            checkpoints.save(self.objects, f"{prefix}-{places.start}", content, durable=False)
            yield Block(places, f"{prefix}-{places.start}")

    def read(self, parts: Sequence[Vectors], places: np.ndarray) -> np.ndarray:
        """The vectors of all `parts` at those places: (vectors, outer, places, inner)."""
        outer, _, inner = self.shape
        width = outer * len(places) * inner
        values = np.zeros((sum(part.size for part in parts), PANEL * ceil(width / PANEL)))
        for part, own in zip(parts, np.split(values, np.cumsum([part.size for part in parts]))):
            for start in range(0, len(part.snapshots), READ):
                some = slice(start, start + READ)
                if part.combinations is None:
                    self._fill(own[some, :width], part.snapshots[some], places)
                else:
                    snapshots = np.zeros((len(part.snapshots[some]), values.shape[1]))
                    self._fill(snapshots[:, :width], part.snapshots[some], places)
                    own += part.combinations[:, some] @ snapshots
            if part.correction is not None:
                own[:] = part.correction @ own
        return values[:, :width].reshape(len(values), outer, len(places), inner)

    def gram(self, parts: Sequence[Vectors], block: Block) -> Gram:
        """The block's share of the Gram matrix of the vectors of all `parts`."""
        count = sum(part.size for part in parts)
        if not count:
            return Gram(np.empty((0, 0)), 0.0)
        if block.key is None:
            vectors = self.read(parts, np.arange(block.places.start, block.places.stop)).reshape(count, -1)
            return Gram(vectors @ vectors.T, 0.0)

        stored = checkpoints.load(self.objects, block.key)
        vectors = self.read(parts, stored["reached"])
        first = np.searchsorted(stored["reached"], block.places.start)
        own = vectors[:, :, first : first + len(block.places)].reshape(count, -1)
        shape = own.shape[1], vectors[0].size
        product = sparse.csr_array((stored["data"], stored["indices"], stored["indptr"]), shape=shape)
        gram = np.empty((count, count))
        for start in range(0, count, READ):
            gram[:, start : start + READ] = own @ (product @ vectors.reshape(count, -1)[start : start + READ].T)
        return Gram((gram + gram.T) / 2, round_off_of(own, product))

    def _fill(self, values: np.ndarray, snapshots: range, places: np.ndarray) -> None:
        indices, steps = np.divmod(np.arange(snapshots.start, snapshots.stop), self.steps)
        for index in np.unique(indices).tolist():
            own = np.flatnonzero(indices == index)
            values[own] = self.selection.trajectory(index).read(self.field, steps[own], places).reshape(len(own), -1)
