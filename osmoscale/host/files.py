"""Writing files so that a kill or a full disk leaves the old version or the new one, never a part."""

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from osmoscale.errors import InputError

LAG = 75  # seconds until another node sees a new file: NFS clients cache for up to 60, unless mounted otherwise


@contextmanager
def replacing(path: Path, *, sync: bool = True) -> Iterator[BinaryIO]:
    """Open a binary file that takes the place of `path` when the block ends without an error.

    With `sync`, its content is on the disk before it does, and so outlasts a failure of the machine.
    """
    if path.exists() and not path.is_file():  # a device or a pipe must not be replaced
        with path.open("wb") as file:
            yield file
        return

    if path.is_symlink():
        path = path.resolve()  # the link stays, and its target is replaced
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            if sync:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: Path, content: Any, *, sync: bool = True) -> None:
    """Replace the file at `path` by `content` as indented JSON, which may hold neither NaN nor infinity."""
    with replacing(path, sync=sync) as file:
        file.write(json.dumps(content, indent=1, allow_nan=False).encode() + b"\n")


def read_json(path: Path) -> dict[str, Any]:
    """Return the dict in a JSON file. It is empty if the file is missing or damaged."""
    try:
        content = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def as_path(value: Any, name: str) -> Path:
    """Return a user's argument as a path, or raise an `InputError` that calls it `name`."""
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be a path, as text or a Path; not {type(value).__name__}.")
    return Path(value)
