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

LOCAL = {"apfs", "btrfs", "ext2", "ext3", "ext4", "f2fs", "hfs", "overlay", "ramfs", "tmpfs", "xfs", "zfs"}
GONE = (errno.ENOENT, errno.ENOTDIR, errno.ESTALE)


@dataclass(frozen=True)
class Folder(Objects):
    path: Path

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.path,)  # without the lag, which differs from node to node

    @property
    def url(self) -> str:
        return str(self.path)

    @cached_property
    def lag(self) -> float:
        place = self._nearest().resolve()
        mounts = [mount for mount in psutil.disk_partitions(all=True) if place.is_relative_to(mount.mountpoint)]
        mounts.sort(key=lambda mount: len(mount.mountpoint))
        return 0.0 if mounts and mounts[-1].fstype in LOCAL else LAG

    def put(self, key: str, parts: Iterable[Any], *, durable: bool = True) -> None:
        with replacing(self.path / key, sync=durable) as file:
            for part in parts:
                file.write(part)

    def create(self, key: str, content: bytes) -> bool:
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
            if error.errno not in GONE:
                raise
            raise MissingError(f"{self.describe(key)} is missing") from None

    def list(self, prefix: str = "") -> set[str]:
        """From the top down, since asking for a folder that is not there yet would be remembered."""
        folder = self.path
        self._await(folder)
        for name in Path(prefix).parts:
            if name not in self._names(folder, wanted=name):
                return set()
            folder /= name
            self._await(folder)
        return {name for name in self._names(folder) if not name.endswith(".partial")}

    def delete(self, keys: Collection[str]) -> None:
        for key in keys:
            (self.path / key).unlink(missing_ok=True)

    def free_bytes(self) -> int:
        return shutil.disk_usage(self._nearest()).free

    def remove_unfinished(self) -> None:
        for pattern in (".*.partial", "*.zarr/**/.*.partial", "checkpoints/**/.*.partial"):
            for path in self.path.glob(pattern):
                path.unlink(missing_ok=True)

    def catch_up(self) -> None:
        """Wait until this node can open what the folder lists, for code that goes on to use plain paths."""
        for name in self.list():
            self._await(self.path / name)

    def _nearest(self) -> Path:
        return next(folder for folder in (self.path, *self.path.absolute().parents) if folder.exists())

    def _await(self, path: Path) -> None:
        """Wait out a remembered miss: a name that its folder lists, but that cannot be opened."""

        def look() -> None:
            if not os.path.lexists(path) and path.name in self._names(path.parent, wanted=path.name):
                raise MissingError

        if self.lag and path != path.parent:
            if not os.path.lexists(path.parent):
                self._await(path.parent)
            with suppress(DamageError, PermissionError):
                ReadRetry(self)(look)

    def _names(self, folder: Path, wanted: str | None = None) -> set[str]:
        """What `folder` holds now. A cached listing serves if it has the `wanted` name."""
        try:
            if wanted and wanted in (names := set(os.listdir(folder))):
                return names
            if self.lag:
                # A change of its own makes a client drop its cached listing.
                with suppress(OSError):
                    (nudge := folder / f".{uuid.uuid4().hex}.partial").touch(exist_ok=False)
                    nudge.unlink()
            return set(os.listdir(folder))
        except OSError as error:
            if error.errno not in GONE:
                raise
            return set()
