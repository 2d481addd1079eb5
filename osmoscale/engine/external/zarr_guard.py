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

METADATA = ("zarr.json", ".zarray")  # the name of an array's metadata, in versions 3 and 2 of Zarr


def guarded_pickle(array: Any) -> bytes:
    """Pickle `array` with a guard on each Zarr array in it, however deep in xarray's or Dask's wrappers.

    Raises:
        PicklingError: Only this process can read it.
    """
    with io.BytesIO() as file:
        _GuardingPickler(file).dump(array)
        return file.getvalue()


class _GuardingPickler(cloudpickle.Pickler):
    """A pickler that puts a `_GuardedStore` between each Zarr array and its store."""

    def reducer_override(self, thing: Any) -> Any:
        """Return how to rebuild `thing`. The pickler calls this for the objects that it meets."""
        if not isinstance(thing, zarr.AsyncArray):
            return super().reducer_override(thing)

        store = _for_other_processes(thing.store)
        keys = sync(_keys(store, thing.path))
        if not keys:
            raise InputError(f"The Zarr array {store}/{thing.path} is no longer there. Open it where it is now.")

        hashes = np.sort(np.array([_hash(key) for key in keys], dtype=np.uint64))
        guard = _GuardedStore(store, hashes, metadata_key=keys[0])
        return zarr.AsyncArray, (thing.metadata, StorePath(guard, thing.path))


def _for_other_processes(store: Store) -> Store:
    """Return a local store read-only and by its absolute path, since a worker may have another working folder."""
    if isinstance(store, LocalStore):
        return LocalStore(store.root.absolute(), read_only=True)
    if isinstance(store, ZipStore) and store.read_only and store.path:
        return ZipStore(store.path.absolute(), mode="r")
    if isinstance(store, MemoryStore | ZipStore):
        raise pickle.PicklingError(f"{store} is in memory, or is still being written")
    return store


async def _keys(store: Store, path: str) -> list[str]:
    """Return the keys of the array at `path`: its metadata first, and then its chunks if the store can be listed.

    The list is empty if there is no such array.
    """
    prefix = f"{path}/" if path else ""
    try:
        await store._ensure_open()  # noqa: SLF001
    except FileNotFoundError:
        return []

    metadata_keys = [prefix + name for name in METADATA if await store.exists(prefix + name)]
    if not (metadata_keys and store.supports_listing):
        return metadata_keys
    try:
        return metadata_keys + [key async for key in store.list_prefix(prefix)]
    except Exception:  # a plain web server, for one, cannot be listed after all
        return metadata_keys


def _hash(key: str) -> int:
    """Return 64 bits that stand for `key`, and are the same in every process."""
    return int.from_bytes(hashlib.blake2b(key.encode(), digest_size=8).digest())


class _GuardedStore(Store):
    """A Zarr store for reading alone, in which it is an error if a chunk that the driver saw is missing.

    The sorted `hashes` stand for the keys that the driver saw. `metadata_key` is one of them, and shows whether the
    array can be seen at all.
    """

    supports_writes = False
    supports_deletes = False
    supports_listing = False
    supports_partial_writes = False

    def __init__(self, store: Store, hashes: np.ndarray, metadata_key: str) -> None:
        super().__init__(read_only=True)
        self._store = store
        self._hashes = hashes
        self._metadata_key = metadata_key

    def __eq__(self, other: object) -> bool:
        return self is other

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        """Return the content of `key`, or None for a chunk that was never written."""
        content = await self._store.get(key, prototype, byte_range)
        if content is None and (self._was_there(key) or not await self._store.exists(self._metadata_key)):
            raise FileNotFoundError(f"{self._store}/{key} cannot be seen here")
        return content

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[tuple[str, Any]]) -> list[Any]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return self._was_there(key) or await self._store.exists(key)

    def _was_there(self, key: str) -> bool:
        """Tell whether the driver saw `key`."""
        key_hash = np.uint64(_hash(key))
        position = int(np.searchsorted(self._hashes, key_hash))
        return position < len(self._hashes) and bool(self._hashes[position] == key_hash)

    def _refuse(self, *_: Any) -> NoReturn:
        """Stand in for the methods that every store must have. To Zarr and xarray, the error means "not supported"."""
        raise NotImplementedError(f"Workers only read {self._store}: they neither write to it nor list it.")

    set = _refuse  # type: ignore[assignment]
    delete = _refuse  # type: ignore[assignment]
    list = _refuse  # type: ignore[assignment]
    list_dir = _refuse  # type: ignore[assignment]
    list_prefix = _refuse  # type: ignore[assignment]
