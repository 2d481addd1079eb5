"""The shipped campaign files, from end to end on coarse meshes."""

import json
import re
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray
from support import DATA, ROOT, fingerprint, summary

import osmoscale
from osmoscale import InputError, engine
from osmoscale.online import storage
from osmoscale.training.campaign import Campaign
from osmoscale.training.config import read_config
from osmoscale.training.osmosis import OsmosisModel

pytestmark = pytest.mark.usefixtures("no_report")
BDF2 = ["time.scheme=bdf2", "time.grading=3"]


def test_the_shipped_cell_comes_to_rest_is_fitted_and_resumes_without_the_mesher(client, tmp_path, monkeypatch):
    path = ROOT / "workflows" / "real_cell.toml"
    settings = ["mesh.nodes=40", "training.count=24", "validation.count=0"]
    settings += ["reduction.pod_tolerance=1e-4", "online.error=1e-2"]
    rom = osmoscale.train(path, tmp_path / "run", client, overrides=settings)
    space = storage.load(tmp_path / "run").problem.space
    table = engine.sample(space.box, "sobol", 32, seed=1, scale=[*space.scales.values()])
    many = rom.solve_many(table)
    _, beta, gamma, u_ext, u_init = space.complete(table).T
    # At rest, u_ext + β / (γ R) = mass / (π R²).
    half = beta / gamma / u_ext / 2
    radius = np.sqrt(half**2 + u_init * many.volume[:, 0] / np.pi / u_ext) - half
    np.testing.assert_allclose(many.volume[:, -1], np.pi * radius**2, rtol=5e-3)

    files = tmp_path / "run" / "emulator.npz", ROOT / "workflows" / "real_cell_volumes.csv"
    command = sys.executable, ROOT / "workflows" / "fit_volume.py", *files
    printed = subprocess.check_output(command, cwd=tmp_path, text=True)
    for name, true in (("gamma", 5e-4), ("u_ext", 400)):  # what the data were made with
        low, high = map(float, re.search(rf"{name}: .* within (\S+) to (\S+)", printed).groups())
        assert 0.8 * true < low < true < high < 1.2 * true
    assert "alpha: not determined" in printed
    assert "Warning" not in printed
    assert (tmp_path / "fit.png").exists()

    monkeypatch.setattr("osmoscale.training.outline.mesh_outline", None)
    osmoscale.train(path, tmp_path / "run", client, overrides=settings)
    assert json.loads((tmp_path / "run" / "summary.json").read_text())["trajectories"]["solved"] == 0


def advised(error):
    """Return the settings that a caught error advises adding, without their `--set`."""
    return shlex.split(str(error.value).partition("add: ")[2])[1::2]


@pytest.mark.parametrize("name", ["beyond_paper", "hundredth", "ball", "real_cell"])
def test_a_folder_of_a_shipped_file_s_earlier_settings_is_told_how_to_resume(name, client, tmp_path):
    path = ROOT / "workflows" / f"{name}.toml"
    out = tmp_path / "run"
    (tmp_path / "one.csv").write_text(
        "alpha,beta,gamma,u_ext\n300,0.01,3e-4,350" if name == "real_cell" else "alpha,beta,delta_1,delta_2\n1,0.1,0,0"
    )
    cheap = [f"training.file={tmp_path / 'one.csv'}", "validation.count=0", "online.emulator=false", "online.error=0.9"]
    cheap += ["reduction.pod_tolerance=1e-2", "reduction.ei_tolerance=1e-2", "time.end=0.1"]
    earlier = ["mesh.nodes=61", "mesh.degree=1", "time.steps=3", "time.scheme=euler", "time.grading=1"]
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("osmoscale.training.pipeline.reduce", interrupt)
        osmoscale.train(path, out, client, overrides=cheap + earlier)

    before = fingerprint(out)
    with pytest.raises(InputError, match=r"time\.scheme was euler and is now bdf2") as error:
        osmoscale.train(path, out, client, overrides=cheap)
    assert fingerprint(out) == before

    problem = Campaign.from_config(read_config(path, cheap + advised(error)), out).problem
    assert OsmosisModel(problem).settings == xarray.open_zarr(out / "snapshots.zarr").attrs["osmoscale"]["settings"]


def interrupt(*_):
    """Stand in for any function, as if the user pressed Ctrl-C in it."""
    raise KeyboardInterrupt


def test_the_advice_resumes_a_released_folder_and_is_not_given_where_it_would_fail(client, tmp_path):
    out = shutil.copytree(DATA / "format-2", tmp_path / "run")
    newer = [*BDF2, "mesh.nodes=55", "mesh.degree=2"]
    with pytest.raises(InputError, match=r"--set time\.scheme=euler") as error:
        osmoscale.train(out / "campaign.toml", out, client, overrides=newer)
    osmoscale.train(out / "campaign.toml", out, client, overrides=newer + advised(error))
    assert summary(out)["trajectories"]["solved"] == 0

    with pytest.raises(InputError, match="other settings") as error:
        osmoscale.train(out / "campaign.toml", out, client, overrides=[*BDF2, "mesh.shape=disk", "mesh.nodes=20"])
    assert "--set" not in str(error.value)
