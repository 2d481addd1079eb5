"""The fixtures that all tests may use: a cluster, a trained campaign, and ways to run commands."""

import fcntl
import os
import signal
import subprocess
import sys
from contextlib import ExitStack

import pytest
from hypothesis import settings
from support import ROOT, SMALL, toml

import osmoscale
from osmoscale.engine import Cluster, Session
from osmoscale.engine.execution.clusters import launched
from osmoscale.engine.execution.clusters.connection import Folders

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
os.environ["MPLBACKEND"] = "Agg"
LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
# Runs a module as `python -m` does, in an environment that lacks osmoscale.
WITHOUT_OSMOSCALE = """
import runpy, sys
sys.modules["osmoscale"] = None
runpy.run_module(sys.argv.pop(1), run_name="__main__")
"""


@pytest.fixture(scope="session")
def client(tmp_path_factory):
    """Yield the client of two worker processes, which are shared by the tests that do not disturb them."""
    with launched.local(Cluster(workers=2), Folders(tmp_path_factory.mktemp("cluster"), None)) as connection:
        connection.client.wait_for_workers(2, timeout=120)
        yield connection.client


@pytest.fixture
def session(client, tmp_path):
    """Yield a session on the shared workers, in a new folder."""
    with Session(tmp_path / "run", client) as session:
        yield session


@pytest.fixture(scope="session")
def campaign(client, tmp_path_factory):
    """Return a trained and validated folder, for reading only. The processes of one test run share it."""
    base = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        base = base.parent
    folder = base / "<b>&cell"  # a name that the report must escape
    with (base / "campaign.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "report.html").exists():
            osmoscale.train(toml(base, SMALL), folder, client)
    return folder


@pytest.fixture(scope="session")
def rom(campaign):
    """Return the shared campaign's ROM."""
    return osmoscale.load_rom(campaign / "rom.npz")


@pytest.fixture
def no_report(monkeypatch):
    """Skip the report, since drawing it takes longer than training on these meshes."""
    monkeypatch.setattr("osmoscale.api._report", lambda session: None)


@pytest.fixture
def cli(capsys):
    """Return a function that runs an osmoscale command in this process, and gives its status, stdout and stderr."""
    from osmoscale.cli import main

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return status, out, err

    return run


@pytest.fixture
def spawn(tmp_path):
    """Yield a function that starts Dask's "worker" or "scheduler" command on loopback, as a user would.

    The process lasts as long as the test. If it is `bare`, it cannot import osmoscale.
    """
    with ExitStack() as stack:

        def spawn(kind, *arguments, bare=False, nanny=False, **environment):
            python = [sys.executable, "-c", WITHOUT_OSMOSCALE] if bare else [sys.executable, "-m"]
            worker_flags = ["--nanny"] if nanny else ["--no-nanny"]
            flags = worker_flags if kind == "worker" else ["--port", "0"]
            process = subprocess.Popen(
                [*python, f"distributed.cli.dask_{kind}", *LOCAL, *flags, *map(str, arguments)],
                env=os.environ | {"PYTHONPATH": str(ROOT / "tests")} | environment,
                cwd=tmp_path,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
            stack.callback(process.wait)
            stack.callback(os.killpg, process.pid, signal.SIGKILL)  # with a nanny's worker
            return process

        yield spawn
