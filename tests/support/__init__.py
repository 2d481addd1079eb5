"""What several test modules share: small campaigns, a toy model, and independent integrals."""

import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from math import factorial
from pathlib import Path

import numpy as np
import psutil
import pytest

from osmoscale import SolveError
from osmoscale.model.parameters import ParameterSpace
from osmoscale.model.problem import Problem
from osmoscale.model.time_grid import TimeGrid

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"
POINT = {"alpha": 0.3, "beta": 0.06, "delta_1": 0.7, "delta_2": 0.4}
SMALL = """
[mesh]
nodes = 220
[time]
steps = 20
[training]
sampling = "sobol"
count = 24
[validation]
count = 6
"""
TINY = """
[mesh]
nodes = 60
[time]
steps = 8
[training]
points = 2
[validation]
count = 0
"""
# Long enough to be interrupted in the snapshot stage.
SLOW = TINY.replace("steps = 8", "steps = 500")


def require(obstacle):
    """Skip what this machine cannot run, with the reason. In CI that is an error."""
    if not obstacle:
        return
    if os.environ.get("OSMOSCALE_REQUIRE_SITES"):
        pytest.fail(obstacle)
    pytest.skip(obstacle)


def toml(folder, text):
    """Write the text as the folder's campaign.toml, and return its path."""
    path = folder / "campaign.toml"
    path.write_text(text)
    return path


def summary(folder):
    """Return a campaign's summary.json."""
    return json.loads((folder / "summary.json").read_text())


def fingerprint(folder):
    """Return the time of change and the bytes of each file under the folder, by path. Any write changes it."""
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in folder.rglob("*") if path.is_file()}


def problem(mesh, shapes=None, steps=100, end=1.0, is_round=False, **grid):
    """Return a problem in which all parameters vary: alpha, beta, gamma, u_ext, u_init, then the shapes."""
    shapes = shapes or {}
    names = ["alpha", "beta", "gamma", "u_ext", "u_init", *shapes]
    space = ParameterSpace({name: [0.0, 1.0] for name in names})
    return Problem(mesh, TimeGrid(end, steps, **grid), space, shapes, is_round)


def trajectory(solver, parameters):
    """Solve, and return the concentration, (times, nodes), and the displacement, (times, nodes, d)."""
    states = list(solver(np.array(parameters, dtype=float)))
    u = np.array([state["concentration"] for state in states])
    displacement = np.array([state["displacement"] for state in states])
    return u, displacement


def volumes(positions, cells):
    """Return the signed volumes of straight simplices, (..., cells), for positions (..., nodes, d)."""
    corners = positions[..., cells, :]
    return np.linalg.det(corners[..., 1:, :] - corners[..., :1, :]) / factorial(positions.shape[-1])


def integral(positions, cells, values):
    """Return the integral over the mesh of a function of degree 1, which has the nodal values (..., nodes)."""
    return (volumes(positions, cells) * values[..., cells].mean(axis=-1)).sum(axis=-1)


def variance(positions, cells, values):
    """Return the variance over the mesh of a function of degree 1, which has the nodal values (..., nodes)."""
    sizes = volumes(positions, cells)
    n = cells.shape[1]
    mean = integral(positions, cells, values) / sizes.sum(axis=-1)
    centred = (values - mean[..., None])[..., cells]
    # The mean square of a linear function over a simplex, from its values at the n corners.
    squares = ((centred**2).sum(axis=-1) + centred.sum(axis=-1) ** 2) / (n * (n + 1))
    return (sizes * squares).sum(axis=-1) / sizes.sum(axis=-1)


@dataclass(frozen=True)
class Waves:
    """A model with known, unsymmetric solutions. It fails at step 3 where `speed` is negative."""

    steps: int = 30
    nodes: int = 200
    parameter_names = ("speed", "width")

    @property
    def fields(self):
        return {"u": {"time": self.steps, "node": self.nodes}}

    def exact(self, speed, width):
        """Return one trajectory, (steps, nodes)."""
        x = np.linspace(0, 1, self.nodes) ** 1.1
        t = np.linspace(0, 1, self.steps)[:, None]
        return width * np.exp(-(((x - 0.13 - speed * t) / (0.1 + width)) ** 2)) * (1 + 0.3 * x + t)

    def solver(self):
        def solve(parameters):
            for step, u in enumerate(self.exact(*parameters)):
                if parameters[0] < 0 and step == 3:
                    raise SolveError("it went backwards")
                yield {"u": u}

        return solve


def start(*arguments, **options):
    """Start workflows/train_campaign.py with those arguments, and return its process."""
    command = [sys.executable, str(ROOT / "workflows" / "train_campaign.py"), *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options)


def finish(process, status=0, timeout=240):
    """Wait for the process, assert that it ends with that status and no traceback, and return its output."""
    try:
        output, _ = process.communicate(timeout=timeout)
    finally:
        process.kill()
    assert process.returncode == status, output
    assert "Traceback" not in output, output
    return output


def wait_for(condition, timeout=120):
    """Call `condition` until its result is true, and return that. It fails after `timeout` seconds."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return result


def records(folder):
    """Return the paths of a campaign's records, one for each finished trajectory."""
    return list(folder.glob("snapshots.zarr/records/*.json"))


def alive(processes):
    """Return those of the processes that still run, and are no zombies."""

    def lives(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return [process for process in processes if lives(process)]


def listening(processes):
    """Return the addresses of the sockets on which the processes accept anything."""
    sockets = [socket for process in alive(processes) for socket in process.net_connections("inet")]
    return [socket.laddr for socket in sockets if not socket.raddr]
