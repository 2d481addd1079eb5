"""Finished pieces of work on disk: a matrix with a JSON note that is written last and vouches for it."""

import hashlib
import json
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np

from osmoscale.host.files import read_json, replacing, write_json

VERSION = 1  # part of every checkpoint's name, so checkpoints of another version are never read
BLOCK_BYTES = 2**24


def digest(*parts: Any) -> str:
    """A short name for JSON values and arrays."""
    hasher = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            hasher.update(f"{part.dtype}{part.shape}".encode() + part.tobytes())
        else:
            hasher.update(json.dumps(part, sort_keys=True).encode())
    return hasher.hexdigest()[:24]


def write_sealed(path: Path, content: dict[str, Any]) -> None:
    write_json(path, {**content, "seal": digest(content)})


def read_sealed(path: Path) -> dict[str, Any]:
    """What `write_sealed` wrote; empty if the file is missing or was changed since."""
    content = read_json(path)
    return content if content.pop("seal", None) == digest(content) else {}


def save(path: Path, blocks: Iterable[np.ndarray], **note: Any) -> None:
    """Write the rows of float64 `blocks` (rows, width)."""
    checksum = 0
    with replacing(path.with_suffix(".f64")) as file:
        for block in map(np.ascontiguousarray, blocks):
            file.write(block.data)
            checksum = google_crc32c.extend(checksum, block)
    write_sealed(path.with_suffix(".json"), {**note, "checksum": checksum})


def intact(path: Path) -> dict[str, Any]:
    """The note of a checkpoint whose matrix is whole; otherwise empty."""
    content, checksum = note(path), 0
    if not content or not path.with_suffix(".f64").exists():
        return {}
    with path.with_suffix(".f64").open("rb") as file:
        while block := file.read(BLOCK_BYTES):
            checksum = google_crc32c.extend(checksum, block)
    return content if checksum == content["checksum"] else {}


def note(path: Path) -> dict[str, Any]:
    return read_sealed(path.with_suffix(".json"))


def mapped(path: Path, width: int) -> np.ndarray:
    """The matrix, read as it is touched and released with the last reference."""
    file = path.with_suffix(".f64")
    if file.stat().st_size == 0:
        return np.empty((0, width))
    return np.asarray(np.memmap(file, dtype=float, mode="r")).reshape(-1, width)


def row_blocks(path: Path, width: int) -> Iterator[np.ndarray]:
    """The matrix, a few rows at a time."""
    with path.with_suffix(".f64").open("rb") as file:
        while (block := np.fromfile(file, count=max(1, BLOCK_BYTES // (8 * width)) * width)).size:
            yield block.reshape(-1, width)


def prune(folder: Path, keep: Collection[str]) -> None:
    for path in folder.iterdir():
        if path.stem not in keep:
            path.unlink(missing_ok=True)
