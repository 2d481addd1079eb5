"""Installing as users do, into new environments outside the checkout."""

import json
import shutil
import subprocess
import sys
import tomllib

import numpy as np
import pytest
from packaging.requirements import Requirement
from packaging.version import Version
from support import POINT, ROOT, TINY, toml
from support.s3 import BUCKET, running_s3

import osmoscale

pytestmark = pytest.mark.install


def run(*command, cwd):
    """Run a command, assert that it succeeds, and return its stdout."""
    result = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture
def source(tmp_path):
    """Return a copy of just those files that an install needs."""
    copy = tmp_path / "source"
    shutil.copytree(ROOT / "osmoscale", copy / "osmoscale", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    return copy


def test_the_plain_install_solves_and_sweeps_on_python_3_11(source, campaign, rom, tmp_path):
    search = subprocess.run(
        ["env", "-u", "PYTHON", "sh", ROOT / "tools" / "find-python.sh", "v == (3, 11)"],
        capture_output=True,
        text=True,
    )
    if search.returncode:
        pytest.skip("Python 3.11 is not installed")
    run(search.stdout.strip(), "-m", "venv", "env", cwd=tmp_path)
    run("env/bin/pip", "install", source, cwd=tmp_path)
    shutil.copy(campaign / "rom.npz", tmp_path)
    values = [f"{name}={value}" for name, value in POINT.items()]
    outputs = json.loads(run("env/bin/osmoscale", "solve", "rom.npz", *values, "--json", cwd=tmp_path))
    np.testing.assert_allclose(outputs["variance"], rom.solve(**POINT).variance, atol=1e-12)
    assert run("env/bin/osmoscale", "sweep", "rom.npz", "--points", 2, cwd=tmp_path).count(",ok") == 16
    refused = subprocess.run(
        ["env/bin/osmoscale", "train", "--out", "run"], cwd=tmp_path, capture_output=True, text=True
    )
    assert refused.returncode == 1
    assert '"osmoscale[train]"' in refused.stderr
    assert "Traceback" not in refused.stderr


def test_the_engine_extra_does_not_resolve_with_numpy_1(source, tmp_path):
    command = [sys.executable, "-m", "pip", "install", "--dry-run", f"{source}[engine]", "numpy==1.26.4"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode
    assert "depends on numpy>=2" in result.stdout + result.stderr


def test_a_wheel_and_a_git_url_train(source, tmp_path):
    run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, cwd=source)
    run("git", "init", cwd=source)
    run("git", "add", "osmoscale", "pyproject.toml", "README.md", "LICENSE", cwd=source)
    run("git", "-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-m", "test", cwd=source)
    run(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    for index, url in enumerate([next(tmp_path.glob("*.whl")).as_uri(), f"git+file://localhost{source}"]):
        requirement = f"osmoscale[train] @ {url}"
        run("env/bin/pip", "install", "--constraint", ROOT / "constraints.txt", requirement, cwd=tmp_path)
        run("env/bin/osmoscale", "train", toml(tmp_path, TINY), "--out", f"run{index}", cwd=tmp_path)
        assert (tmp_path / f"run{index}" / "report.html").exists()
        run("env/bin/pip", "uninstall", "--yes", "osmoscale", cwd=tmp_path)
    shutil.rmtree(tmp_path / "env")


def floors():
    """Pin each requirement to the lowest version that all extras for users allow together."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [group for name, group in project["optional-dependencies"].items() if name not in ("dev", "docs")]
    groups = [project["dependencies"], *extras]
    lowest = {}
    for requirement in (Requirement(text) for group in groups for text in group):
        if requirement.name != "osmoscale":
            (bound,) = requirement.specifier  # so none is left without a floor
            lowest[requirement.name] = max(Version(bound.version), lowest.get(requirement.name, Version("0")))
    return [f"{name}=={version}" for name, version in lowest.items()]


COMPILED = """
import numpy as np, osmoscale
plain, compiled = osmoscale.load_rom("run"), osmoscale.load_rom("run", compiled=True)
point = {name: (low + high) / 2 for name, (low, high) in plain.parameter_ranges.items()}
volume = plain.solve(**point).volume
np.testing.assert_allclose(compiled.solve(**point).volume, volume, rtol=1e-10)
assert compiled.derivatives(**point)["volume"]["beta"][-1] < 0
found = osmoscale.fit(compiled, {"time": plain.times, "volume": volume}, fix={"alpha": point["alpha"]})
np.testing.assert_allclose(found.parameters["beta"], point["beta"], rtol=1e-2)
"""
EXTERNAL = """
import numpy as np, xarray
from osmoscale import engine
values = np.random.default_rng(0).random((3, 4, 5))
xarray.Dataset({"u": (("trajectory", "time", "x"), values)}).to_zarr("others.zarr")
with engine.Session("external", engine.Cluster(workers=1, dashboard=True)) as session:
    basis = engine.pod(session, engine.open_snapshots(xarray.open_zarr("others.zarr")), "u", 1e-6)
np.testing.assert_allclose(basis.singular_values, np.linalg.svd(values.reshape(12, 5))[1])
"""


def test_the_lowest_versions_that_are_allowed_mesh_an_outline_and_train_in_a_bucket(source, tmp_path, monkeypatch):
    run(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    run("env/bin/pip", "install", f"{source}[train,mesh,s3,xarray,dashboard,jax,fit]", *floors(), cwd=tmp_path)
    angles = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    np.savetxt(tmp_path / "cell.csv", np.c_[1.3 * np.cos(angles), np.sin(angles)], delimiter=",")
    text = TINY.replace("nodes = 60", 'outline = "cell.csv"\nnodes = 300').replace("count = 0", "count = 3")
    campaign = toml(tmp_path, text + '[snapshots]\nprecision = "single"\n')
    with running_s3() as server:
        for name, value in server.environment.items():
            monkeypatch.setenv(name, value)
        run("env/bin/osmoscale", "train", campaign, "--out", "run", "--store", f"s3://{BUCKET}/low", cwd=tmp_path)
        run("env/bin/osmoscale", "verify", "run", cwd=tmp_path)
    rom = osmoscale.load_rom(tmp_path / "run")
    assert len(rom.points) == pytest.approx(300, rel=0.15)
    assert rom.info["validation"]["mass_drift"] < 1e-12
    run("env/bin/python", "-c", COMPILED, cwd=tmp_path)
    run("env/bin/python", "-c", EXTERNAL, cwd=tmp_path)
    shutil.rmtree(tmp_path / "env")
