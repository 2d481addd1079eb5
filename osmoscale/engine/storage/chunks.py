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

from osmoscale.engine.storage.checks import checked
from osmoscale.engine.storage.layout import longest_axis, runs
from osmoscale.engine.storage.objects import Objects
from osmoscale.errors import DamageError, InputError

DTYPES = {"double": "<f8", "single": "<f4"}
BLOSC: dict[str, Any] = {"cname": "zstd", "clevel": 1}


@dataclass(frozen=True)
class ChunkFormat:
    """Values of `shape` (steps, ...). A shard has pieces of `piece` places along the longest axis after the first."""

    shape: tuple[int, ...]
    precision: str = "double"
    piece: int | None = None

    @cached_property
    def piece_shape(self) -> tuple[int, ...]:
        return self._with_length(self.piece) if self.piece else self.shape

    @property
    def shard_shape(self) -> tuple[int, ...]:
        """The last piece is padded."""
        return self._with_length(self._pieces * self.piece) if self.piece else self.shape

    def put(self, objects: Objects, key: str, values: np.ndarray, *, durable: bool = True) -> int:
        """Returns the chunk's checksum."""
        pieces = [self._encoded(piece) for piece in self._split(values)]
        checksums = np.array([google_crc32c.value(piece) for piece in pieces], dtype="<u4")
        parts = [part for piece, checksum in zip(pieces, checksums) for part in (piece.data, checksum.tobytes())]
        if not self.piece:
            objects.put(key, parts, durable=durable)
            return int(checksums[0])

        lengths = np.array([len(piece) + 4 for piece in pieces])
        offsets = self._head_bytes + np.cumsum(lengths) - lengths
        index = np.column_stack([offsets, lengths]).astype("<u8").tobytes()
        head = index + google_crc32c.value(index).to_bytes(4, "little") + checksums.tobytes()
        objects.put(key, [head, *parts], durable=durable)
        return self._head_checksum(head)

    def get(self, objects: Objects, key: str, checksum: int, places: np.ndarray | None = None) -> np.ndarray:
        """The values in double precision; with ascending `places`, only those along the longest axis."""
        if not self.piece:
            values = self._decoded(objects.get(key), checksum, objects.describe(key))
            return values if places is None else values.take(places, axis=self._axis)

        if places is None:
            places = np.arange(self.shape[self._axis])
        values = np.empty(self._with_length(len(places)))
        numbers, starts = np.unique(places // self.piece, return_index=True)
        stops = [*starts[1:], len(places)]
        leading = (slice(None),) * self._axis
        for start, stop, piece in zip(starts, stops, self._read_pieces(objects, key, checksum, numbers)):
            is_whole = stop - start == self.piece
            wanted = piece if is_whole else piece.take(places[start:stop] % self.piece, axis=self._axis)
            values[*leading, start:stop] = wanted
        return values

    def _read_pieces(self, objects: Objects, key: str, checksum: int, numbers: np.ndarray) -> Iterator[np.ndarray]:
        """Neighbours share a request."""
        name = objects.describe(key)
        head = bytes(objects.get(key, range(self._head_bytes)))
        index_bytes = 16 * self._pieces
        index_checksum = google_crc32c.value(head[:index_bytes]).to_bytes(4, "little")
        if len(head) < self._head_bytes or head[index_bytes : index_bytes + 4] != index_checksum:
            raise DamageError(f"{name} is cut or altered")
        if self._head_checksum(head) != checksum:
            raise DamageError(f"{name} holds other data than was recorded")

        offsets, lengths = np.frombuffer(head[:index_bytes], dtype="<u8").reshape(-1, 2).T.tolist()
        checksums = np.frombuffer(head[index_bytes + 4 :], dtype="<u4").tolist()
        for run in runs(numbers, most=256):
            span = range(offsets[run.start], offsets[run.stop - 1] + lengths[run.stop - 1])
            content = np.frombuffer(objects.get(key, span), dtype=np.uint8)
            for number in run:
                start = offsets[number] - span.start
                yield self._decoded(content[start : start + lengths[number]], checksums[number], name)

    def _head_checksum(self, head: bytes) -> int:
        """Without the index's own, since the CRC of any bytes followed by their CRC is one and the same."""
        index_bytes = 16 * self._pieces
        return google_crc32c.value(head[:index_bytes] + head[index_bytes + 4 :])

    def _split(self, values: np.ndarray) -> Iterator[np.ndarray]:
        if not self.piece:
            yield values
            return
        for part in np.split(values, range(self.piece, self.shape[self._axis], self.piece), axis=self._axis):
            padding = [(0, whole - size) for whole, size in zip(self.piece_shape, part.shape)]
            yield part if part.shape == self.piece_shape else np.pad(part, padding, constant_values=np.nan)

    def _encoded(self, values: np.ndarray) -> np.ndarray:
        """As bytes."""
        if self.precision == "double":
            return np.ascontiguousarray(values, dtype="<f8").reshape(-1).view(np.uint8)
        with np.errstate(over="ignore"):
            rounded = np.ascontiguousarray(values, dtype="<f4")
        if np.isinf(rounded).any():
            raise InputError("The solution is too large for single precision. Use other units, or double precision.")
        return np.frombuffer(Blosc(shuffle=Blosc.SHUFFLE, **BLOSC).encode(rounded), dtype=np.uint8)

    def _decoded(self, content: Any, checksum: int, name: str) -> np.ndarray:
        content, found = checked(content, name)
        if found != checksum:
            raise DamageError(f"{name} holds other data than was recorded")
        plain = content if self.precision == "double" else Blosc().decode(content)
        return np.frombuffer(plain, dtype=DTYPES[self.precision]).reshape(self.piece_shape).astype(float, copy=False)

    @property
    def _axis(self) -> int:
        return longest_axis(self.shape)

    @property
    def _pieces(self) -> int:
        return ceil(self.shape[self._axis] / self.piece_shape[self._axis])

    @property
    def _head_bytes(self) -> int:
        return 20 * self._pieces + 4

    def _with_length(self, length: int) -> tuple[int, ...]:
        return (*self.shape[: self._axis], length, *self.shape[self._axis + 1 :])
