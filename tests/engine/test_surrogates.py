"""Surrogates of fields that are known in closed form."""

import json
import subprocess
import sys

import numpy as np
import pandas
import pytest
import xarray
from scipy import optimize
from support import DATA, Waves

import osmoscale
from osmoscale import FormatError, InputError, OsmoscaleWarning, engine
from osmoscale.surrogates import kriging
from osmoscale.surrogates.kernels import KINDS

pytestmark = pytest.mark.filterwarnings("error::osmoscale.OsmoscaleWarning")
X = np.linspace(0, 1, 50)
BOX = [[0.5, 2], [-1, 1]]


def smooth(table):
    """Return a field that is analytic in both parameters, (rows, 50)."""
    a, b = table.T[:2, :, None]
    return np.exp(-a * X) + 0.3 * np.sin(2 * b + 3 * X)


def kinked(table):
    """Return a field that has two kinks in the parameters, (rows, 50)."""
    return 1 + np.abs(table[:, :1] - 1.2) * X + np.abs(table[:, 1:2] + 0.4 * table[:, :1]) * X**2


def emulated(session, function, table, names=None, **options):
    """Return the surrogate of a steady field, which `function` gives at the rows of `table`."""
    parameters = dict(zip(names, table.T)) if names else table
    snapshots = engine.open_snapshots({"u": function(table)}, parameters, steady=True)
    return engine.emulate(session, snapshots, "u", 1e-7, **options)


def relative_errors(predicted, true):
    """Return the relative Euclidean error of each sample along the first axis."""
    count = len(true)
    errors = np.linalg.norm((predicted - true).reshape(count, -1), axis=1)
    return errors / np.linalg.norm(true.reshape(count, -1), axis=1)


@pytest.fixture(scope="module")
def surrogate(client, tmp_path_factory):
    """Return a surrogate of the smooth field over a and b, with a third parameter c that is always 7."""
    table = np.column_stack([engine.sample(BOX, "sobol", 64), np.full(64, 7.0)])
    with engine.Session(tmp_path_factory.mktemp("surrogate"), client) as session:
        return emulated(session, smooth, table, ("a", "b", "c"))


def test_a_smooth_field_is_learned_and_its_error_foreseen(surrogate):
    unseen = engine.sample(BOX, "random", 200, corners=False)
    errors = relative_errors(surrogate.predict({"a": unseen[:, 0], "b": unseen[:, 1]}), smooth(unseen))
    assert errors.max() < 1e-5
    assert surrogate.errors.shape == (64,)
    assert 1 / 3 < np.median(surrogate.errors) / np.median(errors) < 3
    assert surrogate.info["regressor"].startswith("polynomial")


def test_a_kernel_is_taken_where_it_does_better(session, tmp_path):
    learned = emulated(session, kinked, engine.sample(BOX, "sobol", 100))
    unseen = engine.sample(BOX, "random", 300, corners=False)
    learned.save(tmp_path / "u.npz")
    errors = relative_errors(osmoscale.load_surrogate(tmp_path / "u.npz").predict(unseen), kinked(unseen))
    assert learned.info["regressor"].startswith("kernel")
    assert errors.mean() < 3e-3
    assert 1 / 3 < learned.errors.mean() / errors.mean() < 3


def test_a_solved_field_in_time_is_predicted_whole(session):
    model = Waves(steps=6, nodes=40)
    box = [[0.1, 0.3], [0.2, 0.4]]
    learned = engine.emulate(session, engine.run_solver(session, model, engine.sample(box, "sobol", 32)), "u", 1e-6)
    assert learned.parameter_names == model.parameter_names
    predicted = learned.predict({"width": 0.33, "speed": [0.17, 0.25]})
    np.testing.assert_allclose(predicted, [model.exact(0.17, 0.33), model.exact(0.25, 0.33)], atol=1e-4)


def test_the_errors_include_what_the_pod_leaves_out(session):
    table = engine.sample(BOX, "sobol", 32)
    fields = smooth(table).reshape(32, 1, 25, 2)
    dataset = xarray.Dataset(
        {"u": (("run", "time", "node", "component"), fields), "parameters": (("run", "parameter"), table)},
        {"parameter": ["a", "b"]},
    )
    learned = engine.emulate(session, engine.open_snapshots(dataset), "u", 0.03)
    modes = np.linalg.svd(smooth(table), full_matrices=False).Vh[: learned.info["modes"]]
    projected = smooth(table) @ modes.T @ modes
    np.testing.assert_allclose(learned.errors, relative_errors(projected, smooth(table)), atol=2e-4)
    assert learned.predict({"a": 1, "b": 0}).shape == (1, 1, 25, 2)


def test_parameters_are_taken_by_name_or_position(surrogate):
    expected = surrogate.predict([[1.1, 0.2, 7]])
    named = {"b": 0.2, "a": 1.1}
    for given in ([1.1, 0.2, 7], named, [named], pandas.DataFrame([named]), pandas.Series(named | {"c": 7})):
        np.testing.assert_array_equal(surrogate.predict(given), expected)
    assert surrogate.predict(np.empty((0, 3))).shape == (0, 50)
    assert np.isfinite(surrogate.predict(surrogate.box.T.astype(np.float32))).all()


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"a": [1, 2.01], "b": 0}, r"a = 2.01 \(row 1\) lies outside 0.5 to 2"),
        ({"a": 1, "b": 0, "c": 8}, "c = 8"),
        ({"a": 1}, "no column for b"),
        ({"a": 1, "b": 0, "d": 0}, "unknown column 'd'"),
        ([1, 0], "shape"),
        ([1, np.nan, 7], "finite"),
        ("a", "numbers"),
    ],
)
def test_bad_points_are_refused(given, words, surrogate):
    with pytest.raises(InputError, match=words):
        surrogate.predict(given)


def test_a_declared_box_reaches_beyond_the_samples(session):
    table = engine.sample(BOX, "random", 40, corners=False)
    learned = emulated(session, smooth, table, box=BOX)
    np.testing.assert_allclose(learned.predict(np.transpose(BOX)), smooth(np.transpose(BOX)), atol=3e-3)
    with pytest.raises(InputError, match="have no names"):
        learned.predict({"a": 1, "b": 0})
    for box, words in (
        ([[0.5, 1], [-1, 1]], "hold all snapshots"),
        ([0, 1], "low, high"),
        ([(0.5, 2), (1,)], "low, high"),
        ({"e": (0, 1)}, "unknown"),
    ):
        with pytest.raises(InputError, match=words):
            emulated(session, smooth, table, ("a", "b"), box=box)


def test_the_errors_of_a_coarse_grid_hold_between_its_lines(session):
    with pytest.warns(OsmoscaleWarning, match="only 6 values"):
        learned = emulated(session, smooth, engine.sample(BOX, "grid", 6))
    unseen = engine.sample(BOX, "random", 200, corners=False)
    assert relative_errors(learned.predict(unseen), smooth(unseen)).mean() < learned.errors.mean() < 3e-3


def test_a_box_far_beyond_the_samples_is_told_of(session):
    with pytest.warns(OsmoscaleWarning, match="box empty"):
        emulated(session, smooth, engine.sample(BOX, "sobol", 32), box=[[0.5, 4], [-2, 2]])


def test_too_few_samples_are_refused(session):
    with pytest.raises(InputError, match="4 samples are too few"):
        emulated(session, smooth, np.tile(engine.sample(BOX, "grid", 2), (5, 1)))
    with pytest.raises(InputError, match="no parameters"):
        engine.emulate(session, engine.open_snapshots({"u": np.ones((9, 4))}, steady=True), "u", 1e-3)


@pytest.mark.parametrize(
    ("function", "table", "words"),
    [
        (smooth, engine.sample(BOX, "sobol", 8), "8 samples are too few"),
        (
            lambda table: np.sin(90 * table[:, :1] * table[:, 1:] + X),
            engine.sample(BOX, "sobol", 30),
            "too few to learn",
        ),
        (smooth, np.reshape(np.meshgrid(np.linspace(0.5, 2, 12), [-1, 0, 1]), (2, -1)).T, "only 3 values of b"),
        (smooth, np.linspace(*np.transpose(BOX), 30), "leave much of their box empty"),
        (
            smooth,
            np.array([*([a, 0] for a in np.linspace(0.5, 2, 9)), *([1.2, b] for b in X[::7] * 2 - 1)]),
            "box empty",
        ),
        (smooth, np.array([[a, b + 1e-6 * a] for a in np.linspace(0.5, 2, 10) for b in (-1, 0, 1)]), "only 3 values"),
    ],
    ids=["few", "wild", "coarse grid", "diagonal", "one at a time", "jittered grid"],
)
def test_samples_that_cannot_carry_a_surrogate_are_told_of_also_on_loading(function, table, words, session, tmp_path):
    with pytest.warns(OsmoscaleWarning, match=words):
        emulated(session, function, table, ("a", "b")).save(tmp_path / "u.npz")
    with pytest.warns(OsmoscaleWarning, match=words):
        osmoscale.load_surrogate(tmp_path / "u.npz")


def test_repeated_rows_do_not_flatter_the_errors(session):
    table = engine.sample(BOX, "sobol", 24)
    once, twice = (emulated(session, kinked, rows) for rows in (table, np.tile(table, (2, 1))))
    np.testing.assert_allclose(twice.errors, np.tile(once.errors, 2), rtol=0.05)


def test_samples_beyond_the_fitted_ones_test_the_fit(session, monkeypatch):
    monkeypatch.setattr("osmoscale.engine.emulation.MAX_FITTED", 25)
    table = engine.sample(BOX, "sobol", 60)
    learned = emulated(session, kinked, table)
    is_measured = np.isclose(learned.errors, relative_errors(learned.predict(table), kinked(table)), rtol=1e-3)
    assert is_measured.sum() == 35


@pytest.mark.parametrize("value", [0, 3])
def test_a_field_that_does_not_vary_is_given_back(value, session):
    learned = emulated(session, lambda table: np.full((len(table), 4), float(value)), engine.sample(BOX, "sobol", 20))
    np.testing.assert_allclose(learned.predict([1, 0]), np.full((1, 4), value), atol=1e-12)
    assert learned.errors.max() < 1e-12


@pytest.mark.parametrize("kind", KINDS)
def test_a_kernel_s_error_is_that_of_leaving_each_out_and_has_its_gradient(kind):
    points = np.random.default_rng(0).random((12, 2))
    values = kinked(points)
    logarithms = np.log([0.4, 0.7, 1e-4])
    prior = kriging.KernelPrior(kind, np.array([0.4, 0.7]), 1e-4)
    misses = []
    for index in range(12):
        others = np.arange(12) != index
        predicted = prior.features(points[others])(points[[index]]) @ prior.weights(points[others], values[others])
        misses.append(np.linalg.norm(predicted - values[index]))
    error, gradient = kriging._error(logarithms, kind, points, values)
    assert error == pytest.approx(np.log(sum(misses)))
    differences = optimize.approx_fprime(logarithms, lambda at: kriging._error(at, kind, points, values)[0], 1e-6)
    np.testing.assert_allclose(gradient, differences, atol=1e-4)


def test_the_file_loads_on_numpy_alone_and_bad_ones_are_named(surrogate, tmp_path):
    surrogate.save(tmp_path / "u.npz")
    script = """
import json, sys, numpy
before = {name.partition(".")[0] for name in sys.modules}
import osmoscale
values = osmoscale.load_surrogate(sys.argv[1]).predict({"a": 1, "b": 0})
new = {name.partition(".")[0] for name in sys.modules} - before - sys.stdlib_module_names
print(json.dumps([sorted(new), values.tolist()]))
"""
    imported, values = json.loads(subprocess.check_output([sys.executable, "-c", script, tmp_path / "u.npz"]))
    assert imported == ["osmoscale"]
    np.testing.assert_array_equal(values, surrogate.predict({"a": 1, "b": 0}))

    (tmp_path / "cut.npz").write_bytes((tmp_path / "u.npz").read_bytes()[:-300])
    arrays = dict(np.load(tmp_path / "u.npz"))
    np.savez(tmp_path / "new.npz", **arrays | {"header": str(arrays["header"]).replace('version": 1', 'version": 2')})
    for path, words in (
        (tmp_path / "cut.npz", "cut"),
        (tmp_path / "new.npz", "newer"),
        (DATA / "shrunk-3.npz", "load_rom"),
    ):
        with pytest.raises(FormatError, match=words):
            osmoscale.load_surrogate(path)


@pytest.mark.parametrize(("name", "function"), [("polynomial", smooth), ("kernel", kinked)])
def test_version_1_of_the_file_still_predicts_within_its_errors(name, function):
    table = np.array([[0.9, 0.3], [1.7, -0.6]])
    stored = osmoscale.load_surrogate(DATA / f"surrogate-1-{name}.npz")
    assert stored.info["regressor"].startswith(name)
    assert relative_errors(stored.predict(table), function(table)).max() < stored.errors.max()
