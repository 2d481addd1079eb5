"""A restart of the S3 server, at moments that the trials with random kills rarely hit."""

from threading import Timer

import pytest
from support import TINY, toml
from support.s3 import BUCKET, running_s3

import osmoscale
from osmoscale.engine import Cluster
from osmoscale.engine.storage.location import objects_at, obstacle, probe
from osmoscale.training import pipeline

STORE = f"s3://{BUCKET}/outage"


@pytest.fixture
def restart(monkeypatch):
    """Yield a function that takes the server away for longer than a hasty request waits."""
    with running_s3() as server:
        for name, value in server.environment.items():
            monkeypatch.setenv(name, value)
        later = Timer(4, server.start)

        def restart():
            server.kill()
            later.start()

        yield restart
        later.join()  # raises if no restart came


def test_a_worker_that_joins_meanwhile_waits(restart):
    with probe(objects_at(STORE)) as key:
        restart()
        assert obstacle(objects_at(STORE), key) is None


def test_the_report_waits(restart, tmp_path, monkeypatch):
    train = pipeline.train

    def train_and_restart(*arguments, **options):
        rom = train(*arguments, **options)
        restart()
        return rom

    monkeypatch.setattr(pipeline, "train", train_and_restart)
    osmoscale.train(toml(tmp_path, TINY), tmp_path / "run", Cluster(workers=1), store=STORE)
    assert (tmp_path / "run" / "report.html").exists()
