"""Ways in which a user's model could be stored wrongly without a word."""

import importlib
import multiprocessing
import shutil
import subprocess
import sys
from collections import deque
from functools import partial
from operator import add

import numpy as np
import pandas
import pytest
import xarray

from osmoscale import InputError, OsmoscaleError, SolveError, engine
from osmoscale.engine.execution.maps.assignments import Assignments


def model_of(solve, **more):
    """Return a model with one parameter and three nodes, whose solver is `solve`. `more` adds or replaces members."""
    members = {"parameter_names": ("a",), "fields": {"u": {"time": 1, "node": 3}}, "solver": lambda self: solve}
    return type("Model", (), members | more)()


def stored(folder, client, model):
    """Solve the model at 1, 2, 3 and 4, and return the first stored value of the last trajectory."""
    with engine.Session(folder, client) as session:
        return engine.run_solver(session, model, [[1], [2], [3], [4]]).read(3, "u")[0, 0]


def test_an_edited_model_is_not_solved_by_the_old_solver(client, tmp_path):
    for factor in (1, 10):
        assert stored(tmp_path / "run", client, model_of(lambda p, f=factor: [{"u": f * p.repeat(3)}])) == 4 * factor
        shutil.rmtree(tmp_path / "run")


MODULE = """
class Model:
    parameter_names, fields = ("a",), {{"u": {{"time": 1, "node": 1}}}}

    def solver(self):
        return lambda p: [{{"u": {} * p}}]
"""


def test_workers_that_hold_an_old_version_of_a_module_say_so(client, tmp_path, monkeypatch):
    (tmp_path / "edited_model.py").write_text(MODULE.format(1))
    monkeypatch.syspath_prepend(tmp_path)
    client.run(exec, f"import sys; sys.path.append({str(tmp_path)!r}); import edited_model")
    try:
        module = importlib.import_module("edited_model")
        assert stored(tmp_path / "first", client, module.Model()) == 4
        (tmp_path / "edited_model.py").write_text(MODULE.format(100))
        with pytest.raises(OsmoscaleError, match=r"another version of the module edited_model.*restart"):
            stored(tmp_path / "second", client, importlib.reload(module).Model())
    finally:
        del sys.modules["edited_model"]


@pytest.mark.parametrize("batch", [0, -1])
def test_a_batch_holds_at_least_one_item(session, batch):
    with pytest.raises(InputError, match="batch"):
        list(session.map(add, 1, [1, 2, 3], batch=batch))


@pytest.mark.parametrize(
    "items",
    [np.arange(1), np.arange(5), deque([0, 1]), pandas.Series([0, 1, 2], index=[2.0, 0.0, 1.0]), dict.fromkeys([0, 1])],
    ids=["one", "array", "deque", "series", "keys"],
)
def test_map_takes_any_sequence_and_any_callable(session, items):
    assert list(session.map(partial(add), 10, items)) == [10 + item for item in range(len(items))]


@pytest.mark.parametrize(
    "values",
    [
        np.ma.masked_invalid([1, np.nan, 3]),
        np.ma.array([1, 2, 3], mask=[0, 1, 0]),
        np.array([1, 1e200, 3], dtype=np.longdouble) ** 2,
        [1.0, None, 3.0],
        pandas.Series([1, None, 3], dtype="Float64"),
    ],
    ids=["masked NaN", "masked", "too large", "None", "missing"],
)
def test_what_would_be_stored_as_not_finite_is_a_failure(session, values):
    with pytest.raises(SolveError, match="the u is not finite"):
        engine.run_solver(session, model_of(lambda _: [{"u": values}]), [[1]])


def test_a_program_that_fails_is_a_failed_trajectory(session):
    def solve(parameters):
        subprocess.run(["sh", "-c", f"echo no mesh >&2; exit {parameters[0]:.0f}"], check=True, capture_output=True)
        yield {"u": np.ones(3)}

    snapshots = engine.run_solver(session, model_of(solve), [[0], [3]], skip_failed=True)
    assert len(snapshots) == 1
    assert snapshots.failures[0]["cause"].endswith("exit status 3. no mesh")


def test_a_solver_may_start_processes(session):
    def solve(parameters):
        with multiprocessing.get_context("fork").Pool(1) as pool:
            yield {"u": pool.map(abs, [-parameters[0]] * 3)}

    assert engine.run_solver(session, model_of(solve), [[2]]).read(0, "u").tolist() == [[2, 2, 2]]


def test_steady_problems_have_no_time_axis_and_share_tasks(session, monkeypatch):
    x = np.linspace(0, 1, 30)
    table = np.linspace(1, 2, 600)[:, None]
    tasks = []
    plain_add = Assignments.add

    def counting_add(*arguments, **options):
        tasks.append(1)
        return plain_add(*arguments, **options)

    monkeypatch.setattr(Assignments, "add", counting_add)
    fields = {"u": {"node": 30}, "flux": {}}
    exact = 1 / (x + table)
    model = model_of(lambda p: {"u": 1 / (x + p), "flux": p[0]}, fields=fields, steady=True)
    snapshots = engine.run_solver(session, model, table)
    assert len(tasks) < 60
    assert snapshots.read(599, "flux") == 2
    np.testing.assert_array_equal(snapshots.read(7, "u"), exact[7])
    data = xarray.open_zarr(session.folder / "snapshots.zarr").isel(trajectory=7)
    assert data.u.values.tolist() == exact[7].tolist()
    assert data.flux.values == table[7, 0]

    basis = engine.pod(session, engine.open_snapshots(session.folder), "u", 1e-4)
    np.testing.assert_allclose(basis.singular_values[:3], np.linalg.svd(exact)[1][:3], rtol=1e-6)
    square = engine.ei_greedy(session, snapshots, {"f": lambda states: states["u"] ** 2}, 1e-5)["f"]
    interpolated = square.basis.T @ np.linalg.solve(square.matrix, exact.T[square.points] ** 2)
    assert np.abs(interpolated - exact.T**2).max() < 1e-5


@pytest.mark.parametrize(
    "solve", [lambda p: {"u": np.ones(3)}, lambda p: [{"u": np.ones(3)}]], ids=["returns", "yields"]
)
def test_a_steady_model_that_does_not_say_so_is_told(solve):
    with pytest.raises(InputError, match="steady = True"):
        engine.check_model(model_of(solve, fields={"u": {"node": 3}}), [1])


@pytest.mark.parametrize("timeout", [0, -1, np.nan, "60", True])
def test_a_time_limit_is_a_positive_number(timeout):
    with pytest.raises(InputError, match="timeout must be a positive number"):
        engine.run_solver(None, model_of(lambda _: []), [[1]], timeout=timeout)
