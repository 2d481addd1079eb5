"""A store's Zarr metadata and its small arrays. Zarr encodes and decodes them in memory, on the driver alone."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from osmoscale.engine.storage.checks import get_checked
from osmoscale.engine.storage.chunks import BLOSC, DTYPES
from osmoscale.engine.storage.objects import MissingError, ReadRetry, find
from osmoscale.engine.storage.store import Store
from osmoscale.errors import DamageError


def publish(store: Store, table: np.ndarray, arrays: dict[str, Any]) -> None:
    """Bring them up to date. The root goes last, since it vouches for the rest."""
    objects = _encoded(store, table, arrays)
    for name in sorted(objects, key=lambda name: name == "zarr.json"):
        content = objects[name].to_bytes()
        with suppress(MissingError):  # a remembered miss does no harm here: this node writes it next
            if bytes(store.objects.get(store.key(name))) == content:
                continue
        store.objects.put(store.key(name), [content])


def consolidated(store: Store) -> dict[str, Any]:
    """The metadata of each array, as the root lists it."""
    return find(store.objects, store.key("zarr.json")).get("consolidated_metadata", {}).get("metadata", {})


def row_count(store: Store) -> int:
    """Finished or not."""
    return consolidated(store).get("parameters", {}).get("shape", [0])[0]


def small_array(store: Store, name: str, retry: ReadRetry | None = None) -> np.ndarray:
    """An array of one chunk. Zarr itself would read a missing chunk as its fill value."""
    import zarr
    from zarr.buffer.cpu import Buffer

    if not (metadata := consolidated(store).get(name)):
        raise DamageError(f"{store.url} has no array {name!r}")
    shape, chunk = metadata["shape"], "c" + ".0" * len(metadata["shape"])

    def read() -> np.ndarray:
        content, checksum = get_checked(store.objects, store.key(f"{name}/{chunk}"))
        memory: Any = {chunk: Buffer.from_bytes(content.tobytes() + checksum.to_bytes(4, "little"))}
        place = zarr.storage.StorePath(zarr.storage.MemoryStore(memory))
        try:
            return np.asarray(zarr.Array.from_dict(place, metadata)[...])
        except ValueError:
            raise DamageError(f"{store.url}/{name} does not have the shape that zarr.json gives") from None

    return (retry or ReadRetry(store.objects))(read) if all(shape) else np.empty(shape)


def _encoded(store: Store, table: np.ndarray, arrays: dict[str, Any]) -> dict[str, Any]:
    import zarr
    from zarr.codecs import BloscCodec, Crc32cCodec

    objects: dict[str, Any] = {}
    group = zarr.create_group(zarr.storage.MemoryStore(objects), attributes={"osmoscale": store.header})

    def create(name: str, dimensions: Any, shape: Any, chunks: Any, dtype: Any, **encoding: Any) -> Any:
        return group.create_array(
            name,
            shape=shape,
            chunks=tuple(max(1, size) for size in chunks),
            dtype=dtype,
            fill_value=np.nan if np.dtype(dtype).kind == "f" else None,
            dimension_names=dimensions,
            chunk_key_encoding={"name": "default", "separator": "."},
            config={"write_empty_chunks": True},
            **{"compressors": Crc32cCodec(), **encoding},
        )

    for field, sizes in store.fields.items():
        chunk, encoding = store.chunk_format(field), dict[str, Any]()
        if chunk.precision == "single":
            encoding["compressors"] = BloscCodec(typesize=4, shuffle="shuffle", **BLOSC), Crc32cCodec()
        if chunk.piece:
            encoding["shards"] = {"shape": (1, *chunk.shard_shape[store.steady :]), "index_location": "start"}
        dimensions = ["trajectory", *(name for name, _ in sizes)]
        shape = (len(table), *(size for _, size in sizes))
        create(field, dimensions, shape, (1, *chunk.piece_shape[store.steady :]), DTYPES[chunk.precision], **encoding)
    names = np.array(store.parameter_names, dtype=np.dtypes.StringDType())
    small = {**arrays, "parameter": (["parameter"], names), "parameters": (["trajectory", "parameter"], table)}
    for name, (dimensions, values) in small.items():
        create(name, dimensions, np.shape(values), np.shape(values), np.asarray(values).dtype)[...] = values
    with warnings.catch_warnings(action="ignore"):  # that consolidation is not in the specification
        zarr.consolidate_metadata(group.store)
    return objects
