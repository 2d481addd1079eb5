"""Zarr reads a chunk that it cannot find as zeros. So a worker is told which chunks the driver has seen."""

import hashlib
import io
import pickle
from collections.abc import Iterable
from typing import Any, NoReturn

import cloudpickle
import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.core.sync import sync
from zarr.storage import LocalStore, MemoryStore, StorePath, ZipStore

from osmoscale.errors import InputError

METADATA = ("zarr.json", ".zarray")


def guarded_pickle(array: Any) -> bytes:
    """With a guard on each Zarr array in it, however deep in xarray's or Dask's wrappers.

    Raises:
        PicklingError: Only this process can read it.
    """
    with io.BytesIO() as file:
        _GuardingPickler(file).dump(array)
        return file.getvalue()


class _GuardingPickler(cloudpickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        if not isinstance(thing, zarr.AsyncArray):
            return super().reducer_override(thing)
        store = _for_other_processes(thing.store)
        if not (seen := sync(_keys(store, thing.path))):
            raise InputError(f"The Zarr array {store}/{thing.path} is no longer there. Open it where it is now.")
        guard = _GuardedStore(store, np.sort(np.array(list(map(_mark, seen)), dtype=np.uint64)), seen[0])
        return zarr.AsyncArray, (thing.metadata, StorePath(guard, thing.path))


def _for_other_processes(store: Store) -> Store:
    """They may have another working folder, and must not write."""
    if isinstance(store, LocalStore):
        return LocalStore(store.root.absolute(), read_only=True)
    if isinstance(store, ZipStore) and store.read_only and store.path:
        return ZipStore(store.path.absolute(), mode="r")
    if isinstance(store, MemoryStore | ZipStore):
        raise pickle.PicklingError(f"{store} is in memory, or is still being written")
    return store


async def _keys(store: Store, path: str) -> list[str]:
    """The array's metadata and, if the store can be listed, its chunks. Empty if there is no such array."""
    prefix = f"{path}/" if path else ""
    try:
        await store._ensure_open()  # noqa: SLF001
    except FileNotFoundError:
        return []
    metadata = [prefix + name for name in METADATA if await store.exists(prefix + name)]
    if not (metadata and store.supports_listing):
        return metadata
    try:
        return [*metadata, *[key async for key in store.list_prefix(prefix)]]
    except Exception:  # as a plain web server
        return metadata


def _mark(key: str) -> int:
    return int.from_bytes(hashlib.blake2b(key.encode(), digest_size=8).digest())


class _GuardedStore(Store):
    """For reading alone. `marks` stand for the keys that were there, and `metadata` is one of them."""

    supports_writes = supports_deletes = supports_listing = supports_partial_writes = False  # type: ignore[assignment]

    def __init__(self, store: Store, marks: np.ndarray, metadata: str) -> None:
        super().__init__(read_only=True)
        self._store, self._marks, self._metadata = store, marks, metadata

    def __eq__(self, other: object) -> bool:
        return self is other

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await self._store.get(key, prototype, byte_range)
        if content is None and (self._was_there(key) or not await self._store.exists(self._metadata)):
            raise FileNotFoundError(f"{self._store}/{key} cannot be seen here")
        return content

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[tuple[str, Any]]) -> list[Any]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return self._was_there(key) or await self._store.exists(key)

    def _was_there(self, key: str) -> bool:
        mark = np.uint64(_mark(key))
        return bool(self._marks[min(int(np.searchsorted(self._marks, mark)), len(self._marks) - 1)] == mark)

    def _refuse(self, *_: Any) -> NoReturn:
        """Every store must have these methods. Zarr and xarray take this exception to mean "not supported"."""
        raise NotImplementedError(f"Workers only read {self._store}: they neither write to it nor list it.")

    set = delete = list = list_dir = list_prefix = _refuse  # type: ignore[assignment]
