"""Objects that vouch for themselves, and digests that name what went into a result."""

import hashlib
import json
from typing import Any

import google_crc32c
import numpy as np

from osmoscale.engine.storage.objects import Objects, get_json, put_json
from osmoscale.errors import DamageError

CHECKSUM_BYTES = 4  # of a CRC-32C


def digest(*parts: Any) -> str:
    """Return a hash of JSON values and arrays, in 24 hexadecimal digits. The order of a dict's keys does not count."""
    hasher = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            hasher.update(f"{part.dtype}{part.shape}".encode() + part.tobytes())
        else:
            hasher.update(json.dumps(part, sort_keys=True).encode())
    return hasher.hexdigest()[:24]


def put_sealed(objects: Objects, key: str, content: dict[str, Any]) -> None:
    """Store `content` as JSON with a seal, which is its own digest."""
    put_json(objects, key, {**content, "seal": digest(content)})


def get_sealed(objects: Objects, key: str) -> dict[str, Any]:
    """Return the content that `put_sealed` stored, or raise `DamageError` if it does not match its seal."""
    content = get_json(objects, key)
    seal = content.pop("seal", None)
    if seal != digest(content):
        raise DamageError(f"{objects.describe(key)} is cut or altered")
    return content


def put_checked(objects: Objects, key: str, *parts: np.ndarray, durable: bool = True) -> int:
    """Store contiguous arrays and then their CRC-32C, as Zarr's codec does, and return that checksum."""
    checksum = 0
    for part in parts:
        checksum = google_crc32c.extend(checksum, part)
    buffers = [part.reshape(-1).view(np.uint8).data for part in parts]
    objects.put(key, [*buffers, checksum_as_bytes(checksum)], durable=durable)
    return checksum


def get_checked(objects: Objects, key: str) -> tuple[np.ndarray, int]:
    """Return the bytes that `put_checked` stored, and their checksum; or raise `DamageError`."""
    return checked(objects.get(key), objects.describe(key))


def checked(content: Any, name: str) -> tuple[np.ndarray, int]:
    """Split a buffer that was read into a read-only view of its bytes, and the checksum that follows them.

    Raises:
        DamageError: They do not match. The message calls the buffer `name`.
    """
    content = np.frombuffer(content, dtype=np.uint8)
    payload = content[:-CHECKSUM_BYTES]
    checksum = google_crc32c.value(payload)
    if not len(payload) or checksum_as_bytes(checksum) != content[-CHECKSUM_BYTES:].tobytes():
        raise DamageError(f"{name} is cut or altered")
    return payload, checksum


def checksum_as_bytes(checksum: int) -> bytes:
    """Return a checksum as it is stored."""
    return checksum.to_bytes(CHECKSUM_BYTES, "little")
