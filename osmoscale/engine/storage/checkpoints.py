"""Finished pieces of the reduction: small matrices with a note, and large ones that are read in blocks of columns."""

import json
import os
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import google_crc32c
import numpy as np

from osmoscale.engine.storage.checks import get_checked, put_checked
from osmoscale.engine.storage.objects import Objects, Patience
from osmoscale.errors import DamageError

VERSION = 3  # part of every checkpoint's name, so checkpoints of another version are never read
WIDTH = 1024  # columns of a block, which then stays in the processor's cache
REQUEST_BYTES = 2**23


def put_noted(objects: Objects, key: str, matrix: np.ndarray, *, durable: bool = True, **note: Any) -> None:
    """One object: the matrix, then the note as JSON, then the note's length."""
    text = json.dumps({**note, "key": key, "shape": matrix.shape, "dtype": matrix.dtype.str}).encode()
    ending = np.frombuffer(text + len(text).to_bytes(4, "little"), dtype=np.uint8)
    put_checked(objects, key, np.ascontiguousarray(matrix), ending, durable=durable)


def get_noted(objects: Objects, key: str) -> tuple[np.ndarray, dict[str, Any]]:
    content, _ = get_checked(objects, key)
    start = len(content) - 4 - int.from_bytes(content[-4:].tobytes(), "little")
    note = json.loads(content[start:-4].tobytes())
    if note["key"] != key:
        raise DamageError(f"{objects.describe(key)} holds another checkpoint")
    return content[:start].view(note["dtype"]).reshape(note["shape"]), note


@dataclass(frozen=True, eq=False)
class WideMatrix:
    """A stored matrix of `rows` and `columns`: contiguous blocks of `WIDTH` columns, each with its checksum."""

    objects: Objects
    key: str
    rows: int
    columns: int
    checksums: list[int]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.objects, self.key, self.rows, self.columns, self.checksums)

    @classmethod
    def put(cls, objects: Objects, key: str, rows: int, columns: int, blocks: Iterable[np.ndarray]) -> Self:
        checksums = []

        def parts() -> Iterator[Any]:
            for block in blocks:
                block = np.ascontiguousarray(block, dtype="<f8")
                checksums.append(google_crc32c.value(block))
                yield block.reshape(-1).view(np.uint8).data

        objects.put(key, parts())
        return cls(objects, key, rows, columns, checksums)

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The read-only blocks, each with its columns."""
        patience, width = Patience(self.objects), WIDTH * max(1, REQUEST_BYTES // (8 * WIDTH * max(1, self.rows)))
        for first in range(0, self.columns, width):
            yield from patience(self._read, first, min(first + width, self.columns))

    def read(self, rows: slice = slice(None)) -> np.ndarray:
        matrix = np.empty((len(range(self.rows)[rows]), self.columns))
        for columns, block in self.blocks():
            matrix[:, columns] = block[rows]
        return matrix

    def _read(self, start: int, stop: int) -> list[tuple[slice, np.ndarray]]:
        span = range(8 * self.rows * start, 8 * self.rows * stop)
        copied = span in self._copy.spans
        content = self._copy.get(span) if copied else self.objects.get(self.key, span) if span else b""
        if len(content) != len(span):
            raise DamageError(f"{self.objects.describe(self.key)} is cut")
        values, blocks = np.frombuffer(content, dtype="<f8"), []
        for first in range(start, stop, WIDTH):
            last = min(first + WIDTH, stop)
            block = values[self.rows * (first - start) : self.rows * (last - start)].reshape(self.rows, last - first)
            if self.rows and google_crc32c.value(block) != self.checksums[first // WIDTH]:
                raise DamageError(f"{self.objects.describe(self.key)} is altered")
            blocks.append((slice(first, last), block))
        if self.objects.is_remote and not copied:
            self._copy.offer(span, content)
        return blocks

    @cached_property
    def _copy(self) -> "_LocalCopy":
        return _LocalCopy()


class _LocalCopy:
    """The parts of a remote object that were read twice, in a nameless file of this process."""

    def __init__(self) -> None:
        self.spans: set[range] = set()
        self._read_once: set[range] = set()

    def offer(self, span: range, content: Any) -> None:
        if span in self._read_once and os.pwrite(self._file.fileno(), content, span.start) == len(span):
            self.spans.add(span)
        self._read_once.add(span)

    def get(self, span: range) -> bytes:
        return os.pread(self._file.fileno(), len(span), span.start)

    @cached_property
    def _file(self) -> Any:
        file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file
