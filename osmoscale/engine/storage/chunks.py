"""The bytes of one chunk of a store, as its Zarr metadata describes them.

They are handled here because Zarr itself neither syncs a chunk nor can tell a missing or misplaced one from a good one.

A chunk of long snapshots is a Zarr shard, so that a task can read some nodes of the mesh alone. It holds Zarr's index
of the pieces, a table of their checksums that Zarr skips, and then the pieces. The checksum of index and table is the
chunk's, and so vouches for every piece.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import ceil
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import Blosc

from osmoscale.engine.storage.integrity import CHECKSUM_BYTES, checked, checksum_as_bytes
from osmoscale.engine.storage.layout import longest_axis, runs
from osmoscale.engine.storage.objects import Objects
from osmoscale.errors import DamageError, InputError

DTYPES = {"double": "<f8", "single": "<f4"}
BLOSC: dict[str, Any] = {"cname": "zstd", "clevel": 1}  # the compression of single precision
INDEX_ENTRY_BYTES = 16  # a piece's offset and length, in a shard's index
PIECES_PER_REQUEST = 256  # at most


@dataclass(frozen=True)
class ChunkFormat:
    """Writes and reads chunks of one shape and precision.

    Attributes:
        shape: That of a chunk's values, (steps, ...).
        precision: "double", or "single", which is also compressed.
        piece: For a shard, the length of its pieces along the longest axis after the first. None for a plain chunk.
    """

    shape: tuple[int, ...]
    precision: str = "double"
    piece: int | None = None

    @cached_property
    def piece_shape(self) -> tuple[int, ...]:
        """The shape of one piece. A plain chunk is its own only piece."""
        return self._shape_with_length(self.piece) if self.piece else self.shape

    @property
    def shard_shape(self) -> tuple[int, ...]:
        """The shape of all pieces together, which may exceed `shape` since the last one is padded."""
        return self._shape_with_length(self._piece_count * self.piece) if self.piece else self.shape

    def put(self, objects: Objects, key: str, values: np.ndarray, *, durable: bool = True) -> int:
        """Store `values` as the chunk `key`, and return its checksum."""
        pieces = [self._encoded(piece) for piece in self._split(values)]
        checksums = np.array([google_crc32c.value(piece) for piece in pieces], dtype="<u4")
        parts = []
        for piece, checksum in zip(pieces, checksums):
            parts += [piece.data, checksum.tobytes()]

        if not self.piece:
            objects.put(key, parts, durable=durable)
            return int(checksums[0])

        head = self._head(pieces, checksums)
        objects.put(key, [head, *parts], durable=durable)
        return self._head_checksum(head)

    def get(self, objects: Objects, key: str, checksum: int, places: np.ndarray | None = None) -> np.ndarray:
        """Return the chunk's values in double precision; with ascending `places`, only those along the longest axis.

        Raises:
            DamageError: The chunk is missing, cut or altered, or `checksum` is not its own.
        """
        if not self.piece:
            values = self._decoded(objects.get(key), checksum, objects.describe(key))
            return values if places is None else values.take(places, axis=self._axis)

        if places is None:
            places = np.arange(self.shape[self._axis])
        values = np.empty(self._shape_with_length(len(places)))

        # The piece numbers[i] holds places[starts[i] : stops[i]].
        numbers, starts = np.unique(places // self.piece, return_index=True)
        stops = [*starts[1:], len(places)]
        leading = (slice(None),) * self._axis
        for start, stop, piece in zip(starts, stops, self._read_pieces(objects, key, checksum, numbers)):
            is_whole = stop - start == self.piece
            wanted = piece if is_whole else piece.take(places[start:stop] % self.piece, axis=self._axis)
            values[*leading, start:stop] = wanted
        return values

    def _read_pieces(self, objects: Objects, key: str, checksum: int, numbers: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the values of a shard's pieces with these ascending `numbers`. Neighbours share a request."""
        name = objects.describe(key)
        head = bytes(objects.get(key, range(self._head_bytes)))
        self._check_head(head, checksum, name)

        index = np.frombuffer(head[: self._index_bytes], dtype="<u8").reshape(-1, 2)
        offsets, lengths = index.T.tolist()
        checksums = np.frombuffer(head[self._table_start :], dtype="<u4").tolist()

        for run in runs(numbers, max_length=PIECES_PER_REQUEST):
            span = range(offsets[run[0]], offsets[run[-1]] + lengths[run[-1]])
            content = np.frombuffer(objects.get(key, span), dtype=np.uint8)
            for number in run:
                start = offsets[number] - span.start
                yield self._decoded(content[start : start + lengths[number]], checksums[number], name)

    def _head(self, pieces: list[np.ndarray], checksums: np.ndarray) -> bytes:
        """Return what a shard holds before its pieces: the index, its checksum, and the table of theirs."""
        lengths = np.array([len(piece) + CHECKSUM_BYTES for piece in pieces])
        offsets = self._head_bytes + np.cumsum(lengths) - lengths
        index = np.column_stack([offsets, lengths]).astype("<u8").tobytes()
        return index + checksum_as_bytes(google_crc32c.value(index)) + checksums.tobytes()

    def _check_head(self, head: bytes, checksum: int, name: str) -> None:
        """Raise `DamageError` unless `head` is whole, and is that of the shard with this `checksum`."""
        index_checksum = checksum_as_bytes(google_crc32c.value(head[: self._index_bytes]))
        if len(head) < self._head_bytes or head[self._index_bytes : self._table_start] != index_checksum:
            raise DamageError(f"{name} is cut or altered")
        if self._head_checksum(head) != checksum:
            raise DamageError(f"{name} holds other data than was recorded")

    def _head_checksum(self, head: bytes) -> int:
        """Return a shard's checksum, which covers its index and its table.

        The index's own is left out, since the CRC of any bytes followed by their CRC is one and the same.
        """
        return google_crc32c.value(head[: self._index_bytes] + head[self._table_start :])

    def _split(self, values: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the values of each piece. The last one is filled up with NaN."""
        if not self.piece:
            yield values
            return
        cuts = range(self.piece, self.shape[self._axis], self.piece)
        for part in np.split(values, cuts, axis=self._axis):
            padding = [(0, whole - size) for whole, size in zip(self.piece_shape, part.shape)]
            yield part if part.shape == self.piece_shape else np.pad(part, padding, constant_values=np.nan)

    def _encoded(self, values: np.ndarray) -> np.ndarray:
        """Return the bytes that stand for one piece, without their checksum."""
        if self.precision == "double":
            return np.ascontiguousarray(values, dtype="<f8").reshape(-1).view(np.uint8)

        with np.errstate(over="ignore"):
            rounded = np.ascontiguousarray(values, dtype="<f4")
        if np.isinf(rounded).any():
            raise InputError("The solution is too large for single precision. Use other units, or double precision.")
        return np.frombuffer(Blosc(shuffle=Blosc.SHUFFLE, **BLOSC).encode(rounded), dtype=np.uint8)

    def _decoded(self, content: Any, checksum: int, name: str) -> np.ndarray:
        """Return the values of one stored piece in double precision, or raise `DamageError`."""
        payload, stored_checksum = checked(content, name)
        if stored_checksum != checksum:
            raise DamageError(f"{name} holds other data than was recorded")

        plain = payload if self.precision == "double" else Blosc().decode(payload)
        return np.frombuffer(plain, dtype=DTYPES[self.precision]).reshape(self.piece_shape).astype(float, copy=False)

    def _shape_with_length(self, length: int) -> tuple[int, ...]:
        """Return `shape` with another `length` along the longest axis."""
        return (*self.shape[: self._axis], length, *self.shape[self._axis + 1 :])

    @property
    def _axis(self) -> int:
        """The axis along which a shard is cut into pieces."""
        return longest_axis(self.shape)

    @property
    def _piece_count(self) -> int:
        return ceil(self.shape[self._axis] / self.piece_shape[self._axis])

    @property
    def _index_bytes(self) -> int:
        """The size of a shard's index, without its checksum."""
        return INDEX_ENTRY_BYTES * self._piece_count

    @property
    def _table_start(self) -> int:
        """Where the table of the pieces' checksums begins in a shard."""
        return self._index_bytes + CHECKSUM_BYTES

    @property
    def _head_bytes(self) -> int:
        """The size of all that a shard holds before its first piece."""
        return self._table_start + CHECKSUM_BYTES * self._piece_count
