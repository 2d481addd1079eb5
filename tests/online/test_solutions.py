"""Labelled results, tables by name, and the full-order model in hand."""

import json

import nbformat
import numpy as np
import pandas
import polars
import pytest
import xarray
from nbclient import NotebookClient
from support import POINT, SMALL, Waves, integral, toml, variance, volumes

import osmoscale
from osmoscale import InputError, OsmoscaleWarning, SolveError, engine

COLUMNS = {"delta_2": [0.4, 0.9], "beta": [0.06, 0.01], "delta_1": [0.7, 0.0], "alpha": [0.3, 1.0]}
ARRAY = [list(POINT.values()), [1.0, 0.01, 0.0, 0.9]]


def test_the_full_order_model_gives_the_stored_trajectories(campaign, rom, tmp_path):
    stored = xarray.open_zarr(campaign / "snapshots.zarr").isel(trajectory=[5, 20])
    for source in (rom, toml(tmp_path, SMALL)):
        full = osmoscale.full_order_model(source)
        many = full.solve_many(stored.parameters)
        np.testing.assert_allclose(many.concentration(), stored.concentration, atol=1e-13)
        np.testing.assert_allclose(many[1].displacement(-1), stored.displacement[1, -1], atol=1e-13)
    positions = full.points + many.displacement()
    u = many.concentration()
    np.testing.assert_allclose(many.mass, integral(positions, full.cells, u))
    np.testing.assert_allclose(many.volume, volumes(positions, full.cells).sum(axis=-1))
    np.testing.assert_allclose(many.variance, variance(positions, full.cells, u), atol=1e-15)
    with pytest.raises(SolveError, match=r"tangled .* step 0 .* delta_1=-3"):
        full.solve(**{**POINT, "delta_1": -3})
    with pytest.raises(InputError, match="alpha must not be negative"):
        full.solve(**{**POINT, "alpha": -1})


def test_solve_and_export_at_full_order(tmp_path, cli):
    path = toml(tmp_path, SMALL)
    values = [f"{name}={value}" for name, value in POINT.items()]
    printed = json.loads(cli("solve", path, "--full-order", *values, "--json")[1])
    assert printed["volume"] == osmoscale.full_order_model(path).solve(**POINT).volume.tolist()
    assert cli("export", path, "--full-order", *values, "--out", tmp_path / "cell.pvd")[0] == 0
    assert len(list(tmp_path.glob("cell_steps/*.vtu"))) == 21
    assert not list(tmp_path.rglob("*.zarr"))
    status, _, err = cli("solve", path, *values)
    assert status == 2
    assert "--full-order" in err


@pytest.mark.parametrize(
    ("shape", "degree", "nodes", "order"),
    [("disk", 1, (61, 217), 2), ("disk", 2, (19, 61), 4), ("ball", 1, (147, 923), 2), ("ball", 2, (55, 309), 3.5)],
)
def test_the_membrane_of_a_round_cell_converges(shape, degree, nodes, order):
    errors = []
    for count in nodes:  # each with half the spacing
        mesh = {"shape": shape, "degree": degree, "nodes": count, "radius": 3}
        campaign = {"mesh": mesh, "time": {"steps": 1}, "shapes": {}}
        area = osmoscale.full_order_model(campaign).solve(alpha=1, beta=0.01).membrane_area[0]
        errors.append(abs(area / {"disk": 2 * np.pi * 3, "ball": 4 * np.pi * 9}[shape] - 1))
    assert errors[1] < 1e-2
    assert np.log2(errors[0] / errors[1]) > order - 0.15


def test_solutions_explain_themselves(rom, campaign, cli):
    many = rom.solve_many(ARRAY)
    one = rom.solve(**POINT)
    assert len(many) == 2
    assert one
    assert one.parameters == many[0].parameters == POINT
    assert "2 solves over alpha" in repr(many)
    assert "alpha=0.3" in repr(one)
    data = many.to_xarray(fields=True)
    assert data.volume.dims == ("solve", "time")
    assert data.beta.values.tolist() == COLUMNS["beta"]
    np.testing.assert_allclose(data.concentration[0].sel(time=1.0), one.concentration(-1))
    np.testing.assert_allclose(one.to_xarray().membrane_area, data.membrane_area[0])

    rim = np.flatnonzero(np.linalg.norm(rom.points, axis=1) > 1 - 1e-9)
    rim = (rom.points + one.displacement(-1))[rim[np.argsort(np.arctan2(*rom.points[rim].T))]]
    assert one.membrane_area[-1] == pytest.approx(np.linalg.norm(rim - np.roll(rim, 1, axis=0), axis=1).sum())
    values = [f"{name}={value}" for name, value in POINT.items()]
    plain, longer = (cli("sweep", campaign, *values, *more)[1].split() for more in ([], ["--membrane-area"]))
    assert [line.rpartition(",")[0] for line in longer] == plain
    assert longer[0].endswith(",membrane_area")
    assert float(longer[1].rpartition(",")[2]) == pytest.approx(one.membrane_area[-1])


def test_times_are_never_taken_for_steps(rom):
    many = rom.solve_many(ARRAY)
    between = many.at([1, 0.06])
    np.testing.assert_allclose(between.volume, [np.interp([1, 0.06], rom.times, row) for row in many.volume])
    np.testing.assert_allclose(between.concentration(1), 0.8 * many.concentration(1) + 0.2 * many.concentration(2))
    np.testing.assert_allclose(many[1].at(1).displacement(), many.displacement(-1)[1])
    assert between.at(1)[0].mean == many.mean[0, -1]
    assert between[1].times.tolist() == [1, 0.06]
    assert many[0].at(0.5).membrane_area == pytest.approx(many.membrane_area[0, 10])
    with pytest.raises(InputError, match=r"solution\.at"):
        many.concentration(0.5)
    with pytest.raises(InputError, match="between 0 and 1"):
        many.at(20)


@pytest.mark.parametrize(
    "table",
    [
        COLUMNS,
        {**COLUMNS, "gamma": 0.1, "note": ["a", "b"]},
        pandas.DataFrame(COLUMNS),
        polars.DataFrame(COLUMNS),
        pandas.DataFrame(COLUMNS).to_records(index=False),
        pandas.DataFrame(COLUMNS).to_dict("records"),
        pandas.DataFrame(ARRAY),
    ],
    ids=["dict", "with more", "pandas", "polars", "structured", "rows", "unnamed"],
)
def test_columns_are_matched_by_name(rom, table):
    np.testing.assert_array_equal(rom.solve_many(table).volume, rom.solve_many(ARRAY).volume)


def test_the_engine_matches_columns_by_name(session):
    snapshots = engine.run_solver(session, Waves(), pandas.DataFrame({"width": [0.2], "speed": [0.7]}))
    np.testing.assert_allclose(snapshots.read(0, "u"), Waves().exact(speed=0.7, width=0.2))
    with pytest.warns(OsmoscaleWarning, match="in this order"):
        assert engine.run_solver(session, Waves(), pandas.DataFrame({"a": [0.7], "b": [0.2]})).reused == 1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda rom: rom.solve_many({**COLUMNS, "Gamma": 0.2}), "unknown column 'Gamma'"),
        (lambda rom: rom.solve_many({**COLUMNS, "gamma": 0.2}), "fixed at 0.1"),
        (lambda rom: rom.solve_many({**COLUMNS, "beta": [0.1]}), "differ in length"),
        (lambda rom: rom.solve_many({"alpha": [0.2]}), "no column for beta"),
        (lambda rom: rom.solve_many(np.ma.masked_equal(ARRAY, 0.9)), "delta_2 must be finite"),
        (lambda rom: rom.solve_many({**COLUMNS, "beta": np.ma.masked_all(2)}), "beta must be finite"),
        (lambda rom: rom.solve(**POINT).at(np.ma.masked_equal([0, 1], 1)), "between 0 and 1"),
        (lambda rom: rom.solve_many("table.csv"), "not this str"),
        (lambda rom: osmoscale.train(rom, "run"), "path of its file, or a dict"),
        (lambda rom: osmoscale.train({"mesh": {"node": 3}}, "run"), "The campaign: mesh: .*'nodes'"),
        (lambda rom: osmoscale.train(None, "run", overrides="time.steps=3"), "must be a list"),
        (lambda rom: osmoscale.validate(rom), "folder must be a path"),
        (lambda rom: osmoscale.load_rom(None), "must be a path"),
    ],
)
def test_a_wrong_table_or_type_gets_our_own_message(rom, call, words):
    with pytest.raises(InputError, match=words):
        call(rom)


@pytest.mark.long
def test_a_notebook_ends_training_with_its_summary_and_shows_a_plot_once(client, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    cells = [
        f"""
import numpy, osmoscale, osmoscale.api
from osmoscale.engine import Cluster
osmoscale.api._report = lambda session: None
fixed = dict(alpha=numpy.float64(1), beta=0.1, delta_1=0.5, delta_2=0.5)
campaign = dict(mesh=dict(nodes=20), time=dict(steps=3), parameters=fixed)
rom = osmoscale.train(campaign, {str(tmp_path)!r}, Cluster(scheduler={client.scheduler.address!r}))
""",
        "rom.solve().plot()",
        "figure = rom.solve().plot()",
    ]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code) for code in cells])
    training, *plots = NotebookClient(notebook, timeout=120).execute().cells
    printed = "".join(output.text for output in training.outputs if output.get("name") == "stdout")
    assert "1 solved" in printed
    assert "all parameters are fixed" in printed
    assert "osmoscale validate" not in printed
    assert [sum("image/png" in output.get("data", {}) for output in cell.outputs) for cell in plots] == [1, 1]
