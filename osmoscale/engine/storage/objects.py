"""The one interface to storage: whole objects under keys such as "snapshots.zarr/records/7.json".

Another node may see an object late. So readers never probe for what may be written later, but go by
a listing or by what a task reported; and they check what they read, and try again for a while.
"""

import json
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable
from typing import Any, TypeVar

from osmoscale.errors import DamageError

T = TypeVar("T")

FIRST_PAUSE = 0.05  # seconds before a failed read is repeated; the pause doubles each time
LONGEST_PAUSE = 2.0  # seconds


class MissingError(DamageError):
    """No such object, as far as this node can tell."""


class Objects(ABC):
    """A folder or a bucket. An instance is small, holds no credentials, and travels to the workers."""

    is_remote = False  # on a server, and not in a folder

    @property
    @abstractmethod
    def url(self) -> str:
        """The location as --store takes it: a path, or s3://bucket/prefix."""

    @property
    @abstractmethod
    def lag(self) -> float:
        """The seconds for which this node may fail to see what another has written."""

    @abstractmethod
    def put(self, key: str, parts: Iterable[Any], *, durable: bool = True) -> None:
        """Store the buffers `parts` as one object. Readers get all of it, or what was there before.

        An object that is not `durable` may be lost if the machine fails.
        """

    @abstractmethod
    def create(self, key: str, content: bytes) -> bool:
        """Store `content` unless the key is taken. Of several nodes that try, one gets True."""

    @abstractmethod
    def get(self, key: str, span: range | None = None) -> Any:
        """Return a buffer with the object, or with as much of the bytes `span` as it has; or raise `MissingError`."""

    @abstractmethod
    def list(self, prefix: str = "") -> set[str]:
        """Return the names one level below `prefix`."""

    @abstractmethod
    def delete(self, keys: Collection[str]) -> None:
        """Delete these objects. A missing one is no error."""

    @abstractmethod
    def free_bytes(self) -> int | None:
        """Return the room that is left, or None where there is no telling."""

    @abstractmethod
    def remove_unfinished(self) -> None:
        """Drop what killed writers left. Only the holder of the lease may."""

    def hasty(self) -> "Objects":
        """Return the same storage, for callers that would rather fail than wait out an outage."""
        return self

    def describe(self, key: str) -> str:
        """Return the full path or URL of an object, for a message."""
        return f"{self.url}/{key}"


class ReadRetry:
    """Waits out a node's lag before a failed read counts as damage.

    The time runs from the first failure, so many reads of things that were written earlier can share one wait.
    It lasts for `seconds`, or by default for the lag of `objects`.
    """

    def __init__(self, objects: Objects, seconds: float | None = None) -> None:
        self._objects = objects
        self._seconds = seconds
        self._first_failure: float | None = None

    def __call__(self, read: Callable[..., T], *arguments: Any) -> T:
        """Return `read(*arguments)`, which is repeated while it raises `DamageError` and there is time left."""
        pause = FIRST_PAUSE
        while True:
            try:
                return read(*arguments)
            except DamageError:
                if self._first_failure is None:
                    self._first_failure = time.monotonic()
                waited = time.monotonic() - self._first_failure
                time_limit = self._objects.lag if self._seconds is None else self._seconds
                if waited >= time_limit:
                    raise
            time.sleep(pause)
            pause = min(2 * pause, LONGEST_PAUSE)


def put_json(objects: Objects, key: str, content: dict[str, Any], *, durable: bool = True) -> None:
    """Store `content` as indented JSON, which may hold neither NaN nor infinity."""
    text = json.dumps(content, indent=1, allow_nan=False)
    objects.put(key, [text.encode() + b"\n"], durable=durable)


def get_json(objects: Objects, key: str) -> dict[str, Any]:
    """Return the dict that an object holds as JSON, or raise `DamageError`."""
    try:
        content = json.loads(bytes(objects.get(key)))
    except ValueError:
        content = None
    if not isinstance(content, dict):
        raise DamageError(f"{objects.describe(key)} is cut or altered")
    return content


def find(objects: Objects, key: str, read: Callable[[Objects, str], dict[str, Any]] = get_json) -> dict[str, Any]:
    """Return what `read` makes of an object that may not be there. The dict is empty if it is missing or damaged.

    Only a listed object is asked for, since a miss could be remembered.
    """
    prefix, _, name = key.rpartition("/")
    retry = ReadRetry(objects)
    try:
        return retry(read, objects, key) if name in objects.list(prefix) else {}
    except DamageError:
        return {}


def prune(objects: Objects, prefix: str, keep: Collection[str]) -> None:
    """Delete the objects one level below `prefix`, except those with the names in `keep`."""
    objects.delete([f"{prefix}/{name}" for name in objects.list(prefix).difference(keep)])
