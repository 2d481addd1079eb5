"""An axis is found by its name, and an ambiguous one is asked for."""

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from osmoscale import InputError, OsmoscaleWarning, engine

pytestmark = pytest.mark.filterwarnings("error::osmoscale.OsmoscaleWarning")
U = np.random.default_rng(0).random((6, 8, 60))  # (trajectory, time, x)
SPACE_FIRST = U.swapaxes(1, 2)


def first_trajectory(source, **options):
    """Open the source as snapshots, and read the first trajectory of u."""
    return engine.open_snapshots(source, **options).read(0, "u")


@pytest.mark.parametrize(
    "time",
    [
        *("time", "t", "Time", "TIME", "times", "time_step", "timeSteps", "Time (s)", "t_ms", "n_times", "step"),
        *("frames", "timestamp", "datetime", "seconds", "hours", "year"),
    ],
)
@pytest.mark.parametrize("space", ["x", "shell"])
def test_time_is_found_in_any_usual_spelling(time, space):
    u = xr.DataArray(SPACE_FIRST, dims=("trajectory", space, time))
    np.testing.assert_array_equal(first_trajectory({"u": u}), U[0])
    np.testing.assert_array_equal(first_trajectory(xr.Dataset({"u": u})), U[0])


@pytest.mark.parametrize(
    "coordinate", [("k", np.arange(8).astype("timedelta64[s]")), ("k", np.arange(8), {"axis": "T"})], ids=["type", "CF"]
)
def test_time_is_found_by_its_coordinate(coordinate):
    dataset = xr.Dataset({"u": (("run", "n", "k"), SPACE_FIRST)}, {"k": coordinate})
    np.testing.assert_array_equal(first_trajectory(dataset), U[0])


@pytest.mark.parametrize("trajectory", ["trajectory", "run", "Sample", "member", "case_id"])
@pytest.mark.parametrize("order", [(2, 1, 0), (1, 0, 2), (0, 2, 1)], ids=str)
def test_the_trajectories_are_found_wherever_they_stand(trajectory, order):
    dimensions = [(trajectory, "time", "x")[axis] for axis in order]
    np.testing.assert_array_equal(first_trajectory(xr.Dataset({"u": (dimensions, U.transpose(order))})), U[0])


def test_the_names_in_netcdf_hdf5_and_zarr_files_are_read(tmp_path):
    dimensions = ("run", "x", "time")
    xr.Dataset({"u": (dimensions, SPACE_FIRST)}).to_netcdf(tmp_path / "u.nc")
    with netCDF4.Dataset(tmp_path / "u.nc") as file:
        np.testing.assert_array_equal(first_trajectory({"u": file["u"]}), U[0])

    with h5py.File(tmp_path / "u.h5", "w") as file:
        labelled = file.create_dataset("u", data=SPACE_FIRST)
        for dimension, name in zip(labelled.dims, dimensions):
            dimension.label = name
        np.testing.assert_array_equal(first_trajectory({"u": labelled}), U[0])

    named = zarr.create_array(tmp_path / "u.zarr", data=SPACE_FIRST, dimension_names=dimensions)
    np.testing.assert_array_equal(first_trajectory({"u": named}), U[0])


def test_each_array_of_a_dict_may_have_its_own_names():
    source = {"v": xr.DataArray(U, dims=("run", "time", "x")), "u": xr.DataArray(SPACE_FIRST, dims=("case", "n", "t"))}
    np.testing.assert_array_equal(first_trajectory(source), U[0])


@pytest.mark.parametrize(
    ("dimensions", "steady", "words"),
    [
        (("Re", "Pr", "x", "time"), False, r"stack\(trajectory=\['Re', 'Pr'\]\)"),
        (("Re", "Pr", "time", "x"), False, r"stack\(trajectory=\['Re', 'Pr'\]\)"),
        (("Re", "Pr", "y", "x"), True, r"stack\(trajectory=\['Re', 'Pr'\]\)"),
        (("run", "member", "time", "x"), False, r"stack\(trajectory=\['run', 'member'\]\)"),
        (("Time", "z", "y", "x"), False, "expand_dims"),
        (("step", "z", "y", "x"), False, "expand_dims"),
        (("x", "y", "z", "time"), False, "expand_dims"),
        (("run", "z", "y", "x"), False, "steady=True"),
        (("run", "z (m)", "y (m)", "x (m)"), False, "steady=True"),
        (("node", "time", "x", "y"), False, "expand_dims"),
        (("cell", "time", "component", "k"), False, "expand_dims"),
        (("run", "level", "x", "T"), False, "Name that one 'time'"),
        (("run", "t", "x", "Time"), False, "Name the right one 'time'"),
    ],
    ids=str,
)
def test_an_ambiguous_axis_is_asked_for(dimensions, steady, words):
    dataset = xr.Dataset({"u": (dimensions, SPACE_FIRST.reshape(2, 3, 60, 8))})
    with pytest.raises(InputError, match=words):
        engine.open_snapshots(dataset, steady=steady)


def test_the_advice_on_a_grid_of_parameters_and_on_a_single_run_works():
    grid = xr.Dataset(
        {"u": (("Re", "Pr", "x", "time"), SPACE_FIRST.reshape(2, 3, 60, 8))}, {"Re": [10, 20], "Pr": [1, 2, 3]}
    )
    snapshots = engine.open_snapshots(grid.stack(trajectory=["Re", "Pr"]))
    np.testing.assert_array_equal(snapshots.read(4, "u"), U[4])
    assert snapshots.parameters[4].tolist() == [20, 2]

    single = xr.Dataset({"u": (("Time", "y", "x"), U[0].reshape(8, 6, 10))})
    assert first_trajectory(single.expand_dims("trajectory")).shape == (8, 6, 10)


def test_the_coordinate_of_a_sweep_is_its_parameter():
    sweep = xr.Dataset({"u": (("Re", "time", "x"), U)}, {"Re": 10.0 * np.arange(1, 7)})
    assert engine.open_snapshots(sweep).parameters[:, 0].tolist() == [10, 20, 30, 40, 50, 60]


@pytest.mark.parametrize("first", ["cell", "point", "r", "year"])
def test_a_first_dimension_before_time_and_space_counts_the_solves(first):
    np.testing.assert_array_equal(first_trajectory(xr.Dataset({"u": ((first, "time", "node"), U)})), U[0])


def test_numbers_along_the_solves_that_are_not_taken_as_parameters_are_told_of():
    numbers = 10.0 * np.arange(1, 7)
    sweep = xr.Dataset({"u": (("Re", "time", "x"), U), "Pr": ("Re", numbers)})
    assert engine.open_snapshots(sweep.assign_coords(Re=np.arange(6))).parameters.shape == (6, 1)

    for source, parameters, name in [
        (sweep.assign_coords(Re=numbers), None, "Re"),
        (sweep.assign(delay=("Re", numbers.astype("timedelta64[s]"))), None, "delay"),
        ({"u": U}, pd.DataFrame({"a": numbers, "b": 1.0}).set_index("a"), "a"),
    ]:
        with pytest.warns(OsmoscaleWarning, match=f"'{name}' labels the trajectories"):
            engine.open_snapshots(source, parameters)


def test_a_series_that_is_labelled_by_the_solves_is_one_parameter():
    u = xr.DataArray(U, {"run": list("abcdef")}, ("run", "time", "x"))
    snapshots = engine.open_snapshots({"u": u}, pd.Series(np.arange(6.0), index=list("abcdef")))
    assert snapshots.parameters[:, 0].tolist() == [0, 1, 2, 3, 4, 5]

    with pytest.raises(InputError, match="different orders"):
        engine.open_snapshots({"u": u}, {"p": np.ones(6), "q": pd.Series(1.0, index=list("fedcbz"))})


def test_fields_whose_trajectories_are_in_different_orders_are_refused():
    u = xr.DataArray(U, {"run": np.arange(6)}, ("run", "time", "x"))
    with pytest.raises(InputError, match="different orders"):
        engine.open_snapshots({"u": u, "v": u[::-1]})


class Labelled:
    """A steady model that declares its field as (y, x), and returns it with other names or in another order."""

    parameter_names = ("a",)
    steady = True

    def __init__(self, dimensions):
        self.fields = {"u": {"y": 2, "x": 2}}
        self.dimensions = dimensions

    def solver(self):
        return lambda parameters: {"u": xr.DataArray([[1, 2], [3, 4]], dims=self.dimensions)}


def test_a_solver_s_labelled_fields_are_stored_as_declared(session):
    assert engine.run_solver(session, Labelled(("x", "y")), [[0]]).read(0, "u").tolist() == [[1, 3], [2, 4]]
    with pytest.raises(InputError, match="Name them alike"):
        engine.check_model(Labelled(("x", "row")), [0])
