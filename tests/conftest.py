import os

import pytest
from hypothesis import settings
from support import SMALL, toml

import osmoscale
from osmoscale.engine import Cluster, Session
from osmoscale.engine.execution.clusters import launched
from osmoscale.engine.execution.clusters.connection import Places

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture(scope="session")
def client(tmp_path_factory):
    """Two worker processes, shared by the tests that do not disturb them."""
    with launched.local(Cluster(workers=2), Places(tmp_path_factory.mktemp("cluster"), None)) as connection:
        connection.client.wait_for_workers(2, timeout=120)
        yield connection.client


@pytest.fixture
def session(client, tmp_path):
    with Session(tmp_path / "run", client) as session:
        yield session


@pytest.fixture(scope="session")
def campaign(client, tmp_path_factory):
    """A trained and validated folder, for reading only."""
    base = tmp_path_factory.mktemp("campaign")
    folder = base / "<b>&cell"
    osmoscale.train(toml(base, SMALL), folder, client)
    return folder


@pytest.fixture(scope="session")
def rom(campaign):
    return osmoscale.load_rom(campaign / "rom.npz")


@pytest.fixture
def no_report(monkeypatch):
    """Drawing the report takes longer than training on these meshes."""
    monkeypatch.setattr("osmoscale.api._report", lambda session: None)


@pytest.fixture
def cli(capsys):
    """Run a command in this process: (status, stdout, stderr)."""
    from osmoscale.cli import main

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run
