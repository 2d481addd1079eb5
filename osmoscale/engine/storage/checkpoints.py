"""Finished pieces of work: dicts of JSON values and arrays, each stored as one object that vouches for itself.

A key that ends in .json holds text that a person can read, and no arrays. Any other holds the arrays' bytes, the
rest as JSON, that text's length, and a checksum.
"""

import json
from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np

from osmoscale.engine.storage import objects as stored
from osmoscale.engine.storage.checks import digest, get_checked, get_sealed, put_checked, put_sealed
from osmoscale.engine.storage.objects import Objects, ReadRetry, prune
from osmoscale.errors import DamageError

__all__ = ["VERSION", "Objects", "digest", "find", "load", "prune", "save"]

VERSION = 4  # part of the reduction's checkpoints' names, so those of another version are never read
ALIGNMENT = 16  # bytes


def save(objects: Objects, key: str, content: Mapping[str, Any], *, durable: bool = True) -> None:
    """What is not `durable` may be lost if the machine fails."""
    if key.endswith(".json"):
        put_sealed(objects, key, dict(content))
        return
    arrays = {name: np.asarray(value, order="C") for name, value in content.items() if isinstance(value, np.ndarray)}
    note = {
        "key": key,
        "arrays": {name: [array.dtype.str, array.shape] for name, array in arrays.items()},
        "values": {name: value for name, value in content.items() if name not in arrays},
    }
    parts = []
    for array in arrays.values():
        parts += [array.reshape(-1).view(np.uint8), np.zeros(-array.nbytes % ALIGNMENT, dtype=np.uint8)]
    text = json.dumps(note).encode()
    ending = np.frombuffer(text + len(text).to_bytes(4, "little"), dtype=np.uint8)
    put_checked(objects, key, *parts, ending, durable=durable)


def load(objects: Objects, key: str, retry: ReadRetry | None = None) -> dict[str, Any]:
    """One that should be there, or `DamageError`. Its arrays are read-only."""
    return (retry or ReadRetry(objects))(_read, objects, key)


def find(objects: Objects, key: str) -> dict[str, Any]:
    """One that may not be there; empty if it is not, or is damaged."""
    return stored.find(objects, key, _read)


def _read(objects: Objects, key: str) -> dict[str, Any]:
    if key.endswith(".json"):
        return get_sealed(objects, key)
    content, _ = get_checked(objects, key)
    text_bytes = int.from_bytes(content[-4:].tobytes(), "little")
    note = json.loads(content[-4 - text_bytes : -4].tobytes())
    if note["key"] != key or "arrays" not in note:
        raise DamageError(f"{objects.describe(key)} holds another checkpoint")
    arrays, start = {}, 0
    for name, (dtype, shape) in note["arrays"].items():
        arrays[name] = np.frombuffer(content, dtype, prod(shape), start).reshape(shape)
        start += arrays[name].nbytes + -arrays[name].nbytes % ALIGNMENT
    return note["values"] | arrays
