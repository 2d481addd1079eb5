"""Others' arrays (trajectory, time, ...) in forms that travel to the workers without their data."""

import importlib
import mmap
import os
import pickle
import sys
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from osmoscale.engine.external.axes import Order
from osmoscale.errors import InputError
from osmoscale.labels.numbers import unmasked

Index = tuple[slice, ...]

PLUGINS = ("hdf5plugin",)  # modules that add filters to HDF5 by being imported


class Array(NamedTuple):
    """`data[index]` reads a part. `chunks` is None for data that only the driver has."""

    data: Any
    shape: tuple[int, ...]
    chunks: tuple[int, ...] | None

    def read(self, index: Index) -> np.ndarray:
        return np.asarray(unmasked(self.data[index]), dtype=float, order="C")

    def rearranged(self, order: Order) -> "Array":
        """Only what is read is transposed: xarray reads a lazily transposed file value by value."""
        if order == tuple(range(len(self.shape))):
            return self
        shape = tuple(1 if axis is None else self.shape[axis] for axis in order)
        chunks = self.chunks and tuple(1 if axis is None else self.chunks[axis] for axis in order)
        return Array(_Rearranged(self.data, order), shape, chunks)


def portable(array: Any) -> Array:
    """By the package that it is from, none of which need be installed."""
    package, shape = type(array).__module__.partition(".")[0], tuple(array.shape)
    if package == "xarray":
        return _of_xarray(array)
    chunks = tuple(max(np.ravel(size)) for size in getattr(array, "chunks", None) or (1,) * len(shape))
    if isinstance(array, np.ndarray):
        mapped = _mapped(array)
        return Array(mapped or array, shape, chunks if mapped else None)
    if package == "h5py":
        return _of_hdf5(array, chunks)
    return _pickled(array, chunks)


def _of_xarray(array: Any) -> Array:
    variable = getattr(array, "variable", array)
    if variable._in_memory:  # noqa: SLF001
        return portable(variable.data)
    chunks = [max(sizes) for sizes in variable.chunks or ()]
    stored = variable.encoding.get("preferred_chunks", {})
    return _pickled(variable, tuple(chunks or (stored.get(name, 1) for name in variable.dims)))


def _of_hdf5(dataset: Any, chunks: tuple[int, ...]) -> Array:
    file = dataset.file
    # A file of the newer kind is marked while it is being written, and no other process can open it.
    is_marked = file.id.get_create_plist().get_version()[0] >= 3
    is_barred = file.mode != "r" and (is_marked or "HDF5_USE_FILE_LOCKING" in os.environ)
    if not dataset.name or file.driver in ("core", "fileobj") or is_barred:
        return Array(dataset, dataset.shape, None)
    file.flush()
    return Array(_Hdf5(Path(file.filename).absolute(), dataset.name), dataset.shape, chunks)


def _pickled(array: Any, chunks: tuple[int, ...]) -> Array:
    from osmoscale.engine.external.zarr_guard import guarded_pickle

    try:
        return Array(_Pickled(guarded_pickle(array)), tuple(array.shape), chunks)
    except InputError:
        raise
    except Exception:  # it holds an open file, as a variable of netCDF4 does
        return Array(_Lazy(array), tuple(array.shape), None)


def _loaded_plugins() -> list[str]:
    return [name for name in PLUGINS if name in sys.modules]


def _load(plugins: list[str]) -> None:
    for name in plugins:
        with suppress(ImportError):  # this file may not need it
            importlib.import_module(name)


@dataclass(frozen=True)
class _Rearranged:
    data: Any
    order: Order

    def __getitem__(self, index: Index) -> np.ndarray:
        axes = [axis for axis in self.order if axis is not None]
        wanted = dict(zip(self.order, index))
        part = np.asanyarray(self.data[tuple(wanted.get(axis, slice(None)) for axis in range(len(axes)))])
        return part.transpose(axes)[tuple(None if axis is None else slice(None) for axis in self.order)]


@dataclass(frozen=True)
class _Lazy:
    array: Any

    def __getitem__(self, index: Index) -> np.ndarray:
        import dask

        with dask.config.set(scheduler="synchronous"):  # this is a task already
            (part,) = dask.compute(self.array[index])  # which keeps a mask
            return np.asanyarray(part)


@dataclass(frozen=True)
class _Pickled:
    payload: bytes
    plugins: list[str] = field(default_factory=_loaded_plugins)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.payload, self.plugins)

    def __getitem__(self, index: Index) -> np.ndarray:
        return self._lazy[index]

    @cached_property
    def _lazy(self) -> _Lazy:
        _load(self.plugins)
        return _Lazy(pickle.loads(self.payload))


@dataclass(frozen=True)
class _Hdf5:
    path: Path
    name: str
    plugins: list[str] = field(default_factory=_loaded_plugins)

    def __getitem__(self, index: Index) -> np.ndarray:
        import h5py

        _load(self.plugins)
        try:
            file = h5py.File(self.path, locking=False)  # the driver may hold it open for writing
        except OSError:
            file = h5py.File(self.path)  # this process does, and HDF5 wants the same setting
        with file:
            dataset = file[self.name]
            if dataset.is_virtual:
                self._require({source.file_name for source in dataset.virtual_sources()})
            return dataset[index]

    def _require(self, sources: set[str]) -> None:
        """HDF5 reads the part of a virtual dataset whose file it cannot find as zeros."""
        prefix = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(self.path.parent))
        folders = [*filter(None, prefix.split(os.pathsep)), str(self.path.parent), "."]
        for source in sources - {"."}:
            names = [source, Path(source).name] if Path(source).is_absolute() else [source]
            if "%" not in source and not any(Path(folder, name).exists() for folder in folders for name in names):
                raise FileNotFoundError(f"its source {source} cannot be seen here")


@dataclass(frozen=True)
class _Mapped:
    """Mapped anew for each read, since the pages of a lasting map would count as the worker's memory."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, index: Index) -> np.ndarray:
        whole = np.ndarray(self.shape, self.dtype, np.memmap(self.path, mode="r"), self.offset, self.strides)
        return whole[index].copy()


def _mapped(array: np.ndarray) -> _Mapped | None:
    """Also for a view of a part of the map."""
    whole: Any = array
    while isinstance(whole.base, np.ndarray):
        whole = whole.base
    is_in_a_file = isinstance(whole.base, mmap.mmap) and getattr(whole, "filename", None) and whole.mode != "c"
    if not is_in_a_file or np.ma.isMaskedArray(array) or not Path(whole.filename).exists():
        return None
    whole.flush()
    offset = whole.offset + array.ctypes.data - whole.ctypes.data
    return _Mapped(Path(whole.filename).absolute(), offset, array.shape, array.strides, array.dtype)
