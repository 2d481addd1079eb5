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
    """One field of all trajectories, whatever library it is from.

    Attributes:
        data: What reads a part, as `data[index]`.
        shape: That of the whole array.
        chunks: The shape of the parts in which it is stored. None for data that only the driver can read.
    """

    data: Any
    shape: tuple[int, ...]
    chunks: tuple[int, ...] | None

    def read(self, index: Index) -> np.ndarray:
        """Return a part in double precision and in C order, with NaN where it is masked."""
        return np.asarray(unmasked(self.data[index]), dtype=float, order="C")

    def rearranged(self, order: Order) -> "Array":
        """Return the array with its axes in that `order`.

        Each part is transposed after it is read, since xarray reads a lazily transposed file value by value.
        """
        if order == tuple(range(len(self.shape))):
            return self

        def reordered(sizes: tuple[int, ...]) -> tuple[int, ...]:
            return tuple(1 if axis is None else sizes[axis] for axis in order)

        chunks = None if self.chunks is None else reordered(self.chunks)
        return Array(_Rearranged(self.data, order), reordered(self.shape), chunks)


def portable(array: Any) -> Array:
    """Wrap a user's array so that the workers can read it in place, if that is possible.

    Its kind is told by the name of its package, so that none of those need be installed.
    """
    package = type(array).__module__.partition(".")[0]
    shape = tuple(array.shape)
    if package == "xarray":
        return _of_xarray(array)

    stored_chunks = getattr(array, "chunks", None) or (1,) * len(shape)
    chunks = tuple(max(np.ravel(sizes)) for sizes in stored_chunks)  # Dask gives the size of every chunk
    if isinstance(array, np.ndarray):
        mapped = _mapped(array)
        return Array(mapped, shape, chunks) if mapped else Array(array, shape, chunks=None)
    if package == "h5py":
        return _of_hdf5(array, chunks)
    return _pickled(array, chunks)


def _of_xarray(array: Any) -> Array:
    """Wrap a DataArray or a Variable, without loading it."""
    variable = getattr(array, "variable", array)
    if variable._in_memory:  # noqa: SLF001
        return portable(variable.data)

    if variable.chunks:  # it is held by Dask
        chunks = tuple(max(sizes) for sizes in variable.chunks)
    else:
        in_file = variable.encoding.get("preferred_chunks", {})
        chunks = tuple(in_file.get(dimension, 1) for dimension in variable.dims)
    return _pickled(variable, chunks)


def _of_hdf5(dataset: Any, chunks: tuple[int, ...]) -> Array:
    """Wrap an h5py dataset: by its file and its name, if another process can open those."""
    file = dataset.file
    # From version 3 of the superblock on, a file is marked while it is being written, and no other process can open it.
    is_marked = file.id.get_create_plist().get_version()[0] >= 3
    is_barred = file.mode != "r" and (is_marked or "HDF5_USE_FILE_LOCKING" in os.environ)
    if not dataset.name or file.driver in ("core", "fileobj") or is_barred:
        return Array(dataset, dataset.shape, chunks=None)

    file.flush()
    return Array(_Hdf5(Path(file.filename).absolute(), dataset.name), dataset.shape, chunks)


def _pickled(array: Any, chunks: tuple[int, ...]) -> Array:
    """Wrap a lazy array as its pickle. One that cannot be pickled is left for the driver to read."""
    from osmoscale.engine.external.zarr_guard import guarded_pickle

    try:
        return Array(_Pickled(guarded_pickle(array)), tuple(array.shape), chunks)
    except InputError:
        raise
    except Exception:  # it holds an open file, as a variable of netCDF4 does
        return Array(_Lazy(array), tuple(array.shape), chunks=None)


def _imported_plugins() -> list[str]:
    """Return the plugins that the user has imported, which a worker must then import too."""
    return [name for name in PLUGINS if name in sys.modules]


def _import_plugins(plugins: list[str]) -> None:
    for name in plugins:
        with suppress(ImportError):  # this file may not need it
            importlib.import_module(name)


@dataclass(frozen=True)
class _Rearranged:
    """An array that is indexed, and read, as if its axes were in that `order`."""

    data: Any
    order: Order

    def __getitem__(self, index: Index) -> np.ndarray:
        stored_axes = [axis for axis in self.order if axis is not None]
        slices = dict(zip(self.order, index))
        stored_index = tuple(slices.get(axis, slice(None)) for axis in range(len(stored_axes)))
        part = np.asanyarray(self.data[stored_index])

        with_time_axis = tuple(np.newaxis if axis is None else slice(None) for axis in self.order)
        return part.transpose(stored_axes)[with_time_axis]


@dataclass(frozen=True)
class _Lazy:
    """An array whose parts may be Dask's, and are then computed in the thread that asks for them."""

    array: Any

    def __getitem__(self, index: Index) -> np.ndarray:
        import dask

        with dask.config.set(scheduler="synchronous"):  # this is a task already
            (part,) = dask.compute(self.array[index])  # which keeps a mask
            return np.asanyarray(part)


@dataclass(frozen=True)
class _Pickled:
    """A lazy array that travels as its pickle, and is unpickled where it is first read."""

    payload: bytes
    plugins: list[str] = field(default_factory=_imported_plugins)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.payload, self.plugins)  # without the unpickled array

    def __getitem__(self, index: Index) -> np.ndarray:
        return self._lazy[index]

    @cached_property
    def _lazy(self) -> _Lazy:
        _import_plugins(self.plugins)
        return _Lazy(pickle.loads(self.payload))


@dataclass(frozen=True)
class _Hdf5:
    """The dataset `name` in an HDF5 file, which is opened anew for each read."""

    path: Path
    name: str
    plugins: list[str] = field(default_factory=_imported_plugins)

    def __getitem__(self, index: Index) -> np.ndarray:
        import h5py

        _import_plugins(self.plugins)
        try:
            file = h5py.File(self.path, locking=False)  # the driver may hold it open for writing
        except OSError:
            file = h5py.File(self.path)  # this process does, and HDF5 wants the same setting
        with file:
            dataset = file[self.name]
            if dataset.is_virtual:
                self._require_sources({source.file_name for source in dataset.virtual_sources()})
            return dataset[index]

    def _require_sources(self, sources: set[str]) -> None:
        """Raise unless these files of a virtual dataset are where HDF5 looks. It would read a missing one as zeros."""
        search_path = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(self.path.parent))
        folders = [folder for folder in search_path.split(os.pathsep) if folder]
        folders += [str(self.path.parent), "."]

        for source in sources:
            if source == "." or "%" in source:  # the file itself, or a pattern for many files
                continue
            names = [source, Path(source).name] if Path(source).is_absolute() else [source]
            if not any(Path(folder, name).exists() for folder in folders for name in names):
                raise FileNotFoundError(f"its source {source} cannot be seen here")


@dataclass(frozen=True)
class _Mapped:
    """A NumPy array that lies in a file, from the byte `offset` on.

    The file is mapped anew for each read, since the pages of a lasting map would count as the worker's memory.
    """

    path: Path
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, index: Index) -> np.ndarray:
        whole = np.ndarray(self.shape, self.dtype, np.memmap(self.path, mode="r"), self.offset, self.strides)
        return whole[index].copy()


def _mapped(array: np.ndarray) -> _Mapped | None:
    """Return where a memory-mapped array, or a view of one, lies in its file. None if the file cannot stand for it."""
    whole: Any = array
    while isinstance(whole.base, np.ndarray):
        whole = whole.base
    if not isinstance(whole.base, mmap.mmap) or not getattr(whole, "filename", None):
        return None
    # Neither the changes to a copy-on-write map nor a mask are in the file.
    if whole.mode == "c" or np.ma.isMaskedArray(array) or not Path(whole.filename).exists():
        return None

    whole.flush()
    offset = whole.offset + array.ctypes.data - whole.ctypes.data
    return _Mapped(Path(whole.filename).absolute(), offset, array.shape, array.strides, array.dtype)
