"""Arrays as trajectories. Nothing vouches for them, so no checkpoint of theirs is ever used again."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import product
from math import ceil, prod

import numpy as np

from osmoscale.engine.external.arrays import Array, Index
from osmoscale.engine.storage.chunks import ChunkFormat
from osmoscale.engine.storage.layout import Entry, Layout, longest_axis, piece_length, runs, slab_within
from osmoscale.engine.storage.objects import Objects, ReadRetry, prune
from osmoscale.engine.storage.store import SLAB_BYTES
from osmoscale.engine.storage.trajectory import Selection
from osmoscale.errors import InputError, OsmoscaleError

LEAST_BYTES, MOST_BYTES = 2**20, 2**26  # of one read


@dataclass(eq=False)
class Arrays(Layout):
    """`group` trajectories are read at once, and the last such block of each field is kept."""

    arrays: dict[str, Array]
    steady: bool
    parameter_names: list[str]  # empty if they have none
    group: int = 1
    _blocks: dict[str, tuple[Index, np.ndarray]] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.fields = {name: [["", size] for size in array.shape[1:]] for name, array in self.arrays.items()}
        self.slab = slab_within(SLAB_BYTES, self.steps, self.step_bytes)
        if not self.steady:  # a chunk is decompressed whole, so it is best read whole
            chunk = max(array.chunks[1] if array.chunks else 1 for array in self.arrays.values())
            aligned = max(chunk, self.slab // chunk * chunk)
            self.slab = min(self.steps, aligned, max(self.slab, MOST_BYTES // self.step_bytes))

    def index(self, row: int, slab: int) -> Index:
        first = row - row % self.group
        return (slice(first, first + self.group), slice(slab * self.slab, (slab + 1) * self.slab))[: 2 - self.steady]

    def has_pieces(self, field: str) -> bool:
        return piece_length(self.shape(field)) is not None

    def read_slab(
        self, field: str, entry: Entry, index: int, retry: ReadRetry | None, places: np.ndarray | None = None
    ) -> np.ndarray:
        row = entry[0]
        wanted = self.index(row, index)
        if places is not None:
            block = self._read_places(field, wanted, places)
        else:
            if self.group == 1 or self._blocks.get(field, [None])[0] != wanted:
                self._blocks.pop(field, None)
                self._blocks[field] = wanted, self._read(field, wanted)
            block = self._blocks[field][1]
        values = block[row % self.group]
        values = values[None] if self.steady else values
        if not np.isfinite(values).all():
            step = index * self.slab + np.argwhere(~np.isfinite(values))[0, 0]
            raise InputError(
                f"{field!r} is missing or not finite in trajectory {row}, step {step}. Leave out that trajectory, "
                "or the places that are masked."
            )
        return values

    def _read_places(self, name: str, index: Index, places: np.ndarray) -> np.ndarray:
        """By slices, which all kinds of arrays take. They follow the array's own chunks, which are read whole."""
        array = self.arrays[name]
        axis = longest_axis(self.shape(name)) + 1 - self.steady
        piece = piece_length((1, *self.shape(name)[1:])) or 1
        chunk = array.chunks[axis] if array.chunks else 1
        piece = chunk * ceil(piece / chunk)
        leading = index + (slice(None),) * (axis - len(index))

        parts = []
        for run in runs(np.unique(places // piece), most=64):
            inside = places[slice(*np.searchsorted(places, [run.start * piece, run.stop * piece]))]
            part = self._read(name, (*leading, slice(int(inside[0]), int(inside[-1]) + 1)))
            parts.append(part if len(inside) == part.shape[axis] else part.take(inside - inside[0], axis=axis))
        return np.concatenate(parts, axis=axis)

    def _read(self, name: str, index: Index) -> np.ndarray:
        try:
            return self.arrays[name].read(index)
        except OsmoscaleError:
            raise
        except Exception as error:  # others' readers may raise anything
            raise InputError(
                f"Cannot read {name!r} from trajectory {index[0].start} on ({type(error).__name__}: {error}). "
                "Its files must be whole, and at the same path on every worker."
            ) from None


@dataclass(frozen=True, eq=False)
class ArraySelection(Selection):
    store: Arrays

    @property
    def digests(self) -> list[str]:
        return [uuid.uuid4().hex for _ in self.entries]

    @contextmanager
    def for_workers(self, objects: Objects) -> Iterator[Selection]:
        """What only the driver has is copied to the store meanwhile."""
        layout, prefix = self.store, f"checkpoints/{self.name}/copy"
        row_bytes = layout.steps * layout.step_bytes
        chunk = max(array.chunks[0] if array.chunks else 1 for array in layout.arrays.values())
        group = min(chunk * max(1, LEAST_BYTES // (chunk * row_bytes)), MOST_BYTES // row_bytes)
        is_short = layout.slab == layout.steps and not any(map(layout.has_pieces, layout.arrays))
        layout = Arrays(dict(layout.arrays), layout.steady, layout.parameter_names, max(1, group) if is_short else 1)
        try:
            for name, array in layout.arrays.items():
                if array.chunks is None:
                    copy = _Copy(objects, f"{prefix}/{uuid.uuid4().hex}", leading=2 - layout.steady)
                    for row, slab in product(range(0, len(self.entries), layout.group), range(layout.slabs(name))):
                        index = layout.index(row, slab)
                        copy.put(index, array.read(index))
                    layout.arrays[name] = array._replace(data=copy)
            yield replace(self, store=layout)
        finally:
            prune(objects, prefix, ())


@dataclass(frozen=True)
class _Copy:
    """An array in the store, in chunks along its `leading` axes: the trajectory, and time unless it is steady."""

    objects: Objects
    prefix: str
    leading: int
    _chunks: dict[str, tuple[tuple[int, ...], int]] = field(default_factory=dict)  # each one's shape and checksum

    def put(self, index: Index, values: np.ndarray) -> None:
        key, chunk = self._key(index), self._format(values.shape)
        self._chunks[key] = values.shape, chunk.put(self.objects, key, values.reshape(chunk.shape), durable=False)

    def __getitem__(self, index: Index) -> np.ndarray:
        """A chunk; or, with a last slice along the longest axis, a part of it."""
        key = self._key(index)
        shape, checksum = self._chunks[key]
        places = np.arange(index[-1].start, index[-1].stop) if len(index) > self.leading else None
        values = ReadRetry(self.objects)(self._format(shape).get, self.objects, key, checksum, places)
        return values.reshape(*shape[: self.leading], *values.shape[1:])

    def _key(self, index: Index) -> str:
        return "-".join([self.prefix, *(str(part.start) for part in index[: self.leading])])

    def _format(self, shape: tuple[int, ...]) -> ChunkFormat:
        snapshots = (prod(shape[: self.leading]), *shape[self.leading :])
        return ChunkFormat(snapshots, piece=piece_length(snapshots))
