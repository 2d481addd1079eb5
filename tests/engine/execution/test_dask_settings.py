"""Whatever Dask is told, a campaign works or says why not."""

import json
import logging
import os
import re
import subprocess
import sys
import urllib.request

import dask
import psutil
import pytest
from distributed import LocalCluster
from support import ROOT, Waves, finish, listening, wait_for

from osmoscale import InputError, OsmoscaleError, engine
from osmoscale.engine.execution import progress
from osmoscale.engine.execution.clusters.connection import quiet_dask
from osmoscale.engine.execution.clusters.scheduler import own_scheduler
from osmoscale.engine.execution.workers import pulse
from osmoscale.node.settings import LOOPBACK

TABLE = engine.sample([[0.1, 1], [0.1, 0.2]], "grid", 3)
HOSTILE = """
temporary-directory: /proc/nowhere
distributed:
  scheduler:
    allowed-failures: 0
    idle-timeout: 100ms
    no-workers-timeout: 100ms
    worker-ttl: 100ms
    blocked-handlers: [set_metadata, get_metadata]
    preload: [no_such_module]
    contact-address: tcp://127.0.0.1:1
  worker:
    memory: {pause: 0.001, terminate: 0.002}
    lifetime: {duration: 100ms}
    preload: [no_such_module]
  client: {preload: [no_such_module]}
  comm:
    require-encryption: true
    timeouts: {connect: 1ms}
    tls: {ca-file: /no/such.pem, ciphers: NONE, max-version: 1.2}
  admin: {low-level-log-length: 0, log-length: 0}
"""
SCRIPT = """
import resource, sys
from support import Waves
from osmoscale import engine
resource.setrlimit(resource.RLIMIT_NOFILE, (24, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
with engine.Session(sys.argv[1], engine.Cluster(workers=2)) as session:
    print("solved", engine.run_solver(session, Waves(), [[0.1, 0.1], [0.2, 0.1]]).solved)
"""


def solve(folder, cluster):
    """Fill a store with `TABLE` on that cluster, and return how many trajectories were solved."""
    with engine.Session(folder, cluster) as session:
        return engine.run_solver(session, Waves(), TABLE).solved


@pytest.mark.long
def test_our_own_cluster_ignores_hostile_settings_and_a_low_limit_of_open_files(tmp_path):
    (tmp_path / "distributed.yaml").write_text(HOSTILE)
    variables = {
        "DASK_CONFIG": str(tmp_path / "distributed.yaml"),
        "DASK_DISTRIBUTED__NANNY__PRELOAD": "['no_such_module']",
        "PYTHONPATH": str(ROOT / "tests"),
    }
    command = [sys.executable, "-c", SCRIPT, tmp_path / "run"]
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    driver = subprocess.Popen(command, env=os.environ | variables, **output)
    assert "solved 2" in finish(driver, timeout=90)
    assert "tls://" in (tmp_path / "run" / "logs" / "workers.log").read_text()  # the demand for encryption is met


def test_a_hard_limit_that_is_too_low_is_named_before_any_worker_starts(tmp_path, monkeypatch):
    monkeypatch.setattr("resource.getrlimit", lambda _: (256, 256))
    with pytest.raises(InputError, match=r"100 workers need .* hard limit here is 256"):
        solve(tmp_path, engine.Cluster(workers=100))


@pytest.fixture
def users_scheduler(spawn, tmp_path):
    """Return a function that starts a scheduler as a user would, and gives its address."""

    def start(**options):
        file = tmp_path / "scheduler.json"
        spawn("scheduler", "--scheduler-file", file, **options)
        wait_for(lambda: file.exists() and file.read_text().endswith("}"))
        return json.loads(file.read_text())["address"]

    return start


def test_a_scheduler_needs_no_osmoscale_and_no_event_log_but_a_worker_needs_osmoscale(users_scheduler, spawn, tmp_path):
    address = users_scheduler(bare=True, DASK_DISTRIBUTED__ADMIN__LOW_LEVEL_LOG_LENGTH="0")
    spawn("worker", address)
    assert solve(tmp_path / "run", engine.Cluster(scheduler=address)) == 9
    spawn("worker", address, "--name", "bare", bare=True)
    with pytest.raises(OsmoscaleError, match=r"Worker bare at .* its osmoscale is missing"):
        wait_for(lambda: solve(tmp_path / "run", engine.Cluster(scheduler=address)) < 0, timeout=60)


@pytest.mark.parametrize(
    ("setting", "value", "words"),
    [("BLOCKED_HANDLERS", "['set_metadata']", "set_metadata"), ("NO_WORKERS_TIMEOUT", "100ms", "NoWorkerError")],
)
def test_a_scheduler_that_refuses_is_quoted_in_one_line(setting, value, words, users_scheduler, tmp_path, cli):
    address = users_scheduler(**{f"DASK_DISTRIBUTED__SCHEDULER__{setting}": value})
    status, _, err = cli("doctor", "--scheduler", address, "--out", tmp_path)
    assert status == 1
    assert words in err
    assert err.partition("Error: ")[2].count("\n") == 1


def test_paused_workers_are_no_silent_wait(spawn, tmp_path, monkeypatch):
    def say(_, line):
        if "paused" in line:
            raise OsmoscaleError(line)

    monkeypatch.setattr(pulse, "INTERVAL", 0.5)
    monkeypatch.setattr(progress, "FIRST_NOTICE", 0.1)
    monkeypatch.setattr(progress, "NEXT_NOTICE", 0.1)
    monkeypatch.setattr(progress.Progress, "say", say)
    with own_scheduler(LOOPBACK) as client:
        spawn("worker", client.scheduler.address, "--memory-limit", "20MB")
        with pytest.raises(OsmoscaleError, match="lack of memory"):
            solve(tmp_path, client)


def test_a_cluster_that_scales_from_zero_gets_its_first_worker(tmp_path):
    options = {"host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        quiet_dask(),
        dask.config.set({"distributed.adaptive.wait-count": 100}),
        LocalCluster(n_workers=0, threads_per_worker=1, worker_dashboard_address=None, **options) as cluster,
        cluster.get_client() as client,
    ):
        cluster.adapt(minimum=0, maximum=1, interval="200ms")
        assert solve(tmp_path, client) == 9


@pytest.mark.long
def test_a_slow_first_import_is_outside_the_death_time_out(spawn, tmp_path):
    def check():
        import time

        time.sleep(4)

    with own_scheduler(LOOPBACK) as client:
        spawn("worker", client.scheduler.address, "--death-timeout", 2)
        with engine.Session(tmp_path, client, check=check) as session:
            assert engine.run_solver(session, Waves(), TABLE).solved == 9


def test_loggers_with_a_level_of_their_own_are_quiet_too_and_get_it_back(caplog):
    """A dashboard that is open in a browser makes this one log a traceback as the scheduler closes."""
    caplog.set_level(logging.ERROR, "tornado.application")
    with quiet_dask():
        logging.getLogger("tornado.application").error("during")
    logging.getLogger("tornado.application").error("after")
    assert caplog.messages == ["after"]


def test_the_dashboard_is_served_on_loopback(tmp_path, capsys):
    with engine.Session(tmp_path, engine.Cluster(workers=1, dashboard=True)):
        err = capsys.readouterr().err
        url, port = re.search(r"(http://127\.0\.0\.1:(\d+)/status)", err).groups()
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as page:
            assert b"Dask" in page.read()
        assert f"ssh -N -L {port}:127.0.0.1:{port} " in err
        assert {address.ip for address in listening([psutil.Process()])} == {LOOPBACK}
    with pytest.raises(InputError, match="--dashboard"):
        engine.Cluster(scheduler="tcp://127.0.0.1:1", dashboard=True)
