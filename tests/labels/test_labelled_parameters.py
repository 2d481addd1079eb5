"""Whatever carries the names of parameters is read by them, at every entry point."""

import collections

import numpy as np
import pandas as pd
import pint
import polars
import pytest
import xarray as xr
from support import DATA, POINT, Waves

import osmoscale
from osmoscale import InputError, OsmoscaleWarning, engine
from osmoscale.model.parameters import ParameterSpace
from osmoscale.training.config import read_config

pytestmark = pytest.mark.filterwarnings("error::osmoscale.OsmoscaleWarning")
UNITS = pint.UnitRegistry()

# Square, and against the model's order: so a table that is taken by position, or transposed, gives other values.
FRAME = pd.DataFrame({"width": [0.2, 0.3], "speed": [0.5, 0.6]})
IN_ORDER = [[0.5, 0.2], [0.6, 0.3]]
Row = collections.namedtuple("Row", FRAME.columns)
TABLES = {
    "data frame": lambda frame: frame,
    "transposed frame": lambda frame: frame.T,
    "dict of Series": dict,
    "list of Series": lambda frame: [row for _, row in frame.iterrows()],
    "generator of dicts": lambda frame: (row for row in frame.to_dict("records")),
    "values of a dict": lambda frame: frame.to_dict("index").values(),
    "itertuples": lambda frame: frame.itertuples(),
    "DataArray": xr.DataArray,
    "transposed DataArray": lambda frame: xr.DataArray(frame).T,
    "list of DataArrays": lambda frame: list(xr.DataArray(frame)),
    "Dataset": lambda frame: frame.to_xarray(),
    "Dataset.to_dataarray": lambda frame: frame.to_xarray().to_dataarray(),
    "record array": lambda frame: frame.to_records(index=False),
    "list of records": lambda frame: list(frame.to_records(index=False)),
    "deque of Series": lambda frame: collections.deque(row for _, row in frame.iterrows()),
    "transposed, with names in bytes": lambda frame: xr.DataArray(
        frame.T.values, [("p", np.array(frame.columns, "S")), ("k", range(len(frame)))]
    ),
    "names beside a numbered dimension": lambda frame: xr.DataArray(
        frame.values, {"p": range(frame.shape[1]), "name": ("p", frame.columns)}, ("k", "p")
    ),
    "Polars struct": lambda frame: polars.DataFrame(frame.to_dict("list")).to_struct(),
    "Polars": lambda frame: polars.DataFrame(frame.to_dict("list")),
}
WITH_AN_INDEX = {
    "a parameter as the index": lambda frame: frame.set_index(frame.columns[0]),
    "a parameter as a coordinate": lambda frame: frame.to_xarray().set_coords(frame.columns[0]),
}
ROWS = {
    "dict": FRAME.iloc[0].to_dict(),
    "Series": FRAME.iloc[0],
    "DataArray": xr.DataArray(FRAME)[0],
    "record": FRAME.to_records(index=False)[0],
    "named tuple": Row(*FRAME.iloc[0]),
}


class Echo:
    """A steady model whose field is its parameters, and so shows in which order it got them."""

    parameter_names = ("speed", "width")
    steady = True

    @property
    def fields(self):
        return {"u": {"entry": 2}}

    def solver(self):
        return lambda parameters: {"u": parameters}


@pytest.fixture(scope="module")
def surrogate(client, tmp_path_factory):
    """Return a surrogate that, like `Echo`, gives back its parameters."""
    table = engine.sample([[0.4, 0.7], [0.1, 0.4]], "sobol", 24)
    snapshots = engine.open_snapshots({"u": table}, dict(zip(Echo.parameter_names, table.T)), steady=True)
    with engine.Session(tmp_path_factory.mktemp("echo"), client) as session:
        return engine.emulate(session, snapshots, "u", 1e-6)


@pytest.mark.parametrize("kind", TABLES | WITH_AN_INDEX)
def test_a_table_is_read_by_its_names(kind, rom, surrogate, session):
    make = (TABLES | WITH_AN_INDEX)[kind]
    frame = pd.DataFrame([POINT, POINT | {"alpha": 0.9}] * 2)[list(POINT)[::-1]]
    solved = rom.solve_many(make(frame))
    for name in POINT:
        np.testing.assert_array_equal(solved.parameters[name], frame[name])

    np.testing.assert_allclose(surrogate.predict(make(FRAME)), IN_ORDER, rtol=1e-4)
    np.testing.assert_array_equal(engine.run_solver(session, Echo(), make(FRAME)).parameters, IN_ORDER)


@pytest.mark.parametrize("kind", [kind for kind in TABLES if "transposed" not in kind])
def test_external_snapshots_keep_the_names_of_their_parameters(kind):
    snapshots = engine.open_snapshots({"u": np.ones((2, 3))}, TABLES[kind](FRAME), steady=True)
    assert snapshots._selection.store.parameter_names == ["width", "speed"]
    np.testing.assert_array_equal(snapshots.parameters, FRAME)


def test_external_snapshots_ask_which_way_a_square_table_lies():
    with pytest.raises(InputError, match="Only the rows"):
        engine.open_snapshots({"u": np.ones((2, 3))}, FRAME.T, steady=True)


@pytest.mark.parametrize("kind", ROWS)
def test_a_row_is_read_by_its_names(kind, surrogate):
    class Spy(Echo):
        def solver(self):
            def solve(parameters):
                seen.append(parameters.tolist())
                return {"u": parameters}

            return solve

    seen = []
    engine.check_model(Spy(), ROWS[kind])
    assert seen == IN_ORDER[:1]
    np.testing.assert_allclose(surrogate.predict(ROWS[kind]), IN_ORDER[:1], rtol=1e-4)


@pytest.mark.parametrize("dimensions", [("parameter", "solve"), ("mu", "sample"), ("p", "run")], ids=str)
def test_an_axis_that_is_named_for_the_parameters_is_found(dimensions, surrogate):
    table = xr.DataArray(np.transpose(IN_ORDER), dims=dimensions)
    np.testing.assert_allclose(surrogate.predict(table.T), IN_ORDER, rtol=1e-4)
    np.testing.assert_allclose(surrogate.predict(table), IN_ORDER, rtol=1e-4)


def test_a_solution_s_own_dataset_gives_its_parameters_again(rom):
    solved = rom.solve_many(POINT | {"alpha": [0.2, 0.8]})
    np.testing.assert_array_equal(rom.solve_many(solved.to_xarray().coords.to_dataset()).volume, solved.volume)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"speed": FRAME["speed"], "width": FRAME["width"][::-1]}, "different orders"),
        ({"speed": xr.DataArray([0.5, 0.6], dims="a"), "width": xr.DataArray([0.2, 0.3], dims="b")}, "dimensions"),
        ({"speed": pd.Series(0.5, list("ab")), "width": pd.Series(0.2, list("bz"))}, "different orders"),
        (FRAME.T.rename(index=str.title), "unknown column 'Width'"),
        ({"speed": 0.5, "width": 0.2, "widht": 0.3 * UNITS.mm}, "unknown column 'widht'"),
        ([FRAME.iloc[0], [0.6, 0.3]], "Row 1 of the table has no names"),
        (xr.DataArray(FRAME.rename(columns={"width": "height"})), "unknown column 'height'"),
        (pd.Series([0.5, 0.6], index=["speed", "speed"]), "two columns named 'speed'"),
        ({"speed": [0.5] * UNITS("mm/s"), "width": 0.2}, "quantity in millimeter / second"),
        ({"speed": [0.5 * UNITS("mm/s")], "width": 0.2}, "quantity in millimeter / second"),
        ({"speed": xr.DataArray([0.5] * UNITS("mm/s")), "width": 0.2}, "quantity in millimeter / second"),
        (IN_ORDER * UNITS("mm"), "quantity in millimeter"),
        ({"speed": np.array([1], "timedelta64[ns]"), "width": 0.2}, "duration"),
    ],
)
def test_labels_that_cannot_be_honoured_are_refused(table, words, surrogate):
    with pytest.raises(InputError, match=words):
        surrogate.predict(table)


def test_notes_and_dates_beside_the_parameters_are_passed_over(surrogate):
    frame = FRAME.assign(unit="mm", measured=pd.Timestamp("2020-01-01"))
    np.testing.assert_allclose(surrogate.predict(frame), IN_ORDER, rtol=1e-4)


def test_one_parameter_with_a_unit_is_refused(rom):
    with pytest.raises(InputError, match="alpha must be given as plain numbers"):
        rom.solve(**POINT | {"alpha": 30 * UNITS("percent")})


def test_one_parameter_with_the_label_of_another_is_refused(rom):
    with pytest.raises(InputError, match="alpha is labelled 'gamma'"):
        rom.solve(**POINT | {"alpha": pd.Series({"gamma": 0.5})})


def test_a_table_whose_rows_are_in_another_order_than_the_snapshots_is_refused():
    fields = xr.Dataset({"u": (("trajectory", "x"), np.eye(2))}, {"trajectory": [1, 0]})
    with pytest.raises(InputError, match="same labels in different orders"):
        engine.open_snapshots(fields, FRAME, steady=True)
    np.testing.assert_array_equal(engine.open_snapshots(fields, FRAME[::-1], steady=True).parameters, FRAME[::-1])


RANGES = {"width": (0.0, 0.5), "speed": (0.3, 0.8)}
BOXES = {
    "dict": RANGES,
    "columns": pd.DataFrame(RANGES),
    "rows": pd.DataFrame(RANGES).T,
    "ends by name": pd.DataFrame(RANGES, index=["min", "max"]).T[["max", "min"]],
    "bounds by name": pd.DataFrame(RANGES, index=["lower_bound", "upper_bound"]).T.iloc[:, ::-1],
    "ends of other names": pd.DataFrame(RANGES, index=["von", "bis"]).T,
    "DataArray": xr.DataArray(pd.DataFrame(RANGES, index=["low", "high"])),
}


@pytest.mark.parametrize("kind", BOXES)
def test_a_box_is_read_by_its_names(kind, session):
    with pytest.warns(OsmoscaleWarning, match=r"\['width', 'speed'\] in this order"):
        corners = engine.sample(BOXES[kind], "grid", 2)
    np.testing.assert_array_equal(corners[[0, -1]].T, list(RANGES.values()))

    table = engine.sample([[0.35, 0.75], [0.05, 0.45]], "sobol", 24)
    snapshots = engine.open_snapshots({"u": table}, dict(zip(Echo.parameter_names, table.T)), steady=True)
    learned = engine.emulate(session, snapshots, "u", 1e-6, box=BOXES[kind])
    np.testing.assert_array_equal(learned.box, [RANGES["speed"], RANGES["width"]])


def test_a_box_with_its_ends_down_the_rows_is_not_scrambled():
    with pytest.raises(InputError, match=r"\(low, high\) for each"):
        engine.sample([[0, 0, 0], [1, 2, 3]], "grid", 2)
    ends = pd.DataFrame([[0, 0, 0], [1, 2, 3]], index=["low", "high"])
    np.testing.assert_array_equal(engine.sample(ends, "grid", 2)[-1], [1, 2, 3])


def test_a_box_may_have_a_column_for_each_end():
    ends = polars.DataFrame({"ub": [1, 20], "lb": [0, 10]})
    np.testing.assert_array_equal(engine.sample(ends, "grid", 2)[[0, -1]], [[0, 10], [1, 20]])


def test_the_labels_of_an_inner_product_are_told_of(session):
    product = pd.DataFrame(np.diag([1.0, 2.0]), index=["b", "a"], columns=["b", "a"])
    with pytest.warns(OsmoscaleWarning, match="labels are not read"):
        engine.pod(session, engine.open_snapshots({"u": np.eye(2)}, steady=True), "u", 1e-3, product)


def test_tolerances_and_campaigns_may_be_series(session):
    snapshots = engine.run_solver(session, Waves(), [[0.5, 0.2]])
    functions = {"loose": lambda states: states["u"], "tight": lambda states: states["u"]}
    interpolants = engine.ei_greedy(session, snapshots, functions, pd.Series({"tight": 1e-6, "loose": 0.3}))
    assert interpolants["tight"].errors[-1] <= 1e-6 < interpolants["loose"].errors[-1]
    assert read_config({"parameters": pd.Series({"beta": 0.02, "alpha": 0.7})}).space.fixed["alpha"] == 0.7


def test_the_ends_of_the_box_and_fixed_values_are_taken_in_single_precision():
    emulator = osmoscale.load_rom(next(DATA.rglob("emulator*.npz")))
    ends = np.array(list(emulator.parameter_ranges.values())).T
    single = emulator.solve_many(ends.astype(np.float32))
    np.testing.assert_allclose(single.volume, emulator.solve_many(ends).volume, rtol=1e-6)
    emulator.solve(**single[0].parameters, gamma=np.float32(0.1))
    with pytest.raises(InputError, match="outside the trained range"):
        emulator.solve_many(ends * (1 + 1e-6))


@pytest.mark.parametrize(("low", "high", "value"), [(1e-12, 1, 1e-13), (1e6, 1e6 + 0.1, 1e6 + 0.11), (0, 1, -1e-8)])
def test_the_allowance_for_rounding_is_small_beside_any_range(low, high, value):
    space = ParameterSpace({"alpha": [low, high]})
    assert space.outside(np.array([[low], [high], [value]])).ravel().tolist() == [False, False, True]


def test_a_dataset_s_table_of_parameters_is_read_by_its_names_unless_one_comes_twice():
    variables = {
        "u": (("run", "time", "x"), np.ones((2, 1, 3))),
        "parameters": (("parameter", "run"), [[1.0, 2.0], [3.0, 4.0]]),
    }
    snapshots = engine.open_snapshots(xr.Dataset(variables, {"parameter": [b"a", b"b"], "run": ["slow", "fast"]}))
    assert snapshots._selection.store.parameter_names == ["a", "b"]
    np.testing.assert_array_equal(snapshots.parameters, [[1, 3], [2, 4]])

    with pytest.raises(InputError, match="two columns named 'a'"):
        engine.open_snapshots(xr.Dataset(variables, {"parameter": ["a", "a"]}))
