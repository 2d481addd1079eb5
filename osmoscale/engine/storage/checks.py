"""Objects that vouch for themselves, and digests that name what went into a result."""

import hashlib
import json
from typing import Any

import google_crc32c
import numpy as np

from osmoscale.engine.storage.objects import Objects, get_json, put_json
from osmoscale.errors import DamageError


def digest(*parts: Any) -> str:
    """A short name for JSON values and arrays."""
    hasher = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            hasher.update(f"{part.dtype}{part.shape}".encode() + part.tobytes())
        else:
            hasher.update(json.dumps(part, sort_keys=True).encode())
    return hasher.hexdigest()[:24]


def put_sealed(objects: Objects, key: str, content: dict[str, Any]) -> None:
    """JSON with a digest of itself."""
    put_json(objects, key, {**content, "seal": digest(content)})


def get_sealed(objects: Objects, key: str) -> dict[str, Any]:
    content = get_json(objects, key)
    if content.pop("seal", None) != digest(content):
        raise DamageError(f"{objects.describe(key)} is cut or altered")
    return content


def put_checked(objects: Objects, key: str, *parts: np.ndarray, durable: bool = True) -> int:
    """Contiguous arrays and then their CRC-32C, as Zarr's codec has it. Returns that checksum."""
    checksum = 0
    for part in parts:
        checksum = google_crc32c.extend(checksum, part)
    buffers = [part.reshape(-1).view(np.uint8).data for part in parts]
    objects.put(key, [*buffers, checksum.to_bytes(4, "little")], durable=durable)
    return checksum


def get_checked(objects: Objects, key: str) -> tuple[np.ndarray, int]:
    return checked(objects.get(key), objects.describe(key))


def checked(content: Any, name: str) -> tuple[np.ndarray, int]:
    """The bytes before their checksum, read-only, and the checksum."""
    content = np.frombuffer(content, dtype=np.uint8)
    checksum = google_crc32c.value(content[:-4])
    if len(content) <= 4 or checksum.to_bytes(4, "little") != content[-4:].tobytes():
        raise DamageError(f"{name} is cut or altered")
    return content[:-4], checksum
