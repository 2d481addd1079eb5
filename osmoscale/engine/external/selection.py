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

MIN_READ_BYTES = 2**20  # short trajectories are grouped into reads of about this size
MAX_READ_BYTES = 2**26  # beyond which a read does not grow to take in whole chunks
PIECES_PER_READ = 64  # at most


@dataclass(eq=False)
class Arrays(Layout):
    """The layout of external arrays (trajectory, time, ...), one for each field.

    A *block* is one slab of `group` trajectories, which are read at once. The last block of each field is kept.
    """

    arrays: dict[str, Array]
    steady: bool
    parameter_names: list[str]  # empty if they have none
    group: int = 1
    _blocks: dict[str, tuple[Index, np.ndarray]] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.fields = {name: [["", size] for size in array.shape[1:]] for name, array in self.arrays.items()}
        self.slab = slab_within(SLAB_BYTES, self.steps, self.step_bytes)
        if not self.steady:  # a chunk is decompressed whole, so it is best read whole
            chunk_steps = self.chunk_length(axis=1)
            in_whole_chunks = max(chunk_steps, self.slab // chunk_steps * chunk_steps)
            max_steps = max(self.slab, MAX_READ_BYTES // self.step_bytes)
            self.slab = min(self.steps, in_whole_chunks, max_steps)

    @property
    def leading_axes(self) -> int:
        """The number of axes before those of a snapshot: the trajectory, and time unless it is steady."""
        return 1 if self.steady else 2

    def chunk_length(self, axis: int) -> int:
        """Return the greatest length that the chunks of any array have along `axis`."""
        return max(array.chunks[axis] if array.chunks else 1 for array in self.arrays.values())

    def block_index(self, row: int, slab: int) -> Index:
        """Return the slices of the block that holds this slab of the trajectory `row`."""
        first_row = row - row % self.group
        rows = slice(first_row, first_row + self.group)
        steps = slice(slab * self.slab, (slab + 1) * self.slab)
        return (rows,) if self.steady else (rows, steps)

    def has_pieces(self, field: str) -> bool:
        """Tell whether the field's snapshots are long, and so are read in parts."""
        return piece_length(self.shape(field)) is not None

    def read_slab(
        self, field: str, entry: Entry, index: int, retry: ReadRetry | None, places: np.ndarray | None = None
    ) -> np.ndarray:
        """Return a slab (steps, ...), or raise `InputError` if it cannot be read or is not finite."""
        row, _ = entry
        block_index = self.block_index(row, index)
        if places is None:
            block = self._read_block(field, block_index)
        else:
            block = self._read_places(field, block_index, places)

        values = block[row % self.group]
        if self.steady:
            values = values[None]
        if not np.isfinite(values).all():
            step = index * self.slab + np.argwhere(~np.isfinite(values))[0, 0]
            raise InputError(
                f"{field!r} is missing or not finite in trajectory {row}, step {step}. Leave out that trajectory, "
                "or the places that are masked."
            )
        return values

    def _read_block(self, name: str, index: Index) -> np.ndarray:
        """Return a whole block. A group's is read only if it is not the one that is kept."""
        kept_index = self._blocks[name][0] if name in self._blocks else None
        if self.group == 1 or kept_index != index:
            self._blocks.pop(name, None)  # so that two are never held at once
            self._blocks[name] = (index, self._read(name, index))
        return self._blocks[name][1]

    def _read_places(self, name: str, index: Index, places: np.ndarray) -> np.ndarray:
        """Return a block at the ascending `places` along its longest axis.

        It is read by slices, which all kinds of arrays take. They follow the array's own chunks, which are read whole.
        """
        array = self.arrays[name]
        shape = self.shape(name)
        axis = longest_axis(shape) - 1 + self.leading_axes
        before_axis = index + (slice(None),) * (axis - len(index))

        chunk_places = array.chunks[axis] if array.chunks else 1
        min_piece = piece_length((1, *shape[1:])) or 1
        piece = chunk_places * ceil(min_piece / chunk_places)

        parts = []
        for run in runs(np.unique(places // piece), max_length=PIECES_PER_READ):
            start, stop = np.searchsorted(places, [run.start * piece, run.stop * piece])
            inside = places[start:stop]
            part = self._read(name, (*before_axis, slice(int(inside[0]), int(inside[-1]) + 1)))
            is_all_wanted = len(inside) == part.shape[axis]
            parts.append(part if is_all_wanted else part.take(inside - inside[0], axis=axis))
        return np.concatenate(parts, axis=axis)

    def _read(self, name: str, index: Index) -> np.ndarray:
        """Return a part of an array, and turn a failure of its library into an `InputError`."""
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
    """All trajectories of external arrays."""

    store: Arrays

    @property
    def digests(self) -> list[str]:
        """Random digests, new at each use, so that no checkpoint matches them."""
        return [uuid.uuid4().hex for _ in self.entries]

    @contextmanager
    def for_workers(self, objects: Objects) -> Iterator[Selection]:
        """Give a selection that the workers can read. What only the driver can is copied to `objects` meanwhile."""
        layout = Arrays(dict(self.store.arrays), self.store.steady, self.store.parameter_names, self._group())
        prefix = f"checkpoints/{self.name}/copy"
        try:
            for name, array in layout.arrays.items():
                if array.chunks is None:
                    copy = _Copy(objects, f"{prefix}/{uuid.uuid4().hex}", layout.leading_axes)
                    first_rows = range(0, len(self.entries), layout.group)
                    for row, slab in product(first_rows, range(layout.slabs(name))):
                        index = layout.block_index(row, slab)
                        copy.put(index, array.read(index))
                    layout.arrays[name] = array._replace(data=copy)
            yield replace(self, store=layout)
        finally:
            prune(objects, prefix, keep=())

    def _group(self) -> int:
        """Return how many trajectories to read at once: several if they are short, in whole chunks if those fit."""
        layout = self.store
        is_short = layout.slab == layout.steps and not any(layout.has_pieces(name) for name in layout.arrays)
        if not is_short:
            return 1

        row_bytes = layout.steps * layout.step_bytes
        chunk_rows = layout.chunk_length(axis=0)
        chunks_per_read = max(1, MIN_READ_BYTES // (chunk_rows * row_bytes))
        max_rows = MAX_READ_BYTES // row_bytes
        return max(1, min(chunk_rows * chunks_per_read, max_rows))


@dataclass(frozen=True)
class _Copy:
    """A copy of an array in the session's store, with a chunk for each block.

    It is cut along its `leading_axes`: the trajectory, and time unless it is steady.
    """

    objects: Objects
    prefix: str
    leading_axes: int
    _chunks: dict[str, tuple[tuple[int, ...], int]] = field(default_factory=dict)  # each one's shape and checksum

    def put(self, index: Index, values: np.ndarray) -> None:
        """Store `values` as the block at `index`."""
        key = self._key(index)
        chunk = self._format(values.shape)
        checksum = chunk.put(self.objects, key, values.reshape(chunk.shape), durable=False)
        self._chunks[key] = (values.shape, checksum)

    def __getitem__(self, index: Index) -> np.ndarray:
        """Return a block; or, if `index` ends with a slice along the longest axis, that part of it."""
        key = self._key(index)
        shape, checksum = self._chunks[key]
        places = np.arange(index[-1].start, index[-1].stop) if len(index) > self.leading_axes else None

        retry = ReadRetry(self.objects)
        values = retry(self._format(shape).get, self.objects, key, checksum, places)
        return values.reshape(*shape[: self.leading_axes], *values.shape[1:])

    def _key(self, index: Index) -> str:
        """Return the key of a block, which is named for where it starts along the leading axes."""
        starts = [str(part.start) for part in index[: self.leading_axes]]
        return "-".join([self.prefix, *starts])

    def _format(self, shape: tuple[int, ...]) -> ChunkFormat:
        """Return the format for a block of that `shape`, whose leading axes are stored as one axis of snapshots."""
        chunk_shape = (prod(shape[: self.leading_axes]), *shape[self.leading_axes :])
        return ChunkFormat(chunk_shape, piece=piece_length(chunk_shape))
