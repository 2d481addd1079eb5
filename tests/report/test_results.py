"""Looking at results: solve, sweep, export and the report."""

import base64
import csv
import io
import json
import re
from xml.etree import ElementTree

import numpy as np
import pytest
import xarray
from PIL import Image
from support import POINT, TINY, toml

import osmoscale

VALUES = [f"{name}={value}" for name, value in POINT.items()]


def rows_of(text):
    """Return the rows of a CSV text, each as a dict by the header's names."""
    return list(csv.DictReader(io.StringIO(text)))


def test_solve_prints_the_outputs(campaign, rom, cli):
    status, out, _ = cli("solve", campaign / "rom.npz", "--json", *VALUES)
    assert status == 0
    assert json.loads(out)["variance"] == rom.solve(**POINT).variance.tolist()
    assert f"{rom.solve(**POINT).volume[-1]:.10g}" in cli("solve", campaign, *VALUES)[1].splitlines()[-1]


def test_a_sweep_over_a_grid(campaign, rom, cli, tmp_path):
    grid = ["alpha=0.3", "beta=0.06", "delta_1=0:1:3", "delta_2=0:1:4", "--times", "0.25,1"]
    status, out, _ = cli("sweep", campaign, *grid, "--out", tmp_path / "s.csv", "--plot", tmp_path / "s.png")
    assert status == 0
    assert out == ""
    rows = rows_of((tmp_path / "s.csv").read_text())
    assert len(rows) == 24
    assert Image.open(tmp_path / "s.png").width > 500
    for row in rows[::5]:
        solution = rom.solve(**{name: float(row[name]) for name in rom.parameter_names})
        assert float(row["variance"]) == pytest.approx(solution.variance[round(20 * float(row["time"]))], abs=1e-13)
    assert len(rows_of(cli("sweep", campaign, "--points", 2, "alpha=0.5")[1])) == 8


def test_a_sweep_writes_through_a_link(campaign, cli, tmp_path):
    (tmp_path / "link.csv").symlink_to(tmp_path / "target.csv")
    cli("sweep", campaign, *VALUES, "--out", tmp_path / "link.csv")
    assert (tmp_path / "link.csv").is_symlink()
    assert len(rows_of((tmp_path / "target.csv").read_text())) == 1


def test_a_sweep_marks_a_diverged_row_and_goes_on(campaign, rom, cli, tmp_path):
    (tmp_path / "t.csv").write_text("Beta;Alpha;delta_1;delta_2\n0,06;0,3;-3;0\n0,06;0,3;0,7;0,4\n", encoding="utf-16")
    status, out, err = cli("sweep", campaign, "--table", tmp_path / "t.csv", "--plot", tmp_path / "s.svg")
    bad, good = rows_of(out)
    assert status == 0
    assert bad["status"] == "diverged"
    assert bad["mass"] == "nan"
    assert good["status"] == "ok"
    assert "1 of 2" in err
    assert float(good["mean"]) == pytest.approx(rom.solve(**POINT).mean[-1])


@pytest.mark.parametrize(
    ("command", "arguments", "word"),
    [
        ("solve", ["alpah=1"], "'alpha'"),
        ("solve", ["alpha"], "alpha=0.5"),
        ("solve", [*VALUES, "--times", "0.123"], "multiples"),
        ("sweep", [*VALUES[1:], "alpha=0:1"], "LOW:HIGH:COUNT"),
        ("sweep", ["--points", "1000"], "10,000,000"),
        ("sweep", VALUES[1:], "Missing parameter alpha"),
        ("export", [*VALUES, "--out", "a.txt"], ".pvd"),
        ("export", ["--trajectory", "99", "--out", "a.pvd"], "0 to 23"),
    ],
)
def test_bad_input_is_named(campaign, cli, command, arguments, word):
    status, out, err = cli(command, campaign, *arguments)
    assert (status, out) == (2, "")
    assert word in err


def read_with_vtk(path):
    """Yield each step of a .pvd file as VTK reads it: the time, the points, u, and the integral of u."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    for entry in ElementTree.parse(path).iter("DataSet"):
        reader = vtkXMLUnstructuredGridReader()
        integrals = vtkIntegrateAttributes()
        reader.SetFileName(str(path.parent / entry.get("file")))
        integrals.SetInputConnection(reader.GetOutputPort())
        integrals.Update()
        grid = reader.GetOutput()
        u = vtk_to_numpy(grid.GetPointData().GetArray("concentration"))
        mass = vtk_to_numpy(integrals.GetOutput().GetPointData().GetArray("concentration"))
        yield float(entry.get("timestep")), vtk_to_numpy(grid.GetPoints().GetData()), u, mass[0]


def test_vtk_reads_an_exported_solution_and_a_stored_trajectory(campaign, rom, cli, tmp_path):
    solution = rom.solve(**POINT)
    data = xarray.open_zarr(campaign / "snapshots.zarr").isel(trajectory=5)
    cases = [
        (VALUES, solution.displacement(), solution.concentration()),
        (["--trajectory", 5], data.displacement.values, data.concentration.values),
    ]
    for arguments, displacement, concentration in cases:
        assert cli("export", campaign, *arguments, "--out", tmp_path / "a <b>&.pvd")[0] == 0
        times, points, values, mass = map(np.array, zip(*read_with_vtk(tmp_path / "a <b>&.pvd")))
        np.testing.assert_array_equal(times, rom.times)
        np.testing.assert_allclose(points[..., :2], rom.points + displacement, atol=1e-13)
        np.testing.assert_allclose(values, concentration, atol=1e-13)
        np.testing.assert_allclose(mass, mass[0], rtol=1e-10)


@pytest.mark.long
def test_a_quadratic_ball_has_a_report_and_exports(client, cli, tmp_path):
    overrides = [
        "mesh.shape=ball",
        "mesh.degree=2",
        "shapes.delta_1=0.2*x^2",
        "parameters.delta_2=0",
        "parameters.beta=0.1",
    ]
    rom = osmoscale.train(toml(tmp_path, TINY), tmp_path / "run", client, overrides=overrides)
    assert (tmp_path / "run" / "report.html").read_text().count("data:image/png") >= 8
    outputs = [argument for name in ("a.pvd", "a.png", "a.gif") for argument in ("--out", tmp_path / name)]
    assert cli("export", tmp_path / "run", "alpha=1", "delta_1=1", "--times", "0,1", *outputs)[0] == 0
    (_, _, _, first), (_, points, _, _) = read_with_vtk(tmp_path / "a.pvd")
    solution = rom.solve(alpha=1, delta_1=1)
    np.testing.assert_allclose(points, rom.points + solution.displacement(-1), atol=1e-13)
    assert first == pytest.approx(solution.mass[0], rel=0.05)  # VTK integrates over straight pieces
    assert Image.open(tmp_path / "a.gif").n_frames == 2


def test_pictures(campaign, rom, cli, tmp_path):
    cli("export", campaign, *VALUES, "--times", "0,0.5,1", "--out", tmp_path / "a.png", "--out", tmp_path / "a.gif")
    assert Image.open(tmp_path / "a.gif").n_frames == 3
    assert len(Image.open(tmp_path / "a.png").getcolors(10**6)) > 200
    *panels, bar = rom.solve(**POINT).plot(times=[0, 1]).axes
    assert [axes.get_title() for axes in panels] == ["t = 0", "t = 1"]
    assert bar.get_ylabel() == "concentration u"


def test_the_report_opens_with_the_verdict_fetches_nothing_and_escapes_names(campaign, rom):
    page = (campaign / "report.html").read_text()
    assert "&lt;b&gt;&amp;cell" in page
    assert "<b>" not in page
    assert "<script" not in page
    assert page.index(f"{rom.info['validation']['concentration']:.1e}") < page.index("<img")
    links = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert len(links) > 10
    assert all(link.startswith("data:") for link in links)
    assert "url(" not in page
    for link in links[1:]:
        Image.open(io.BytesIO(base64.b64decode(link.partition(",")[2]))).verify()


def test_training_prints_a_line_a_stage_and_a_summary_in_80_columns(client, cli, tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(tmp_path)
    settings = ["--set", "validation.count=2", "--scheduler", client.scheduler.address]
    status, out, err = cli("train", toml(tmp_path, TINY), "--out", "run", *settings)
    assert status == 0
    assert "Surface" in out
    assert max(map(len, out.splitlines())) <= 80
    stages = [line.partition("  ")[0] for line in err.splitlines() if "done in" in line]
    assert stages[:2] == ["Probing the solver", "Full-order solves"]
    assert len(stages) == len(set(stages)) == 6
    assert re.search(r"Whole error +relative +steps +mesh +reduction +total\n +ROM, volume( +\S+e-0\d){4}\n", out)
    assert "Verdict" in out
    assert (out + err).isascii()  # MPI launchers may cut a character in two
