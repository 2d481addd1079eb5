import os
import subprocess
import sys
from contextlib import ExitStack

import pytest
from support import ROOT

LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
# Runs a module as `python -m` does, in an environment that lacks osmoscale.
WITHOUT_OSMOSCALE = """
import runpy, sys
sys.modules["osmoscale"] = None
runpy.run_module(sys.argv.pop(1), run_name="__main__")
"""


@pytest.fixture
def spawn(tmp_path):
    """Start one of Dask's own commands on loopback, as a user would, for the length of the test."""
    with ExitStack() as stack:

        def spawn(kind, *arguments, bare=False, **environment):
            python = [sys.executable, *(["-c", WITHOUT_OSMOSCALE] if bare else ["-m"])]
            more = ["--no-nanny"] if kind == "worker" else ["--port", "0"]
            process = subprocess.Popen(
                [*python, f"distributed.cli.dask_{kind}", *LOCAL, *more, *map(str, arguments)],
                env=os.environ | {"PYTHONPATH": str(ROOT / "tests")} | environment,
                cwd=tmp_path,
                stderr=subprocess.DEVNULL,
            )
            stack.callback(process.wait)
            stack.callback(process.kill)

        yield spawn
