"""Installing as users do, into new environments outside the checkout."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
from support import POINT, ROOT, TINY, toml

pytestmark = pytest.mark.install


def run(*command, cwd):
    result = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture
def source(tmp_path):
    copy = tmp_path / "source"
    shutil.copytree(ROOT / "osmoscale", copy / "osmoscale", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    return copy


def test_the_plain_install_solves_and_sweeps_on_python_3_11(source, campaign, rom, tmp_path):
    found = subprocess.run(
        ["env", "-u", "PYTHON", "sh", ROOT / "tools" / "find-python.sh", "v == (3, 11)"],
        capture_output=True,
        text=True,
    )
    if found.returncode:
        pytest.skip("Python 3.11 is not installed")
    run(found.stdout.strip(), "-m", "venv", "env", cwd=tmp_path)
    run("env/bin/pip", "install", source, cwd=tmp_path)
    shutil.copy(campaign / "rom.npz", tmp_path)
    values = [f"{name}={value}" for name, value in POINT.items()]
    outputs = json.loads(run("env/bin/osmoscale", "solve", "rom.npz", *values, "--json", cwd=tmp_path))
    np.testing.assert_allclose(outputs["variance"], rom.solve(**POINT).variance, atol=1e-12)
    assert run("env/bin/osmoscale", "sweep", "rom.npz", "--points", 2, cwd=tmp_path).count(",ok") == 16
    refused = subprocess.run(
        ["env/bin/osmoscale", "train", "--out", "run"], cwd=tmp_path, capture_output=True, text=True
    )
    assert refused.returncode == 1 and '"osmoscale[train]"' in refused.stderr and "Traceback" not in refused.stderr


def test_the_engine_extra_does_not_resolve_with_numpy_1(source, tmp_path):
    command = [sys.executable, "-m", "pip", "install", "--dry-run", f"{source}[engine]", "numpy==1.26.4"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode and "depends on numpy>=2" in result.stdout + result.stderr


def test_a_wheel_and_a_git_url_train(source, tmp_path):
    run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, cwd=source)
    run("git", "init", cwd=source)
    run("git", "add", "osmoscale", "pyproject.toml", "README.md", "LICENSE", cwd=source)
    run("git", "-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-m", "test", cwd=source)
    run(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    for index, url in enumerate([next(tmp_path.glob("*.whl")).as_uri(), f"git+file://localhost{source}"]):
        run(
            "env/bin/pip",
            "install",
            "--constraint",
            ROOT / "constraints.txt",
            f"osmoscale[train] @ {url}",
            cwd=tmp_path,
        )
        run("env/bin/osmoscale", "train", toml(tmp_path, TINY), "--out", f"run{index}", cwd=tmp_path)
        assert (tmp_path / f"run{index}" / "report.html").exists()
        run("env/bin/pip", "uninstall", "--yes", "osmoscale", cwd=tmp_path)
    shutil.rmtree(tmp_path / "env")
