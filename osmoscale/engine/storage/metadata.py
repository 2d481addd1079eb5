"""A store's Zarr metadata and its small arrays. Zarr encodes and decodes them in memory, on the driver alone.

The small arrays are all but the fields, such as the parameters and the mesh. Each is one chunk.
"""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from osmoscale.engine.storage.chunks import BLOSC, DTYPES
from osmoscale.engine.storage.integrity import checksum_as_bytes, get_checked
from osmoscale.engine.storage.objects import MissingError, ReadRetry, find
from osmoscale.engine.storage.store import Store
from osmoscale.errors import DamageError


def publish(store: Store, table: np.ndarray, arrays: dict[str, Any]) -> None:
    """Write the metadata and the small arrays, wherever they differ from what the store holds.

    `table` has the parameters of every row, and `arrays` the model's own as {name: (dimension names, values)}.
    """
    buffers = _encoded(store, table, arrays)
    root_last = sorted(buffers, key=lambda name: name == "zarr.json")  # since it vouches for the rest
    for name in root_last:
        content = buffers[name].to_bytes()
        with suppress(MissingError):  # a remembered miss does no harm here: this node writes it next
            if bytes(store.objects.get(store.key(name))) == content:
                continue
        store.objects.put(store.key(name), [content])


def consolidated(store: Store) -> dict[str, Any]:
    """Return the metadata of each array, as the root lists it. The dict is empty if the root is missing or damaged."""
    root = find(store.objects, store.key("zarr.json"))
    return root.get("consolidated_metadata", {}).get("metadata", {})


def row_count(store: Store) -> int:
    """Return the number of rows that the store has, finished or not."""
    return consolidated(store).get("parameters", {}).get("shape", [0])[0]


def small_array(store: Store, name: str, retry: ReadRetry | None = None) -> np.ndarray:
    """Return an array of one chunk, or raise `DamageError`. Zarr alone would read a missing chunk as its fill value."""
    import zarr
    from zarr.buffer.cpu import Buffer

    metadata = consolidated(store).get(name)
    if not metadata:
        raise DamageError(f"{store.url} has no array {name!r}")
    shape = metadata["shape"]
    if not all(shape):  # an empty array has no chunk
        return np.empty(shape)
    chunk_name = "c" + ".0" * len(shape)

    def read() -> np.ndarray:
        content, checksum = get_checked(store.objects, store.key(f"{name}/{chunk_name}"))
        buffers: Any = {chunk_name: Buffer.from_bytes(content.tobytes() + checksum_as_bytes(checksum))}
        in_memory = zarr.storage.StorePath(zarr.storage.MemoryStore(buffers))
        try:
            return np.asarray(zarr.Array.from_dict(in_memory, metadata)[...])
        except ValueError:
            raise DamageError(f"{store.url}/{name} does not have the shape that zarr.json gives") from None

    retry = retry or ReadRetry(store.objects)
    return retry(read)


def _encoded(store: Store, table: np.ndarray, arrays: dict[str, Any]) -> dict[str, Any]:
    """Let Zarr build the store in memory, without the fields' chunks, and return its buffers by their keys."""
    import zarr

    buffers: dict[str, Any] = {}
    group = zarr.create_group(zarr.storage.MemoryStore(buffers), attributes={"osmoscale": store.header})
    for field in store.fields:
        _declare_field(group, store, field, len(table))

    names = np.array(store.parameter_names, dtype=np.dtypes.StringDType())
    small_arrays = {**arrays, "parameter": (["parameter"], names), "parameters": (["trajectory", "parameter"], table)}
    for name, (dimensions, values) in small_arrays.items():
        shape = np.shape(values)
        array = _create_array(group, name, dimensions, shape, chunks=shape, dtype=np.asarray(values).dtype)
        array[...] = values

    with warnings.catch_warnings(action="ignore"):  # that consolidation is not in the specification
        zarr.consolidate_metadata(group.store)
    return buffers


def _declare_field(group: Any, store: Store, field: str, rows: int) -> None:
    """Add a field's array to the Zarr `group`, with the metadata that describes what `ChunkFormat` writes."""
    from zarr.codecs import BloscCodec, Crc32cCodec

    chunk = store.chunk_format(field)
    first_axis = 1 if store.steady else 0  # the one step of a steady chunk is no axis of the array
    encoding: dict[str, Any] = {}
    if chunk.precision == "single":
        encoding["compressors"] = (BloscCodec(typesize=4, shuffle="shuffle", **BLOSC), Crc32cCodec())
    if chunk.piece:
        encoding["shards"] = {"shape": (1, *chunk.shard_shape[first_axis:]), "index_location": "start"}

    dimensions = ["trajectory", *(name for name, _ in store.fields[field])]
    shape = (rows, *(size for _, size in store.fields[field]))
    chunks = (1, *chunk.piece_shape[first_axis:])
    _create_array(group, field, dimensions, shape, chunks, DTYPES[chunk.precision], **encoding)


def _create_array(
    group: Any, name: str, dimensions: Any, shape: tuple[int, ...], chunks: tuple[int, ...], dtype: Any, **encoding: Any
) -> Any:
    """Add an array to the Zarr `group`, and return it. By default its chunks have a checksum and no compression."""
    from zarr.codecs import Crc32cCodec

    encoding.setdefault("compressors", Crc32cCodec())
    return group.create_array(
        name,
        shape=shape,
        chunks=tuple(max(1, size) for size in chunks),
        dtype=dtype,
        fill_value=np.nan if np.dtype(dtype).kind == "f" else None,
        dimension_names=dimensions,
        chunk_key_encoding={"name": "default", "separator": "."},
        config={"write_empty_chunks": True},
        **encoding,
    )
