"""How a fit reads a table of measurements: its columns, units, deviations and lost frames."""

import numpy as np
import pandas
import polars
import pytest
import xarray
from support.fits import TIMES, U_EXT, holds, measured, saved

import osmoscale
from osmoscale import InputError, OsmoscaleWarning
from osmoscale.fitting.measurements import read_measurements
from osmoscale.online.reduced_model import unwrap_model

pytestmark = pytest.mark.filterwarnings("error::osmoscale.OsmoscaleWarning")


def test_relative_volumes_are_taken_on_request_only(emulator, tmp_path):
    ratios = measured() / measured()[0]
    with pytest.raises(InputError, match=r"size.*--relative"):
        osmoscale.fit(emulator, {"time": TIMES[::4], "volume": ratios[::4]})
    fit = osmoscale.fit(emulator, {"time": TIMES, "volume": ratios}, relative=True)
    assert holds(fit)
    assert fit.size is None

    deviations = np.where(TIMES > 0, 0.005 * ratios, 0)
    by_title = osmoscale.fit(emulator, saved(tmp_path, "t [s],V/V₀,SD", TIMES, ratios, deviations))
    assert by_title.intervals["gamma"] == pytest.approx(fit.intervals["gamma"], rel=0.01)


@pytest.mark.parametrize(("title", "value"), [("error (%)", 0.5), ("sd of V/V0", 0.004)])
def test_deviations_may_be_shares(title, value, emulator):
    fit = osmoscale.fit(emulator, {"time": TIMES, "volume": measured(), title: value})
    assert f"{title!r} for the deviation" in str(fit)
    assert not fit.doubts


def test_a_deviation_of_the_ratio_refers_to_the_earliest_volume_in_any_order_of_rows(emulator):
    volumes = measured()
    backwards = {"time": TIMES[::-1], "volume": volumes[::-1], "sd of V/V0": 0.004}
    read = read_measurements(backwards, unwrap_model(emulator).problem, {}, relative=False)
    np.testing.assert_allclose(read.deviations, 0.004 * volumes[0])


def test_a_column_that_may_be_something_else_is_taken_with_a_warning_unless_it_is_picked(emulator):
    table = {"time": TIMES, "Nucleus volume": measured()}
    with pytest.warns(OsmoscaleWarning, match="may be something else"):
        osmoscale.fit(emulator, table)
    assert not osmoscale.fit(emulator, table, columns={"volume": "Nucleus volume"}).doubts


def test_lost_frames_are_skipped_in_any_spelling(emulator, tmp_path):
    volumes = measured()
    is_lost = np.isin(TIMES, (40, 44, 80))
    expected = osmoscale.fit(emulator, {"time": TIMES[~is_lost], "volume": volumes[~is_lost]})
    cells = volumes.astype(object)
    cells[is_lost] = "", "NaN", "#N/A"
    with_nan = {"time": TIMES, "volume": np.where(is_lost, np.nan, volumes), "note": ["sharp"] * len(TIMES)}
    tables = [
        saved(tmp_path, "time,volume", TIMES, cells),
        {"time": TIMES, "volume": np.ma.array(volumes, mask=is_lost)},
        pandas.DataFrame(with_nan).convert_dtypes()[::-1],
        polars.DataFrame(with_nan).fill_nan(None),
    ]
    for table in tables:
        fit = osmoscale.fit(emulator, table)
        assert fit.intervals == expected.intervals
        assert "Skipped 3 lost" in str(fit)


@pytest.mark.parametrize(
    ("header", "order"),
    [
        ("time_point,seconds,volume", "ftv"),
        ("Frame,Time (s),Area (µm²),Mean,StdDev", "ftvxx"),
        ("time,Area (um^2),S/V ratio,Nucleus volume,V (mV)", "tvxxx"),
        ("time,AreaShape_Perimeter,AreaShape_Area,AreaShape_ConvexArea", "txvx"),
        ("volume_um3,intensity_sd,time_s,volume_fit", "vxtx"),
        ("Cell volume [fl],surface area,Elapsed time,V/V0", "vxtx"),
    ],
)
def test_the_columns_are_found_among_others(header, order, emulator, tmp_path):
    columns = {"f": range(len(TIMES)), "t": TIMES, "v": measured(), "x": np.linspace(1, 50, len(TIMES))}
    fit = osmoscale.fit(emulator, saved(tmp_path, header, *(columns[key] for key in order)))
    np.testing.assert_array_equal(fit.times, TIMES)
    np.testing.assert_array_equal(fit.volumes, columns["v"])
    assert "deviation" not in str(fit)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("time,volume\n0,311\n4,0\n8,290", "row 3: the volume 0 is impossible"),
        ("time,volume\n0,311\n120,230\n124,231", "row 4: the time 124 is past the model's end, 120. .* time.end"),
        ("time,volume\n-4,311\n0,311", "row 2: the time -4 is before the start"),
        ("time,volume,sd\n0,311,1\n4,300,", "row 3: the deviation nan cannot"),
        ("time,volume\n0,311\n4,3OO", "row 3, column volume"),
        ("time_point,volume\n0,311\n1,300", "frames are no times"),
        ("time,volume 1,volume 2\n0,311,300", "several columns for the volume.* --column"),
        ("time (s),time (min),volume\n0,0,311", "several columns for the time"),
        ("0,311\n4,300", "no header"),
        ("time,volume\n0,311\n4,300\n8,290\n12,280", "too few"),
        ("time,volume\n0,\n4,", "too few"),
    ],
)
def test_what_cannot_be_fitted_is_named(lines, words, emulator, tmp_path):
    (tmp_path / "data.csv").write_text(lines)
    with pytest.raises(InputError, match=words):
        osmoscale.fit(emulator, tmp_path / "data.csv")


@pytest.mark.parametrize(
    "data",
    [
        {"time (min)": TIMES / 60, "volume": measured()},
        {"timeMs": TIMES * 1000, "volume": measured()},
        {"Time [d]": TIMES / 86400, "volume": measured()},
        {"time": pandas.to_timedelta(TIMES, unit="s"), "volume": measured()},
        xarray.Dataset({"volume": ("time", measured())}, {"time": ("time", TIMES / 60, {"units": "minutes"})}),
    ],
    ids=["title", "camel case", "letter", "durations", "attribute"],
)
def test_times_in_another_unit_are_refused(data, emulator):
    with pytest.raises(InputError, match="unit"):
        osmoscale.fit(emulator, data)


def test_an_index_or_a_coordinate_serves_as_the_time(emulator):
    series = pandas.Series(measured(), pandas.Index(TIMES, name="time"), name="volume")
    known = pandas.Series({"u_ext": U_EXT})
    plain = osmoscale.fit(emulator, {"time": TIMES, "volume": measured()}, fix={"u_ext": U_EXT})
    for data in (series, series.to_frame(), series.to_xarray(), series.to_frame().to_xarray()):
        assert osmoscale.fit(emulator, data, fix=known).parameters == plain.parameters


def test_minutes_that_fill_the_campaign_s_time_are_taken_for_its_unit_with_a_warning(emulator):
    with pytest.warns(OsmoscaleWarning, match="is in min"):
        osmoscale.fit(emulator, {"time (min)": TIMES, "volume": measured()})
