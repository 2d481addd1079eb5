"""The example scripts in workflows/, run as a user would."""

import json
import os
import subprocess
import sys

import psutil
import pytest
from support import ROOT, listening


def run(script, *arguments, **options):
    """Run a script of workflows/, assert that it succeeds, and return the finished process."""
    result = subprocess.run(
        [sys.executable, ROOT / "workflows" / script, *arguments], capture_output=True, text=True, **options
    )
    assert result.returncode == 0, result.stderr
    return result


def test_the_engine_reduces_another_model_without_the_osmosis_packages(tmp_path):
    environment = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}  # the driver and the workers list their imports
    result = run("reaction_diffusion.py", "--out", tmp_path, "--workers", "2", env=environment)
    printed = json.loads(result.stdout)
    assert printed["solved"] == 24
    assert printed["modes"] < 40
    assert printed["largest_relative_l2_error"] < 2e-3
    imports = result.stderr + (tmp_path / "logs" / "workers.log").read_text()
    assert "osmoscale.engine.ei.check" in result.stderr
    assert "dolfinx" in imports
    assert "dolfinx" not in result.stderr
    assert not any(f"osmoscale.{package}" in imports for package in ("model", "fom", "training", "online", "report"))


def test_the_reproduction_of_the_paper_runs_and_resumes(client, tmp_path):
    arguments = "reproduce_paper.py", "--quick", "--out", tmp_path, "--scheduler", client.scheduler.address
    run(*arguments)
    results = json.loads((tmp_path / "results.json").read_text())
    assert len(list(tmp_path.glob("*.png"))) == 7
    assert results["variance"]["at (1, 1)"] == pytest.approx(results["trajectory"]["variance"], rel=0.05)
    decay = results["singular values"]
    assert decay["Eulerian concentration"][15] > 1e3 * decay["concentration"][15]
    drifts = [results[f"pod 0.001, ei 0.001, {row} mass row"]["mass_drift"] for row in ("exact", "interpolated")]
    assert drifts[0] < 1e-12 < 1e-7 < drifts[1]
    assert "==" not in run(*arguments).stderr


def test_pymor_builds_its_reduced_model_from_the_engine_s_results(client, tmp_path):
    printed = json.loads(run("pymor_burgers.py", "--out", tmp_path, "--scheduler", client.scheduler.address).stdout)
    assert printed["points"] < printed["unknowns"] / 3
    assert printed["largest_relative_l2_error"] < 2e-3


@pytest.mark.parametrize("script", ["workflows/pymor_burgers", "benchmarks/against_pymor", "benchmarks/rivals"])
def test_the_mpi_that_pymor_starts_opens_no_port(script):
    folder, module = script.split("/")
    command = [sys.executable, "-c", f"import {module}; print('imported', flush=True); input()"]
    environment = {name: value for name, value in os.environ.items() if name != "UCX_TLS"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=ROOT / folder, env=environment, **pipes) as process:
        assert process.stdout.readline() == "imported\n"
        assert not listening([psutil.Process(process.pid)])
        process.communicate("\n")
