"""Finished pieces of work: dicts of JSON values and arrays, each stored as one object that vouches for itself.

A key that ends in .json holds text that a person can read, and no arrays. Any other holds, in this order, the arrays'
bytes; a footer of JSON, with the arrays' types and shapes and the other values; the footer's length; and a checksum.
"""

import json
from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np

from osmoscale.engine.storage import objects as stored
from osmoscale.engine.storage.integrity import digest, get_checked, get_sealed, put_checked, put_sealed
from osmoscale.engine.storage.objects import Objects, ReadRetry, prune
from osmoscale.errors import DamageError

__all__ = ["VERSION", "Objects", "digest", "find", "load", "prune", "save"]

VERSION = 4  # part of the reduction's checkpoints' names, so those of another version are never read
ALIGNMENT = 16  # each array starts at a multiple of so many bytes
LENGTH_BYTES = 4  # of the number that gives the footer's length


def save(objects: Objects, key: str, content: Mapping[str, Any], *, durable: bool = True) -> None:
    """Store `content` as the checkpoint `key`. What is not `durable` may be lost if the machine fails."""
    if key.endswith(".json"):
        put_sealed(objects, key, dict(content))
        return

    arrays = {name: np.asarray(value, order="C") for name, value in content.items() if isinstance(value, np.ndarray)}
    footer = {
        "key": key,
        "arrays": {name: [array.dtype.str, array.shape] for name, array in arrays.items()},
        "values": {name: value for name, value in content.items() if name not in arrays},
    }

    parts = []
    for array in arrays.values():
        parts.append(array.reshape(-1).view(np.uint8))
        parts.append(np.zeros(_padding_after(array), dtype=np.uint8))
    text = json.dumps(footer).encode()
    parts.append(np.frombuffer(text + len(text).to_bytes(LENGTH_BYTES, "little"), dtype=np.uint8))
    put_checked(objects, key, *parts, durable=durable)


def load(objects: Objects, key: str, retry: ReadRetry | None = None) -> dict[str, Any]:
    """Return a checkpoint that should be there, or raise `DamageError`. Its arrays are read-only."""
    retry = retry or ReadRetry(objects)
    return retry(_read, objects, key)


def find(objects: Objects, key: str) -> dict[str, Any]:
    """Return a checkpoint that may not be there. The dict is empty if it is missing or damaged."""
    return stored.find(objects, key, _read)


def _read(objects: Objects, key: str) -> dict[str, Any]:
    """Read and decode a checkpoint, in one attempt. Its arrays are views of the bytes that were read."""
    if key.endswith(".json"):
        return get_sealed(objects, key)

    content, _ = get_checked(objects, key)
    footer_bytes = int.from_bytes(content[-LENGTH_BYTES:].tobytes(), "little")
    footer = json.loads(content[-LENGTH_BYTES - footer_bytes : -LENGTH_BYTES].tobytes())
    if footer["key"] != key or "arrays" not in footer:
        raise DamageError(f"{objects.describe(key)} holds another checkpoint")

    arrays = {}
    offset = 0
    for name, (dtype, shape) in footer["arrays"].items():
        array = np.frombuffer(content, dtype, prod(shape), offset).reshape(shape)
        arrays[name] = array
        offset += array.nbytes + _padding_after(array)
    return footer["values"] | arrays


def _padding_after(array: np.ndarray) -> int:
    """Return the number of bytes that must follow `array` for the next one to be aligned."""
    return -array.nbytes % ALIGNMENT
