"""Objects as files in a folder, which may be on a network file system.

A client of such a system remembers for up to a minute that a name was missing, and what a folder held.
"""

import errno
import os
import shutil
import uuid
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import psutil

from osmoscale.engine.storage.objects import MissingError, Objects, ReadRetry
from osmoscale.errors import DamageError
from osmoscale.host.files import LAG, replacing

# The file systems that no other node writes to, and that so have no lag.
LOCAL_TYPES = {"apfs", "btrfs", "ext2", "ext3", "ext4", "f2fs", "hfs", "overlay", "ramfs", "tmpfs", "xfs", "zfs"}
MISSING_ERRNOS = (errno.ENOENT, errno.ENOTDIR, errno.ESTALE)


@dataclass(frozen=True)
class Folder(Objects):
    """The objects in the folder `path`. A key is a file's path below it."""

    path: Path

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.path,)  # without the lag, which differs from node to node

    @property
    def url(self) -> str:
        return str(self.path)

    @cached_property
    def lag(self) -> float:
        """Zero on a local disk; on any other, the time for which a client may trust its cache."""
        place = self._nearest_existing().resolve()
        mounts = [mount for mount in psutil.disk_partitions(all=True) if place.is_relative_to(mount.mountpoint)]
        mounts.sort(key=lambda mount: len(mount.mountpoint))  # the innermost last
        return 0.0 if mounts and mounts[-1].fstype in LOCAL_TYPES else LAG

    def put(self, key: str, parts: Iterable[Any], *, durable: bool = True) -> None:
        """Write a temporary file, sync it if it must be `durable`, and rename it."""
        with replacing(self.path / key, sync=durable) as file:
            for part in parts:
                file.write(part)

    def create(self, key: str, content: bytes) -> bool:
        """Create the file exclusively, and remove it again if it cannot be filled."""
        path = self.path / key
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            file = path.open("xb")  # the server decides this, whatever the client remembers
        except OSError as error:
            if isinstance(error, FileExistsError) or path.name in self._names(path.parent):
                return False
            raise

        try:
            with file:
                file.write(content)
        except OSError:
            path.unlink(missing_ok=True)
            raise
        return True

    def get(self, key: str, span: range | None = None) -> bytes:
        try:
            with (self.path / key).open("rb") as file:
                if span is None:
                    return file.read()
                file.seek(span.start)
                return file.read(len(span))
        except OSError as error:
            if error.errno not in MISSING_ERRNOS:
                raise
            raise MissingError(f"{self.describe(key)} is missing") from None

    def list(self, prefix: str = "") -> set[str]:
        """Return the names in the subfolder `prefix`, without those of unfinished files.

        The path is followed from the top down, since asking for a folder that is not there yet would be remembered.
        """
        folder = self.path
        self._wait_until_visible(folder)
        for name in Path(prefix).parts:
            if name not in self._names(folder, wanted=name):
                return set()
            folder /= name
            self._wait_until_visible(folder)
        return {name for name in self._names(folder) if not name.endswith(".partial")}

    def delete(self, keys: Collection[str]) -> None:
        for key in keys:
            (self.path / key).unlink(missing_ok=True)

    def free_bytes(self) -> int:
        """Return the free space on the folder's disk, also before the folder is made."""
        return shutil.disk_usage(self._nearest_existing()).free

    def remove_unfinished(self) -> None:
        """Delete the temporary files in the folder itself, in its snapshot stores and among its checkpoints."""
        for pattern in (".*.partial", "*.zarr/**/.*.partial", "checkpoints/**/.*.partial"):
            for path in self.path.glob(pattern):
                path.unlink(missing_ok=True)

    def catch_up(self) -> None:
        """Wait until this node can open what the folder lists, for code that goes on to use plain paths."""
        for name in self.list():
            self._wait_until_visible(self.path / name)

    def _nearest_existing(self) -> Path:
        """Return the folder itself, or else its closest parent that exists."""
        return next(folder for folder in (self.path, *self.path.absolute().parents) if folder.exists())

    def _wait_until_visible(self, path: Path) -> None:
        """Wait out a remembered miss: a name that its folder lists, but that cannot be opened."""
        if not self.lag or path == path.parent:
            return

        def check_visible() -> None:
            if not os.path.lexists(path) and path.name in self._names(path.parent, wanted=path.name):
                raise MissingError

        if not os.path.lexists(path.parent):
            self._wait_until_visible(path.parent)
        retry = ReadRetry(self)
        with suppress(DamageError, PermissionError):
            retry(check_visible)

    def _names(self, folder: Path, wanted: str | None = None) -> set[str]:
        """Return the names that `folder` holds at present. A cached listing serves if it has the `wanted` name."""
        try:
            if wanted:
                cached = set(os.listdir(folder))
                if wanted in cached:
                    return cached
            if self.lag:
                _drop_cached_listing(folder)
            return set(os.listdir(folder))
        except OSError as error:
            if error.errno not in MISSING_ERRNOS:
                raise
            return set()


def _drop_cached_listing(folder: Path) -> None:
    """Make and delete a file in `folder`, since a change of its own makes a client drop its cached listing."""
    nudge = folder / f".{uuid.uuid4().hex}.partial"
    with suppress(OSError):
        nudge.touch(exist_ok=False)
        nudge.unlink()
