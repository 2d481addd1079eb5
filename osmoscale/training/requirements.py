"""Checking that a worker has what full-order solves need: a C compiler, DOLFINx, and a launcher for its ranks."""

import os
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from osmoscale.errors import OsmoscaleError
from osmoscale.host.runtime import ranks_per_solve
from osmoscale.model.parameters import ParameterSpace
from osmoscale.model.problem import Problem
from osmoscale.model.round_meshes import round_mesh
from osmoscale.model.time_grid import TimeGrid
from osmoscale.training.osmosis import new_solver
from osmoscale.training.ranks import launcher

TRIAL_NODES = 19  # for each rank, in the mesh of `trial_solve`


@cache
def check_worker() -> str | None:
    """Return what this process lacks for full-order solves, as a clause with its remedy; or None."""
    if obstacle := _compiler_obstacle():
        return obstacle

    try:
        from osmoscale.fom import scalar_type

        scalar = scalar_type()
    except (ImportError, RuntimeError) as error:
        return f'DOLFINx cannot be imported ({error}). Install it with pip install "osmoscale[train]".'
    if scalar != np.float64:
        return f"its DOLFINx and PETSc compute in {scalar}. Use a real-valued build in double precision."

    return _ranks_obstacle() if ranks_per_solve() > 1 else None


def _ranks_obstacle() -> str | None:
    """Return why this process cannot lead the ranks of a solve, or None if it can."""
    cores = _usable_cores()
    if cores < ranks_per_solve():
        return f"it may use {cores} core(s), and its {ranks_per_solve()} ranks need one each. Ask for more cores."

    try:
        launcher()
    except OsmoscaleError as error:
        return str(error)
    return None


def _usable_cores() -> int:
    """Return how many cores this process may run on; or all the machine's, where the system does not tell."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _compiler_obstacle() -> str | None:
    """Return why this process cannot compile the solver's forms, or None if it can.

    It compiles a small file. Finding the compiler is not enough: without a PATH, say, it does not find its own parts.
    """
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    if not shutil.which(compiler[0]):
        return f"the C compiler {compiler[0]!r} is missing, and DOLFINx needs one. Install or load it, or set CC."

    user_flags = shlex.split(os.environ.get("CFLAGS", ""))
    python_headers = sysconfig.get_path("include")
    command = [*compiler, *user_flags, f"-I{python_headers}", "-shared", "-fPIC", "trial.c"]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "trial.c").write_text("#include <Python.h>\nint trial(void) { return 0; }\n")
        result = subprocess.run(command, cwd=folder, capture_output=True, text=True)

    if result.returncode:
        lines = result.stderr.strip().splitlines() or ["no message"]
        cause = next((line for line in lines if "error" in line), lines[-1])
        return f"its C compiler fails ({cause}). Check PATH, CC and CFLAGS there, and Python's headers."
    return None


def trial_solve(*_: None) -> None:
    """Compile a form afresh, whatever is cached, and take a time step on a few cells, with all ranks."""
    from osmoscale.fom.compilation import compile_trial_form

    compile_trial_form()

    space = ParameterSpace({"alpha": 1.0, "beta": 0.1, "gamma": 0.1, "u_ext": 0.0, "u_init": 1.0})
    mesh = round_mesh(2, TRIAL_NODES * ranks_per_solve())
    solver = new_solver(Problem(mesh, TimeGrid(end=0.01, steps=1), space, shapes={}))
    list(solver(np.empty(0)))  # no parameter varies
