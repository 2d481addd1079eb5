"""Whole campaigns whose processes share no kernel's view of the storage."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray
import zarr
from distributed import SchedulerPlugin
from support import POINT, SLOW, TINY, fingerprint, finish, sites, summary, toml, wait_for
from support.nodes import node
from support.s3 import KEY, SECRET

import osmoscale
from osmoscale.engine.execution.clusters.scheduler import own_scheduler
from osmoscale.host.files import read_json
from osmoscale.node.settings import LOOPBACK

STAGES = {"snapshots", "pod", "interpolation", "projection", "validation"}
FIRST = ["--set", "validation.count=3"]
GROWN = ["training.sampling=sobol", "training.count=24", "validation.count=3"]


@pytest.fixture(scope="module")
def clients(can_make_nodes, tmp_path_factory):
    """Yield a site whose nodes each have their own client of a shared folder."""
    with sites.separate_clients(tmp_path_factory.mktemp("clients")) as site:
        yield site


@pytest.fixture(scope="module")
def bucket(can_make_nodes, tmp_path_factory):
    """Yield a site whose workers share nothing but a bucket."""
    with sites.bucket(tmp_path_factory.mktemp("bucket")) as site:
        yield site


@pytest.fixture(scope="module")
def one_machine(client, tmp_path_factory):
    """Return the ROM of the grown campaign, trained on this machine without any disturbance."""
    folder = tmp_path_factory.mktemp("one")
    return osmoscale.train(toml(folder, TINY), folder / "run", client, overrides=GROWN)


class Killer(SchedulerPlugin):
    """Kills the worker that is given the first task of each stage."""

    def __init__(self, scheduler, status):
        self.scheduler = scheduler
        self.status = status
        self.stages = set()

    def transition(self, key, start, finish, *_, **__):
        """Kill a task's worker if the task is its stage's first. Dask calls this at each change of a task's state."""
        if finish != "processing" or not isinstance(key, tuple):
            return
        stage = read_json(self.status).get("stage")
        if stage in STAGES - self.stages:
            self.stages.add(stage)
            os.kill(self.scheduler.tasks[key].processing_on.pid, signal.SIGKILL)


@pytest.mark.parametrize("kind", ["clients", "bucket"])
def test_training_growing_and_validating_with_a_worker_killed_in_each_stage(kind, request, one_machine, tmp_path):
    site = request.getfixturevalue(kind)
    campaign = toml(tmp_path, TINY)
    out = site.folder / "run"
    seen = site.backing / "run"
    scheduler = site.client.cluster.scheduler
    killer = Killer(scheduler, seen / "status.json")
    scheduler.add_plugin(killer, name="killer")
    outputs = [finish(site.start("train", campaign, "--out", out, *FIRST, *site.flags, *site.store("run")))]
    scheduler.remove_plugin("killer")
    assert killer.stages == STAGES

    before = site.records("run")
    settings = [word for setting in GROWN for word in ("--set", setting)]
    plan = finish(site.start("plan", campaign, "--out", out, *settings, "--json", login=-1))
    assert '"to_solve": 8,' in plan
    outputs.append(finish(site.start("train", campaign, "--out", out, *settings, *site.flags, login=-1)))
    assert summary(seen)["trajectories"] == {"total": 24, "solved": 8, "reused": 16, "failed": 0}
    assert before.items() < site.records("run").items()
    assert summary(seen)["validation"]["concentration"] == pytest.approx(
        one_machine.info["validation"]["concentration"], rel=1e-10
    )
    ours = osmoscale.load_rom(seen).solve(**POINT)
    theirs = one_machine.solve(**POINT)
    np.testing.assert_array_equal(ours.concentration(), theirs.concentration())
    np.testing.assert_array_equal(ours.displacement(), theirs.displacement())

    outputs.append(finish(site.start("validate", out, "--count", 5, *site.flags)))
    assert summary(seen)["validation"]["count"] == 5
    assert "The unseen parameters with the largest error" in (seen / "report.html").read_text()
    assert "24 intact, 0 damaged" in finish(site.start("verify", out, login=-1))
    finish(site.start("export", out / "validation.zarr", "--trajectory", 4, "--out", tmp_path / "a.pvd"))
    assert len(list(tmp_path.glob("a_steps/*.vtu"))) == 9

    if site.server:
        assert not list(seen.glob("*.zarr"))
        assert not (seen / "checkpoints").exists()
        data = xarray.open_zarr(zarr.storage.ObjectStore(site.server.client("run/snapshots.zarr"), read_only=True))
        row = dict(zip(one_machine.parameter_names, data.parameters[20].values))
        np.testing.assert_allclose(data.concentration[20], one_machine.solve(**row).concentration(), atol=0.01)
        written = b"".join([*(content for _, content in fingerprint(seen).values()), "".join(outputs).encode()])
        assert KEY.encode() not in written
        assert SECRET.encode() not in written


def test_a_restart_of_the_server_loses_nothing(bucket, tmp_path):
    arguments = "train", toml(tmp_path, SLOW), "--out", bucket.folder / "restart", *bucket.store("restart")
    driver = bucket.start(*arguments, *bucket.flags)
    before = wait_for(lambda: bucket.records("restart"))
    bucket.server.kill()
    assert len(before) < 16
    assert driver.poll() is None
    bucket.server.start()
    finish(driver)
    assert before.items() < bucket.records("restart").items()
    assert "16 intact, 0 damaged" in finish(bucket.start("verify", bucket.folder / "restart"))


def test_a_worker_without_access_is_named(bucket, tmp_path):
    output = finish(bucket.start("train", toml(tmp_path, TINY), "--out", bucket.folder / "blind", *bucket.flags), 1)
    assert "cannot see or write the driver's folder" in output
    assert "--store" in output
    doctor = bucket.start("doctor", "--out", bucket.folder, *bucket.flags, *bucket.store("doctor"))
    assert finish(doctor).count("ok:") == 3
    assert not bucket.server.client("doctor").list().collect()


# A driver that holds its lease while it waits for workers, with a short expiry.
WAITING = """
import sys
from osmoscale.cli import main
from osmoscale.engine.execution import lease
lease.BEAT, lease.EXPIRY = 0.5, 8
sys.exit(main(sys.argv[1:]))
"""


def test_one_driver_across_nodes(clients, tmp_path):
    out = clients.folder / "lease"
    seen = clients.backing / "lease"

    def run(login, *arguments):
        command = [*clients.logins[login], sys.executable, "-c", WAITING, *map(str, arguments)]
        return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)

    def status(login):
        return json.loads(finish(run(login, "status", out, "--json")))

    def holds(driver):
        return read_json(seen / "status.json").get("pid") == driver.pid

    assert "No campaign" in finish(run(1, "status", out), 2)  # which this node now remembers
    with own_scheduler(LOOPBACK) as empty:
        train = "train", toml(tmp_path, TINY), "--out", out, "--scheduler", empty.scheduler.address
        first = run(0, *train)
        # It clears leftovers after its first status, and before it waits for workers.
        wait_for(lambda: holds(first) and read_json(seen / "status.json")["waiting"])
        precious = [seen / ".keys-x" / "key.pem", seen / "snapshots.zarr" / ".c.0.partial"]
        for path in precious:
            path.parent.mkdir()
            path.touch()
        time.sleep(9)  # longer than the expiry, with no worker and no progress
        now = status(1)
        assert (now["state"], now["host"], now["silent_seconds"]) == ("running", "login-1", 0)
        assert now["waiting"]
        assert time.time() - now["updated"] < 8
        assert f"Another driver (process {first.pid} on login-1) is working" in finish(run(1, *train), 1)
        assert all(path.exists() for path in precious)
        assert holds(first)
        assert first.poll() is None

        first.send_signal(signal.SIGSTOP)
        second = run(1, *train)
        wait_for(lambda: holds(second))
        first.send_signal(signal.SIGCONT)
        assert "has taken over" in finish(first, 1)
        assert holds(second)
        assert status(0)["state"] == "running"

        second.kill()
        assert "is silent" in second.communicate()[0]
        assert status(1)["state"] == "killed"
        wait_for(lambda: status(0)["state"] == "killed", timeout=30)
        third = run(1, *train)
        wait_for(lambda: holds(third))
        third.terminate()
        assert "is silent" not in finish(third, 1)


MISS = """
import sys, time
from pathlib import Path
from osmoscale.engine.storage import folder, objects
folder.LAG = 6
home = folder.Folder(Path(sys.argv[1]))
assert not (home.path / "late").exists() and not home.list("below") and "late" not in home.list()
print(flush=True), input()
assert not (home.path / "late").exists()
assert home.list("below") == {"x"} and home.get("below/x") == b"1"
assert objects.ReadRetry(home)(home.get, "late") == b"2"
try:
    objects.ReadRetry(home)(home.get, "never")
except objects.MissingError:
    print("counted as damage")
"""


def test_a_remembered_miss_is_waited_out_and_a_true_one_is_not_waited_for_ever(can_make_nodes, tmp_path):
    with node("reader", tmp_path / "mount", tmp_path / "backing", remember=3, cache=60) as prefix:
        command = [*prefix, sys.executable, "-c", MISS, tmp_path / "mount"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        reader = subprocess.Popen(command, text=True, **pipes)
        reader.stdout.readline()
        (tmp_path / "backing" / "below").mkdir()
        (tmp_path / "backing" / "below" / "x").write_text("1")
        (tmp_path / "backing" / "late").write_text("2")
        print(file=reader.stdin, flush=True)
        assert "counted as damage" in finish(reader)
