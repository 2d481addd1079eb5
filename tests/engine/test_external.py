"""External snapshots: those that exist already, in memory or in others' files.

Each function in `COPIED` and `IN_PLACE` returns a source for `open_snapshots`, and the values that it must give.
"""

import pickle
import shutil

import dask.array
import h5py
import hdf5plugin
import netCDF4
import numpy as np
import pytest
import xarray
import zarr
from support import Waves

from osmoscale import InputError, OsmoscaleWarning, engine
from osmoscale.engine.external import selection

TABLE = engine.sample([[0.1, 0.7], [0.1, 0.3]], "grid", 3)
DATA = np.array([Waves().exact(*row) for row in TABLE])
DIMENSIONS = ("run", "time", "x")


def in_memory(folder):
    """Give a plain array."""
    return {"u": DATA}, DATA


def mapped_view(folder):
    """Give a reversed view of a memory-mapped file, in Fortran order and big-endian single precision."""
    np.save(folder / "u.npy", np.asfortranarray(DATA.astype(">f4")))
    return {"u": np.load(folder / "u.npy", mmap_mode="r")[1:, ::-1]}, DATA.astype("f4")[1:, ::-1]


def zarr_of_integers(folder):
    """Give a Zarr array of short integers, whose chunks cut all three axes."""
    integers = np.round(6e4 * DATA).astype("i2")  # whose squares overflow
    return {"u": zarr.create_array("u.zarr", data=integers, chunks=(4, 7, 64))}, integers


def hdf5_still_open(folder):
    """Give a compressed dataset of an HDF5 file that is still open for writing."""
    file = h5py.File("u.h5", "w")
    return {"u": file.create_dataset("group/u", data=DATA, chunks=(9, 30, 10), compression="gzip")}, DATA


def dask_array(folder):
    """Give a Dask array that is computed from a Zarr array."""
    np.save(folder / "u.npy", DATA)
    stored = zarr.create_array(folder / "u.zarr", data=DATA, chunks=(2, 30, 200))
    return {"u": 2 * dask.array.from_zarr(stored)}, 2 * DATA


def packed_dataset(folder):
    """Give a dataset whose values are packed as integers, with the trajectories last."""
    dataset = xarray.Dataset({"u": (DIMENSIONS, DATA)}).rename(run="trajectory").transpose("time", "x", "trajectory")
    dataset.to_zarr(
        "u.zarr", encoding={"u": {"dtype": "i4", "scale_factor": 2.0**-20, "_FillValue": -1}}, consolidated=False
    )
    return xarray.open_zarr("u.zarr", chunks=None, consolidated=False), np.round(DATA * 2**20) / 2**20


def hdf5_with_a_plugin(folder):
    """Give an HDF5 dataset whose compression needs a plugin."""
    with h5py.File("u.h5", "w") as file:
        file.create_dataset("u", data=DATA, **hdf5plugin.Zstd())
    return {"u": h5py.File("u.h5")["u"]}, DATA


def new_hdf5_still_open(folder):
    """Give a dataset of an HDF5 file in the latest format that is still open for writing."""
    return {"u": h5py.File("u.h5", "w", libver="latest").create_dataset("u", data=DATA)}, DATA


def relative_zip(folder):
    """Give a Zarr array in a ZIP file with a relative path."""
    with zarr.storage.ZipStore("u.zip", mode="w") as store:
        zarr.create_array(store, data=DATA, chunks=(2, 30, 200))
    return {"u": zarr.open_array(zarr.storage.ZipStore("u.zip"), mode="r")}, DATA


def sparse_shards(folder):
    """Give a sharded Zarr array whose first trajectories are zero."""
    values = DATA * (np.arange(9) > 3)[:, None, None]  # of which Zarr stores no chunk
    return {"u": zarr.create_array("u.zarr", data=values, chunks=(1, 10, 200), shards=(2, 30, 200))}, values


def netcdf_with_time_first(folder):
    """Give a netCDF file, opened by xarray, with time as its first dimension."""
    xarray.Dataset({"u": (("time", "trajectory", "x"), DATA.swapaxes(0, 1))}).to_netcdf("u.nc")
    return xarray.open_dataset("u.nc"), DATA


def netcdf4_variable(folder):
    """Give a variable of the library netCDF4."""
    xarray.Dataset({"u": (DIMENSIONS, DATA)}).to_netcdf("u.nc")
    return {"u": netCDF4.Dataset("u.nc")["u"]}, DATA


COPIED = [in_memory, new_hdf5_still_open, netcdf4_variable]
IN_PLACE = [mapped_view, zarr_of_integers, hdf5_still_open, dask_array, packed_dataset]
IN_PLACE += [hdf5_with_a_plugin, relative_zip, sparse_shards, netcdf_with_time_first]


@pytest.mark.parametrize("make", COPIED + IN_PLACE)
def test_the_pod_of_any_source_is_that_of_its_values(make, session, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # where the workers are not
    monkeypatch.setattr(selection, "SLAB_BYTES", 8 * 200 * 16)
    source, values = make(tmp_path)
    snapshots = engine.open_snapshots(source)
    if make in IN_PLACE:
        assert len(pickle.dumps(snapshots)) < DATA.nbytes / 20
    np.testing.assert_array_equal(snapshots.read(-1, "u"), values[-1])
    basis = engine.pod(session, snapshots, "u", 1e-3)
    exact = np.linalg.svd(values.reshape(-1, 200).astype(float), compute_uv=False)
    np.testing.assert_allclose(basis.singular_values[: len(basis.modes)], exact[exact >= 1e-3 * exact[0]], rtol=1e-6)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda path: {"u": zarr.open_array(path / "u")},
        lambda path: {"u": dask.array.from_zarr(path / "u")},
        lambda path: xarray.open_zarr(path, consolidated=False),
        lambda path: xarray.open_zarr(path, consolidated=False, chunks=None),
    ],
    ids=["Zarr", "Dask", "xarray on Dask", "xarray"],
)
@pytest.mark.parametrize("lost", ["", "u/c/2"], ids=["all", "a chunk"])
def test_a_zarr_array_that_a_worker_cannot_see_is_not_read_as_zeros(wrap, lost, session, tmp_path):
    path = tmp_path / "data.zarr"
    xarray.Dataset({"u": (DIMENSIONS, DATA)}).to_zarr(
        path, encoding={"u": {"chunks": (2, 30, 200)}}, consolidated=False
    )
    source = wrap(path)
    snapshots = engine.open_snapshots(source)
    shutil.move(path / lost, tmp_path / "elsewhere")
    with pytest.raises(InputError, match="at the same path on every worker"):
        engine.pod(session, snapshots, "u", 1e-3)
    if not lost:
        with pytest.raises(InputError, match="no longer there"):
            engine.open_snapshots(source)


def test_a_virtual_dataset_whose_source_is_gone_is_not_read_as_zeros(tmp_path):
    with h5py.File(tmp_path / "part.h5", "w") as part, h5py.File(tmp_path / "whole.h5", "w") as whole:
        layout = h5py.VirtualLayout(DATA.shape, float)
        layout[:] = h5py.VirtualSource("part.h5", part.create_dataset("u", data=DATA).name, DATA.shape)
        whole.create_virtual_dataset("u", layout)
    snapshots = engine.open_snapshots({"u": h5py.File(tmp_path / "whole.h5")["u"]})
    np.testing.assert_array_equal(snapshots.read(3, "u"), DATA[3])
    (tmp_path / "part.h5").unlink()
    with pytest.raises(InputError, match=r"part\.h5 cannot be seen"):
        snapshots.read(4, "u")


@pytest.mark.parametrize("time", ["time", "t", "frame"])
@pytest.mark.parametrize("holder", [xarray.Dataset, lambda fields: dict(xarray.Dataset(fields))], ids=["set", "dict"])
def test_a_static_field_is_the_same_at_every_step(time, holder, session):
    u = DATA.reshape(9, 30, 20, 10)
    k = DATA[:, 7].reshape(9, 20, 10)
    fields = {"u": (("run", time, "x", "y"), u), "k": (("run", "x", "y"), k), "edge": (("run", "x"), k[..., 0])}
    snapshots = engine.open_snapshots(holder(fields))
    np.testing.assert_array_equal(snapshots.read(2, "edge"), k[2:3, :, 0])
    basis = engine.pod(session, snapshots, "k", 1e-2)
    assert basis.modes.shape[1:] == (20, 10)
    assert basis.singular_values[0] == pytest.approx(np.linalg.norm(DATA[:, 7], 2))

    interpolant = engine.ei_greedy(session, snapshots, {"f": lambda s: (s["k"] * s["u"]).reshape(-1, 200)}, 1e-3)["f"]
    f = (k[:, None] * u).reshape(-1, 200).T
    interpolated = interpolant.basis.T @ np.linalg.solve(interpolant.matrix, f[interpolant.points])
    assert np.abs(interpolated - f).max() <= 1e-3 * f.max()


@pytest.mark.parametrize(
    "dimensions", [("run", "level", "T"), ("run", "n", "lifetime"), ("run", "interval", "x"), None], ids=str
)
def test_an_axis_that_is_neither_named_time_nor_space_stays_second(dimensions):
    fields = {"u": xarray.DataArray(DATA, dims=DIMENSIONS), "v": xarray.DataArray(DATA[:, 1:], dims=dimensions)}
    np.testing.assert_array_equal(engine.open_snapshots(fields).read(1, "v"), DATA[1, 1:])


def test_a_plain_array_that_looks_static_is_warned_of():
    with pytest.warns(OsmoscaleWarning, match="'k' is taken for time"):
        engine.open_snapshots({"u": DATA, "k": DATA[:, 0]})


def test_a_file_with_time_first_is_read_by_slices(tmp_path, monkeypatch):
    def spy(array, key):
        kinds.add(type(key).__name__)
        return read(array, key)

    monkeypatch.chdir(tmp_path)
    wrapper = xarray.backends.netCDF4_.NetCDF4ArrayWrapper
    kinds = set()
    read = wrapper.__getitem__
    monkeypatch.setattr(wrapper, "__getitem__", spy)
    engine.open_snapshots(netcdf_with_time_first(tmp_path)[0]).read(3, "u")
    assert kinds == {"BasicIndexer"}


def test_interpolation_sees_the_parameters_and_never_an_old_checkpoint(session):
    values = DATA.copy()
    snapshots = engine.open_snapshots(xarray.Dataset({"u": (DIMENSIONS, values)}, {"speed": ("run", TABLE[:, 0])}))
    for _ in range(2):
        interpolant = engine.ei_greedy(session, snapshots, {"f": lambda s: s["u"] ** 2 * s.parameters[0]}, 1e-4)["f"]
        f = (values**2 * TABLE[:, :1, None]).reshape(-1, 200).T
        interpolated = interpolant.basis.T @ np.linalg.solve(interpolant.matrix, f[interpolant.points])
        assert np.abs(interpolated - f).max() <= 1e-4 * f.max()
        largest = np.linalg.norm(values.reshape(-1, 200), 2)
        assert engine.pod(session, snapshots, "u", 1e-2).singular_values[0] == pytest.approx(largest, rel=1e-7)
        values[2, 5, 150] = 0.9  # in place, where no probe looks
    assert not list(session.folder.glob("checkpoints/*/copy/*"))


def test_a_store_opens_by_its_path_and_through_xarray(campaign, session):
    store, dataset = (engine.open_snapshots(s) for s in (campaign, xarray.open_zarr(campaign / "snapshots.zarr")))
    np.testing.assert_array_equal(store.parameters, dataset.parameters)
    first, second = (engine.pod(session, each, "boundary_velocity", 1e-2) for each in (store, dataset))
    np.testing.assert_allclose(first.singular_values[:5], second.singular_values[:5], rtol=1e-8)


@pytest.mark.parametrize("wrap", [np.ma.array, dask.array.from_array], ids=["NumPy", "Dask"])
def test_steady_arrays_and_holes(wrap, session):
    values = np.ma.array(DATA[:, 3].copy())
    basis = engine.pod(session, engine.open_snapshots({"u": wrap(values)}, TABLE, steady=True), "u", 1e-2)
    assert basis.modes.shape[1:] == (200,)
    assert basis.singular_values[0] == pytest.approx(np.linalg.norm(DATA[:, 3], 2))
    values[4, 9] = np.ma.masked
    with pytest.raises(InputError, match="not finite in trajectory 4"):
        engine.pod(session, engine.open_snapshots({"u": wrap(values)}, steady=True), "u", 1e-2)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([DATA], "dict of arrays"),
        ([{"u": DATA[0]}], "steady=True"),
        ([{"u": 1j * DATA}], "real numbers"),
        ([{"u": DATA, "v": DATA[1:]}], "differ in their first axis"),
        ([{"u": DATA}, TABLE[1:]], "8 rows, for 9"),
        ([{"u": DATA}, np.ma.masked_greater(TABLE, 0.6)], r"finite, not nan \(row 6"),
        ([xarray.Dataset({"u": (("time", "x", "y"), DATA)})], "expand_dims"),
        (["nowhere.zarr"], "xarray.open_dataset"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        engine.open_snapshots(*arguments)
