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


class MissingError(DamageError):
    """No such object, as far as this node can tell."""


class Objects(ABC):
    """A folder or a bucket. An instance is small, holds no credentials, and travels to the workers."""

    is_remote = False  # on a server, and not in a folder

    @property
    @abstractmethod
    def url(self) -> str: ...

    @property
    @abstractmethod
    def lag(self) -> float:
        """The seconds for which this node may fail to see what another has written."""

    @abstractmethod
    def put(self, key: str, parts: Iterable[Any], *, durable: bool = True) -> None:
        """Store the buffers `parts` as one object. Readers get all of it, or what was there before."""

    @abstractmethod
    def create(self, key: str, content: bytes) -> bool:
        """Store `content` unless the key is taken. Of several nodes that try, one gets True."""

    @abstractmethod
    def get(self, key: str, span: range | None = None) -> Any:
        """A buffer with the object, or with as much of `span` as it has. Raises `MissingError`."""

    @abstractmethod
    def list(self, prefix: str = "") -> set[str]:
        """The names one level below `prefix`."""

    @abstractmethod
    def delete(self, keys: Collection[str]) -> None:
        """Missing ones are no error."""

    @abstractmethod
    def free_bytes(self) -> int | None:
        """None where there is no telling."""

    @abstractmethod
    def remove_unfinished(self) -> None:
        """Drop what killed writers left. Only the holder of the lease may."""

    def hasty(self) -> "Objects":
        """The same storage, for callers that would rather fail than wait out an outage."""
        return self

    def describe(self, key: str) -> str:
        return f"{self.url}/{key}"


class ReadRetry:
    """Waits out a node's lag before a failed read counts as damage.

    The time runs from the first failure, so many reads of things that were written earlier can share one wait.
    """

    def __init__(self, objects: Objects, seconds: float | None = None) -> None:
        self._objects, self._seconds = objects, seconds
        self._since: float | None = None

    def __call__(self, read: Callable[..., T], *arguments: Any) -> T:
        pause = 0.05
        while True:
            try:
                return read(*arguments)
            except DamageError:
                self._since = self._since or time.monotonic()
                if time.monotonic() - self._since >= (self._objects.lag if self._seconds is None else self._seconds):
                    raise
            time.sleep(pause)
            pause = min(2 * pause, 2.0)


def put_json(objects: Objects, key: str, content: dict[str, Any], *, durable: bool = True) -> None:
    objects.put(key, [json.dumps(content, indent=1, allow_nan=False).encode() + b"\n"], durable=durable)


def get_json(objects: Objects, key: str) -> dict[str, Any]:
    try:
        content = json.loads(bytes(objects.get(key)))
    except ValueError:
        content = None
    if not isinstance(content, dict):
        raise DamageError(f"{objects.describe(key)} is cut or altered")
    return content


def find(objects: Objects, key: str, read: Callable[[Objects, str], dict[str, Any]] = get_json) -> dict[str, Any]:
    """An object that may not be there; empty if it is not, or is damaged."""
    prefix, _, name = key.rpartition("/")
    try:
        return ReadRetry(objects)(read, objects, key) if name in objects.list(prefix) else {}
    except DamageError:
        return {}


def prune(objects: Objects, prefix: str, keep: Collection[str]) -> None:
    objects.delete([f"{prefix}/{name}" for name in objects.list(prefix).difference(keep)])
