"""Snapshots that exist already."""

import pickle

import dask.array
import h5py
import numpy as np
import pytest
import xarray
import zarr
from support import Waves

from osmoscale import InputError, engine
from osmoscale.engine.opened import selection

TABLE = engine.sample([[0.1, 0.7], [0.1, 0.3]], "grid", 3)
DATA = np.array([Waves().exact(*row) for row in TABLE])
DIMENSIONS = ("run", "time", "x")


def in_memory(folder):
    return {"u": DATA}, DATA


def mapped_view(folder):
    np.save(folder / "u.npy", np.asfortranarray(DATA.astype(">f4")))
    return {"u": np.load(folder / "u.npy", mmap_mode="r")[1:, ::-1]}, DATA.astype("f4")[1:, ::-1]


def zarr_of_integers(folder):
    integers = np.round(6e4 * DATA).astype("i2")  # whose squares overflow
    return {"u": zarr.create_array("u.zarr", data=integers, chunks=(4, 7, 64))}, integers


def hdf5_still_open(folder):
    file = h5py.File("u.h5", "w")
    return {"u": file.create_dataset("group/u", data=DATA, chunks=(9, 30, 10), compression="gzip")}, DATA


def dask_array(folder):
    np.save(folder / "u.npy", DATA)
    return {
        "u": 2 * dask.array.from_zarr(zarr.create_array(folder / "u.zarr", data=DATA, chunks=(2, 30, 200)))
    }, 2 * DATA


def packed_dataset(folder):
    dataset = xarray.Dataset({"u": (DIMENSIONS, DATA)}).rename(run="trajectory").transpose("time", "x", "trajectory")
    dataset.to_zarr(
        "u.zarr", encoding={"u": {"dtype": "i4", "scale_factor": 2.0**-20, "_FillValue": -1}}, consolidated=False
    )
    return xarray.open_zarr("u.zarr", chunks=None, consolidated=False), np.round(DATA * 2**20) / 2**20


@pytest.mark.parametrize(
    "make", [in_memory, mapped_view, zarr_of_integers, hdf5_still_open, dask_array, packed_dataset]
)
def test_the_pod_of_any_source_is_that_of_its_values(make, session, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # where the workers are not
    monkeypatch.setattr(selection, "SLAB_BYTES", 8 * 200 * 16)
    source, values = make(tmp_path)
    snapshots = engine.open_snapshots(source)
    assert make is in_memory or len(pickle.dumps(snapshots)) < DATA.nbytes / 20
    np.testing.assert_array_equal(snapshots.read(-1, "u"), values[-1])
    basis = engine.pod(session, snapshots, "u", 1e-3)
    exact = np.linalg.svd(values.reshape(-1, 200).astype(float), compute_uv=False)
    np.testing.assert_allclose(basis.singular_values[: len(basis.modes)], exact[exact >= 1e-3 * exact[0]], rtol=1e-6)


def test_interpolation_sees_the_parameters_and_never_an_old_checkpoint(session):
    values = DATA.copy()
    snapshots = engine.open_snapshots(xarray.Dataset({"u": (DIMENSIONS, values)}, {"speed": ("run", TABLE[:, 0])}))
    for _ in range(2):
        found = engine.ei_greedy(session, snapshots, {"f": lambda s: s["u"] ** 2 * s.parameters[0]}, 1e-4)["f"]
        f = (values**2 * TABLE[:, :1, None]).reshape(-1, 200).T
        assert np.abs(found.basis.T @ np.linalg.solve(found.matrix, f[found.points]) - f).max() <= 1e-4 * f.max()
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
    assert basis.modes.shape[1:] == (200,) and basis.singular_values[0] == pytest.approx(np.linalg.norm(DATA[:, 3], 2))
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
