"""BDF2 and graded steps in the ROM, its windows and the emulator, and in what is made of their solutions."""

import csv
import io
import json
import re
import warnings
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
import xarray
from support import POINT, TINY, integral, summary, toml
from support.exact import well_mixed_radius

import osmoscale
from osmoscale import OsmoscaleWarning, drawing

pytestmark = pytest.mark.usefixtures("no_report")
BDF2 = ["time.scheme=bdf2", "time.grading=3"]
VALUES = [f"{name}={value}" for name, value in POINT.items()]
ERROR = [4e-3, 1.5e-3]
CAMPAIGN = {
    "mesh": {"nodes": 60},
    "parameters": {"delta_1": POINT["delta_1"]},
    "time": {"steps": 16, "scheme": "bdf2", "grading": 3},
    "training": {"sampling": "sobol", "count": 24, "density": "arcsine"},
    "reduction": {"pod_tolerance": 2e-5, "ei_tolerance": 1e-4},
    "online": {"error": ERROR, "emulator": True},
    "validation": {"count": 10},
}


@pytest.fixture(scope="module")
def trained(client, tmp_path_factory):
    """Return the folder of `CAMPAIGN`, which must train without a warning."""
    folder = tmp_path_factory.mktemp("bdf2") / "run"
    with warnings.catch_warnings(action="error", category=OsmoscaleWarning):
        osmoscale.train(CAMPAIGN, folder, client)
    return folder


def drift(model, solution):
    """Return the largest relative change of the mass, integrated from the reconstructed fields."""
    mass = integral(model.points + solution.displacement(), model.cells, solution.concentration())
    return np.abs(mass / mass[0] - 1).max()


@pytest.mark.parametrize(
    "settings",
    [BDF2, ["time.grading=2"], [*BDF2, "mesh.degree=2"], [*BDF2, "mesh.shape=ball", "shapes.delta_2=0.1*y^2"]],
    ids=["disk", "graded Euler", "degree 2", "ball"],
)
def test_a_complete_rom_takes_the_solver_s_very_steps(settings, client, tmp_path):
    fixed = [f"parameters.{value}" for value in VALUES]
    tight = ["reduction.pod_tolerance=1e-7", "reduction.ei_tolerance=1e-9", "shapes.delta_1=0.3*x^2", "time.steps=5"]
    rom = osmoscale.train(toml(tmp_path, TINY), tmp_path / "run", client, overrides=[*fixed, *tight, *settings])
    stored = xarray.open_zarr(tmp_path / "run" / "snapshots.zarr").isel(trajectory=0)
    np.testing.assert_array_equal(stored.time, rom.times)
    np.testing.assert_allclose(rom.solve().concentration(), stored.concentration, atol=1e-5)
    np.testing.assert_allclose(rom.solve().displacement(), stored.displacement, atol=1e-5)


def test_a_rom_follows_a_hard_shock_in_sixty_steps(client, tmp_path):
    campaign = {
        "mesh": {"radius": 8, "nodes": 300},
        "time": {"end": 1200, "steps": 60, "scheme": "bdf2", "grading": 3},
        "parameters": {"alpha": 300, "beta": 0.01, "gamma": [5e-4, 1e-3], "u_ext": [300, 500], "u_init": 300},
        "shapes": {},
        "training": {"points": 2},
        "validation": {"count": 0},
    }
    with warnings.catch_warnings(action="error", category=OsmoscaleWarning):
        rom = osmoscale.train(campaign, tmp_path, client)
    solution = rom.solve(gamma=1e-3, u_ext=480)
    exact = np.pi * well_mixed_radius(rom.times, 2, 0.01, 1e-3, 480, 300, radius=8) ** 2
    np.testing.assert_allclose(solution.volume / solution.volume[0], exact / exact[0], rtol=0.01)
    assert drift(rom, solution) < 1e-12


@pytest.mark.parametrize("name", ["rom.npz", "emulator.npz"])
def test_the_shrunk_rom_and_the_emulator_keep_their_error_and_the_mass(trained, name):
    model = osmoscale.load_rom(trained / name)
    solution = model.solve(**POINT)
    full = osmoscale.full_order_model(model).solve(**POINT)
    assert len(summary(trained)["online"]["windows"]) == 8
    assert model.info["validation"]["concentration"] <= ERROR[0]
    np.testing.assert_allclose(solution.concentration(), full.concentration(), atol=ERROR[0])
    np.testing.assert_allclose(solution.at([0.3, 0.77]).volume, full.at([0.3, 0.77]).volume, rtol=ERROR[1])
    assert drift(model, solution) < 1e-12
    assert model.info["discretization"] == summary(trained)["discretization"]


def test_the_indicator_and_truncation_follow_the_scheme(trained, tmp_path):
    rom = osmoscale.load_rom(trained)
    measured = np.load(trained / "validation.npz")
    rows = [dict(zip(rom.parameter_names, row)) for row in measured["surface_parameters"]]
    ratios = [list(rom.estimate_error(**row).values()) for row in rows] / measured["surface_errors"].max(axis=2)
    assert np.mean((ratios > 1 / 5) & (ratios < 5)) >= 0.8

    rom.truncate(pod_tolerance=3e-3, ei_tolerance=3e-3).save(tmp_path / "less.npz")
    less = osmoscale.load_rom(tmp_path / "less.npz")
    assert less.dimensions["concentration"] < rom.dimensions["concentration"]
    assert drift(less, less.solve(**POINT)) < 1e-12
    np.testing.assert_allclose(less.solve(**POINT).concentration(), rom.solve(**POINT).concentration(), atol=0.02)


@pytest.mark.long
def test_few_trajectories_and_a_loose_ei_leave_a_resting_disk_at_rest(client, tmp_path):
    settings = [*BDF2, "mesh.nodes=1000", "training.sampling=sobol", "training.count=6", "training.corners=false"]
    settings += ["training.seed=4", "reduction.pod_tolerance=1e-4", "reduction.ei_tolerance=1e-3", "validation.count=0"]
    rom = osmoscale.train(None, tmp_path, client, overrides=settings)
    volume = rom.solve(alpha=0.1, beta=0.1, delta_1=0, delta_2=0).volume  # tension and osmosis balance
    np.testing.assert_allclose(volume, volume[0], rtol=1e-3)


@pytest.mark.long
def test_the_rom_of_a_bumpy_surface_does_not_drift_while_tension_smooths_it(client, tmp_path):
    campaign = {
        "mesh": {"shape": "ball", "nodes": 1000, "sliding": True},
        "time": {"end": 8, "steps": 40, "scheme": "bdf2", "grading": 3},
        "shapes": {"bumps": "0.25*sin(5*x)*cos(4*y+3*z)"},
        "parameters": {"alpha": 1, "beta": [0.01, 0.1], "gamma": 0.1, "u_ext": [0, 1], "bumps": 1},
        "training": {"points": 3},
        "reduction": {"pod_tolerance": 1e-5, "ei_tolerance": 1e-4},
        "validation": {"count": 0},
    }
    rom = osmoscale.train(campaign, tmp_path, client)
    table = {"beta": [0.1, 0.1, 0.07, 0.02], "u_ext": [0, 1, 0.3, 0.8]}
    full = osmoscale.full_order_model(rom).solve_many(table)
    # Interpolants of the unperturbed states miss this fourfold.
    np.testing.assert_allclose(rom.solve_many(table).volume, full.volume, rtol=6e-5)

    smaller = rom.truncate(pod_tolerance=1e-4, ei_tolerance=1e-3)
    assert smaller.interpolation_points["c2"] < rom.interpolation_points["c2"]
    assert smaller.interpolation_points["c8"] == rom.interpolation_points["c8"]
    np.testing.assert_allclose(smaller.solve_many(table).volume, full.volume, rtol=1e-3)


@pytest.mark.long
def test_a_target_is_reached_with_bdf2(client, tmp_path):
    settings = [
        *BDF2,
        "mesh.nodes=60",
        "time.steps=8",
        "reduction.target_error=3e-3",
        "parameters.delta_1=0.5",
        "parameters.delta_2=0.5",
    ]
    osmoscale.train(None, tmp_path, client, overrides=settings)
    fresh = osmoscale.validate(tmp_path, client, count=20, seed=7)
    assert max(fresh["concentration"], fresh["transformation"]) <= 3e-3


def test_only_the_paper_s_scheme_is_written_so_that_earlier_releases_read_it(trained, campaign):
    paths = campaign / "rom.npz", trained / "rom.npz", trained / "emulator.npz"
    assert [json.loads(str(np.load(path)["header"]))["format_version"] for path in paths] == [3, 4, 2]


def test_commands_give_any_time_of_a_graded_grid(trained, cli):
    solution = osmoscale.load_rom(trained).solve(**POINT)
    rows = list(csv.DictReader(io.StringIO(cli("sweep", trained, *VALUES, "--times", "0.123,0.5")[1])))
    assert [row["time"] for row in rows] == ["0.123", "0.5"]
    assert [float(row["volume"]) for row in rows] == pytest.approx(solution.at([0.123, 0.5]).volume, rel=1e-12)
    printed = cli("solve", trained, *VALUES)[1].splitlines()[1:]
    assert [line.split()[0] for line in printed] == ["0", "0.25", "0.5", "0.75", "1"]
    status, _, err = cli("solve", trained, *VALUES, "--times", "1.5")
    assert status == 2
    assert "from 0 to 1" in err


def test_pictures_run_evenly_in_time_and_paraview_gets_the_true_times(trained, cli, tmp_path, monkeypatch):
    rom = osmoscale.load_rom(trained)
    drawn = []
    solution = rom.solve(**POINT)
    assert [axes.get_title() for axes in solution.plot().axes[:5]] == [f"t = {t:g}" for t in np.linspace(0, 1, 5)]

    assert cli("export", trained, *VALUES, "--out", tmp_path / "all.pvd")[0] == 0
    entries = ElementTree.parse(tmp_path / "all.pvd").iter("DataSet")
    assert [float(entry.get("timestep")) for entry in entries] == list(rom.times)
    assert cli("export", trained, *VALUES, "--times", "0.5,0.501", "--out", tmp_path / "two.pvd")[0] == 0
    for entry, time in zip(ElementTree.parse(tmp_path / "two.pvd").iter("DataSet"), (0.5, 0.501), strict=True):
        written = meshio.read(tmp_path / entry.get("file")).point_data["concentration"]
        np.testing.assert_allclose(written, solution.at(time).concentration(), rtol=1e-12)

    monkeypatch.setattr(drawing, "draw", lambda axes, frames, index, scale: drawn.append(frames))
    assert cli("export", trained, "--trajectory", 20, "--out", tmp_path / "stored.gif")[0] == 0
    np.testing.assert_allclose(drawn[0].times, np.linspace(0, 1, 17))
    parameters = xarray.open_zarr(trained / "snapshots.zarr").parameters[20]
    full = osmoscale.full_order_model(rom).solve_many(parameters.values[None])[0]
    np.testing.assert_allclose(drawn[0].values, full.at(drawn[0].times).concentration(), atol=1e-12)


def test_the_report_judges_both_models(trained):
    page = (trained / "report.html").read_text()
    assert "16 BDF2 steps of grading 3" in page
    assert len(re.findall(r'class="verdict .*?this (?:ROM|emulator)', page, re.IGNORECASE)) == 2
    assert "emulator, variance" in page
