"""A time with a unit is never taken as a bare number, and the times of results are the ones that people type."""

import datetime

import numpy as np
import pandas as pd
import pint
import polars
import pytest
import xarray as xr
from support import POINT, Waves

from osmoscale import InputError, engine
from osmoscale.model.time_grid import TimeGrid
from osmoscale.training.config import read_config

UNITS = pint.UnitRegistry()


class Quantity(np.ndarray):
    """An array with a `unit`, as Astropy's is. NumPy converts it without a word."""

    unit = UNITS.minute


# As bare numbers, all lie within the model's time.
WITH_UNITS = {
    "timedelta64": np.array([0, 1], "timedelta64[m]"),
    "one timedelta64": np.timedelta64(1, "ns"),
    "list of timedelta64": [0.5, np.timedelta64(1, "m")],
    "timedelta": [datetime.timedelta(seconds=1)],
    "datetime64": np.array([0, 1], "datetime64[s]"),
    "TimedeltaIndex": pd.to_timedelta([0, 1], unit="ns"),
    "Series of durations": pd.Series(pd.to_timedelta([0, 1], unit="ns")),
    "Polars durations": polars.Series([1], dtype=polars.Duration("ns")),
    "DataArray of durations": xr.DataArray(np.array([0, 1], "timedelta64[ns]")),
    "Pint": [0, 1] * UNITS.minute,
    "list of Pint": [1 * UNITS.minute],
    "array with a unit": np.ones(1).view(Quantity),
    "attribute": xr.DataArray([0, 1], attrs={"units": "minutes"}),
    "list with attributes": list(xr.DataArray([0, 1], attrs={"units": "minutes"})),
    "long name": xr.DataArray([0, 1], attrs={"long_name": "Time (min)"}),
    **{name: pd.Series([0, 1], name=name) for name in ("Time (min)", "time (years)", "Time [ps]", "time_d", "tMin")},
}


@pytest.fixture(scope="module")
def solution(rom):
    """Return one solution of the shared ROM, which has 20 steps up to the time 1."""
    return rom.solve(**POINT)


@pytest.mark.parametrize("kind", WITH_UNITS)
def test_times_with_a_unit_are_refused(kind, solution):
    for call in (solution.at, solution.plot):
        with pytest.raises(InputError, match="unit"):
            call(WITH_UNITS[kind])


def test_a_duration_is_no_step_no_end_and_no_time_limit(solution, session):
    duration = np.timedelta64(2, "ns")
    with pytest.raises(InputError, match="Steps are whole numbers"):
        solution.concentration(duration)
    with pytest.raises(InputError, match=r"time\.end must be given as plain numbers"):
        read_config({"time": {"end": duration}})
    with pytest.raises(InputError, match="number of seconds"):
        engine.run_solver(session, Waves(), [[0.5, 0.2]], timeout=duration)


@pytest.mark.parametrize(
    "times",
    [
        xr.DataArray([0.25, 1], attrs={"units": "s"}),
        xr.DataArray([0.25, 1], attrs={"units": "nondimensional"}),
        pd.Series([0.25, 1], name="time (s)"),
        polars.Series("time", [0.25, 1.0]),
        np.array([0.25, 1]) * UNITS.dimensionless,
        np.array([0.25, 1 + 1e-7], np.float32),
    ],
    ids=["attribute", "no unit", "name", "Polars", "dimensionless", "single precision"],
)
@pytest.mark.filterwarnings("ignore::pint.UnitStrippedWarning")
def test_seconds_and_plain_numbers_are_taken(times, solution):
    np.testing.assert_array_equal(solution.at(times).volume, solution.volume[[5, 20]])


def test_results_are_found_by_the_times_that_people_type_and_by_their_own(solution, campaign):
    volume = solution.to_xarray().volume
    typed = [float(f"{step / 20:.2f}") for step in range(21)]
    np.testing.assert_array_equal(volume.sel(time=typed), solution.volume)
    np.testing.assert_array_equal(volume.sel(time=solution.times), solution.volume)
    assert xr.open_zarr(campaign / "snapshots.zarr").time.values.tolist() == typed


@pytest.mark.parametrize(
    ("grid", "step", "time"),
    [(TimeGrid(0.1, 10), 3, 0.03), (TimeGrid(1, 10, grading=3), 3, 0.027), (TimeGrid(1, 9), 7, 7 / 9)],
)
def test_a_step_s_time_is_the_nearest_number_to_its_exact_one(grid, step, time):
    assert grid.times[step] == time
