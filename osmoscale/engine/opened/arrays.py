"""Others' arrays (trajectory, time, ...) in forms that travel to the workers without their data."""

import mmap
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from osmoscale.host.masks import unmasked

Index = tuple[slice, ...]


class Array(NamedTuple):
    """`data[index]` reads a part. `chunks` is None for data that only the driver has."""

    data: Any
    shape: tuple[int, ...]
    chunks: tuple[int, ...] | None

    def read(self, index: Index) -> np.ndarray:
        return np.asarray(unmasked(self.data[index]), dtype=float, order="C")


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
        if not array.name or array.file.driver in ("core", "fileobj"):
            return Array(array, shape, None)
        array.file.flush()
        return Array(_Hdf5(Path(array.file.filename).absolute(), array.name), shape, chunks)
    if package == "zarr":
        return _of_zarr(array, chunks)
    return Array(_Lazy(array), shape, chunks)


def _of_xarray(array: Any) -> Array:
    variable = getattr(array, "variable", array)
    if variable._in_memory:  # noqa: SLF001
        return portable(variable.data)
    chunks = [max(sizes) for sizes in variable.chunks or ()]
    stored = variable.encoding.get("preferred_chunks", {})
    return Array(_Lazy(variable), variable.shape, tuple(chunks or (stored.get(name, 1) for name in variable.dims)))


def _of_zarr(array: Any, chunks: tuple[int, ...]) -> Array:
    import zarr

    if isinstance(array.store, zarr.storage.MemoryStore):
        return Array(array, array.shape, None)
    if isinstance(array.store, zarr.storage.LocalStore):  # the workers may have another working folder
        array = zarr.open_array(array.store.root.absolute(), path=array.path, mode="r")
    return Array(array, array.shape, chunks)


@dataclass(frozen=True)
class _Lazy:
    array: Any

    def __getitem__(self, index: Index) -> np.ndarray:
        import dask

        with dask.config.set(scheduler="synchronous"):  # this is a task already
            (part,) = dask.compute(self.array[index])  # which keeps a mask
            return np.asanyarray(part)


@dataclass(frozen=True)
class _Hdf5:
    path: Path
    name: str

    def __getitem__(self, index: Index) -> np.ndarray:
        import h5py

        try:
            file = h5py.File(self.path, locking=False)  # the driver may hold it open for writing
        except OSError:
            file = h5py.File(self.path)  # this process does, and HDF5 wants the same setting
        with file:
            return file[self.name][index]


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
