"""Real processes: local workers, signals, shared schedulers and MPI."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import Client
from distributed.security import Security
from support import (
    POINT,
    ROOT,
    SLOW,
    TINY,
    Waves,
    alive,
    finish,
    listening,
    records,
    start,
    summary,
    toml,
    wait_for,
)

import osmoscale
from osmoscale import OsmoscaleError, engine
from osmoscale.engine.execution.clusters.scheduler import own_scheduler
from osmoscale.node.keys import private_keys
from osmoscale.node.settings import LOOPBACK
from osmoscale.training.requirements import check_worker


def test_a_local_run_stays_on_loopback_refuses_a_second_driver_and_stops_on_signals(tmp_path, cli, request):
    arguments = [toml(tmp_path, SLOW), "--out", tmp_path / "run", "--workers", 2]
    out = tmp_path / "run"
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGKILL):
        done = len(records(out))
        driver = start(*arguments, start_new_session=True)
        wait_for(lambda: len(records(out)) > done)  # noqa: B023
        family = [psutil.Process(driver.pid), *psutil.Process(driver.pid).children(recursive=True)]
        if number == signal.SIGINT:
            for process in family:  # so that the checks below leave work for the next runs
                process.suspend()
            request.addfinalizer(lambda family=family: [process.kill() for process in alive(family)])
            assert {address.ip for address in listening(family)} == {LOOPBACK}
            assert "snapshots: " in cli("status", out)[1]
            status, _, err = cli("train", *arguments)
            assert status == 1
            assert f"Another driver (process {driver.pid}" in err
            for process in family:
                process.resume()
        os.killpg(driver.pid, number)
        if number == signal.SIGKILL:
            finish(driver, -number)
        else:
            assert "run the same command again" in finish(driver, 1, timeout=20)
        wait_for(lambda: not alive(family), timeout=10)  # noqa: B023
        expected_state = "killed" if number == signal.SIGKILL else "interrupted"
        assert json.loads(cli("status", out, "--json")[1])["state"] == expected_state
    done = len(records(out))
    finish(start(*arguments))
    assert summary(out)["trajectories"] == {"total": 16, "solved": 16 - done, "reused": done, "failed": 0}
    assert (out / "log.txt").read_text().count("Interrupted.") == 2


def test_a_scheduler_file_with_tls_and_a_many_threaded_worker(tmp_path, spawn, client, no_report):
    with private_keys(tmp_path) as made:
        keys = made.folder
        certificate = keys / "certificate.pem"
        key = keys / "key.pem"
        file = tmp_path / "scheduler.json"
        tls = ["--tls-ca-file", certificate, "--tls-cert", certificate, "--tls-key", key]
        spawn("scheduler", "--scheduler-file", file, *tls)
        wait_for(lambda: file.exists() and file.read_text().endswith("}"))
        spawn("worker", json.loads(file.read_text())["address"], "--nthreads", 4, *tls)
        settings = {"CA_FILE": certificate, "CLIENT__CERT": certificate, "CLIENT__KEY": key}
        environment = os.environ | {
            f"DASK_DISTRIBUTED__COMM__TLS__{name}": str(path) for name, path in settings.items()
        }
        finish(start(toml(tmp_path, TINY), "--out", tmp_path / "run", "--scheduler-file", file, env=environment))
    expected = osmoscale.train(toml(tmp_path, TINY), tmp_path / "local", client).solve(**POINT)
    np.testing.assert_allclose(
        osmoscale.load_rom(tmp_path / "run").solve(**POINT).variance, expected.variance, atol=1e-12
    )


def test_a_client_without_the_key_is_refused(tmp_path):
    with private_keys(tmp_path) as made, own_scheduler(LOOPBACK, made.security) as client:
        security = made.security
        keys = made.folder
        assert {path.stat().st_mode & 0o077 for path in (keys, *keys.iterdir())} == {0}
        address = client.scheduler.address
        for target, credentials in [(address, Security.temporary()), (address.replace("tls", "tcp"), None)]:
            with pytest.raises(OSError):
                Client(target, security=credentials, timeout=1, set_as_default=False)
        with Client(address, security=security, set_as_default=False) as friend:
            assert friend.nthreads() == {}
    assert not list(tmp_path.iterdir())


def test_doctor(client, cli, tmp_path):
    status, out, _ = cli("doctor", "--scheduler", client.scheduler.address, "--out", tmp_path)
    assert status == 0
    assert out.count("ok:") == 2
    assert not list(tmp_path.iterdir())
    assert "compiled the forms" in out


@pytest.mark.parametrize(
    ("variables", "words"),
    [
        ({"CC": "no-such-compiler"}, "no-such-compiler"),
        ({"CC": shutil.which("cc"), "PATH": "/nowhere"}, "compiler fails"),
    ],
)
def test_doctor_names_a_worker_that_cannot_compile(variables, words, cli, tmp_path, spawn):
    with own_scheduler(LOOPBACK) as other:
        spawn("worker", other.scheduler.address, "--name", "bare", **variables)
        status, _, err = cli("doctor", "--scheduler", other.scheduler.address, "--out", tmp_path)
    assert status == 1
    assert "Worker bare" in err
    assert words in err


@pytest.mark.parametrize("cause", ["its osmoscale is", "cannot see"])
def test_a_late_joiner_is_checked_too(cause, tmp_path, spawn):
    with own_scheduler(LOOPBACK) as client:
        spawn("worker", client.scheduler.address)
        with (
            pytest.raises(OsmoscaleError, match=f"Worker late .*{cause}"),
            engine.Session(tmp_path / "run", client, check=check_worker) as session,
        ):
            if cause == "cannot see":
                next(session.folder.glob(".probe-*")).unlink()
            else:
                copy = shutil.copytree(ROOT / "osmoscale", tmp_path / "osmoscale")
                (copy / "version.py").write_text('VERSION = "0.0.1"')
            spawn("worker", client.scheduler.address, "--name", "late")
            wait_for(lambda: not engine.run_solver(session, Waves(), [[0.1, 0.1]]), timeout=60)


MPI_SHARE = """
import sys
from osmoscale import engine
with engine.Session(sys.argv[1], engine.Cluster(mpi=True, interface="lo")) as session:
    print("share", session.memory // 2**20)
"""


def mpiexec(*arguments):
    """Start Python with those arguments on four MPI ranks, as if on a node of 3,000 MB."""
    launcher = Path(sys.executable).with_name("mpiexec.gforker")  # unlike mpiexec, it opens no port
    if not launcher.exists():
        pytest.skip("this MPI has no mpiexec.gforker")
    environment = os.environ | {"UCX_TLS": "self,sm", "SLURM_MEM_PER_NODE": "3000"}
    command = [launcher, "-n", "4", sys.executable, *arguments]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, env=environment)


def test_mpi(tmp_path):
    script = ROOT / "workflows" / "train_campaign.py"
    out = tmp_path / "run"
    process = mpiexec(script, toml(tmp_path, TINY), "--out", out, "--mpi", "--interface", "lo", "--dashboard")
    wait_for(lambda: records(out) or process.poll() is not None)
    family = psutil.Process(process.pid).children(recursive=True)
    addresses = listening(family)
    output = finish(process)
    assert output.count("Trajectories") == 1
    assert summary(out)["workers"] == 2
    assert {address.ip for address in addresses} == {LOOPBACK}
    assert any(f"Dashboard: http://{LOOPBACK}:{address.port}/" in output for address in addresses)
    wait_for(lambda: not alive(family), timeout=10)


def test_mpi_workers_share_the_memory_of_their_node(tmp_path):
    assert "share 1500" in finish(mpiexec("-c", MPI_SHARE, tmp_path))
