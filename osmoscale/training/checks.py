"""What a worker must have for full-order solves."""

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


@cache
def check_worker() -> str | None:
    """What this process lacks, if anything."""
    if problem := _compiler_problem():
        return problem
    try:
        from osmoscale.fom import scalar_type

        scalar = scalar_type()
    except (ImportError, RuntimeError) as error:
        return f'DOLFINx cannot be imported ({error}). Install it with pip install "osmoscale[train]".'
    if scalar != np.float64:
        return f"its DOLFINx and PETSc compute in {scalar}. Use a real-valued build in double precision."
    return _ranks_problem() if ranks_per_solve() > 1 else None


def _ranks_problem() -> str | None:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if cores < ranks_per_solve():
        return f"it may use {cores} core(s), and its {ranks_per_solve()} ranks need one each. Ask for more cores."
    try:
        launcher()
    except OsmoscaleError as error:
        return str(error)
    return None


def _compiler_problem() -> str | None:
    """Finding the compiler is not enough: without a PATH, say, it does not find its own parts."""
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    if not shutil.which(compiler[0]):
        return f"the C compiler {compiler[0]!r} is missing, and DOLFINx needs one. Install or load it, or set CC."
    flags = [*shlex.split(os.environ.get("CFLAGS", "")), f"-I{sysconfig.get_path('include')}", "-shared", "-fPIC"]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "trial.c").write_text("#include <Python.h>\nint trial(void) { return 0; }\n")
        done = subprocess.run([*compiler, *flags, "trial.c"], cwd=folder, capture_output=True, text=True)
    if done.returncode:
        lines = done.stderr.strip().splitlines() or ["no message"]
        cause = next((line for line in lines if "error" in line), lines[-1])
        return f"its C compiler fails ({cause}). Check PATH, CC and CFLAGS there, and Python's headers."
    return None


def trial_solve(*_: None) -> None:
    """Compile a form afresh, whatever is cached, and take a time step on a few cells, with all ranks."""
    from osmoscale.fom.compilation import compile_trial_form

    space = ParameterSpace({"alpha": 1.0, "beta": 0.1, "gamma": 0.1, "u_ext": 0.0, "u_init": 1.0})
    compile_trial_form()
    solver = new_solver(Problem(round_mesh(2, 19 * ranks_per_solve()), TimeGrid(0.01, 1), space, {}))
    list(solver(np.empty(0)))
