"""The pool against stand-ins for SLURM's commands, for what one real controller cannot be made to do."""

import json
import os
import sys
import time
from itertools import pairwise

import pytest
from support import ROOT, toml

from osmoscale import InputError, OsmoscaleError
from osmoscale.engine.execution.clusters import launched
from osmoscale.engine.execution.clusters.connection import Folders
from osmoscale.engine.execution.clusters.slurm import commands, jobs, pool
from osmoscale.engine.execution.clusters.slurm.script import job_script
from osmoscale.engine.execution.clusters.slurm.settings import SlurmSettings, read_settings
from osmoscale.host.cluster_options import Cluster
from osmoscale.node import resources

# Keeps its jobs in a file. `faults` lists what each command is to do at its next calls.
STAND_IN = """
import json, os, pathlib, sys, time
path, command, words = pathlib.Path(os.environ["STAND_IN"]), os.path.basename(sys.argv[0]), sys.argv[1:]
state = json.loads(path.read_text())
cluster = next((word.split("=")[1] for word in words if word.startswith("--clusters=")), "home")
fault = state["faults"][command].pop(0) if state["faults"].get(command) else None
here = [job for job, where in state["jobs"].items() if where == cluster]
if command == "sbatch" and fault != "lost":
    state["count"] += 1
    state["jobs"][str(state["count"])] = cluster
    state["most"] = max(state["most"], len(state["jobs"]))
    print(f"{state['count']};{cluster}")
elif command == "squeue" and fault != "blind" and "SQUEUE_STATES" not in os.environ:
    print(f"CLUSTER: {cluster}", *(f"{job} PENDING (Priority)" for job in here), sep="\\n")
elif command == "scancel" and not fault:
    for job in [word for word in words if word in here] if words[-1].isdigit() else here:
        del state["jobs"][job]
path.write_text(json.dumps(state))
if fault == "hang":
    time.sleep(60)
if fault in ("lost", "unanswered"):
    sys.exit(f"{command}: error: Socket timed out on send/recv operation")
"""


class StandIn:
    """Puts scripts for sbatch, squeue and scancel into a folder. Indexing reads the state that they share."""

    def __init__(self, folder):
        self.folder = folder
        self.path = folder / "state.json"
        self.queue = None
        self.path.write_text(json.dumps({"jobs": {}, "count": 0, "most": 0, "faults": {}}))
        for command in ("sbatch", "squeue", "scancel"):
            (folder / command).write_text(f"#!{sys.executable} -IS\n{STAND_IN}")
            (folder / command).chmod(0o755)

    def __getitem__(self, key):
        return json.loads(self.path.read_text())[key]

    def set(self, **changes):
        """Change entries of the shared state."""
        self.path.write_text(json.dumps(json.loads(self.path.read_text()) | changes))

    def pool(self, size, polls, **settings):
        """Return a pool of `size` jobs that has polled so many times. Its queue is kept as `queue`."""
        self.queue = commands.JobQueue.of("test", SlurmSettings(**settings), {})
        made = pool.JobPool(self.queue, "", size, self.folder)
        for _ in range(polls):
            made.poll(lambda: False)
        return made


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    """Return the stand-ins, which come first on the PATH."""
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setenv("STAND_IN", str(tmp_path / "state.json"))
    monkeypatch.setattr(pool, "SETTLING", 0)
    return StandIn(tmp_path)


@pytest.mark.parametrize("how", ["directive", "short directive", "variable"])
def test_jobs_on_another_cluster_are_seen_and_cancelled_whatever_the_filters(how, slurm, monkeypatch):
    monkeypatch.setenv("SQUEUE_STATES", "RUNNING")
    if how == "variable":
        monkeypatch.setenv("SBATCH_CLUSTERS", "far")
    directives = {"directive": ["--qos=a --clusters=far"], "short directive": ["-Mfar"], "variable": []}[how]
    assert slurm.pool(4, 3, directives=directives).state == "4 job(s) PENDING (Priority)"
    assert list(slurm["jobs"].values()) == ["far"] * 4
    assert slurm.queue.cancel()
    assert not slurm["jobs"]


def test_jobs_that_squeue_never_shows_are_not_submitted_again(slurm):
    slurm.set(faults={"squeue": ["blind"] * 9})
    assert slurm.pool(4, 5).state == "4 job(s) not shown by squeue"
    assert slurm["count"] == 4


def test_a_job_that_vanishes_is_cancelled_before_it_is_replaced_unless_its_workers_are_there(slurm):
    made = slurm.pool(2, 2)
    made.names = ["job-1-0"]
    slurm.set(faults={"squeue": ["blind", "blind"], "scancel": ["unanswered"]})
    made.poll(lambda: False)
    assert list(slurm["jobs"]) == ["1", "2"]
    made.poll(lambda: False)
    assert list(slurm["jobs"]) == ["1", "3"]
    assert slurm["most"] == 2


@pytest.mark.parametrize("fault", ["lost", "unanswered", "hang"])
@pytest.mark.parametrize("at", [0, 1])
def test_an_sbatch_that_times_out_is_tried_again_and_makes_no_extra_job(fault, at, slurm, monkeypatch):
    monkeypatch.setattr(commands, "TIMEOUT", 1.0)
    slurm.set(faults={"sbatch": [None] * at + [fault], "squeue": [fault]})
    slurm.pool(3, 5)
    assert len(slurm["jobs"]) == slurm["most"] == 3


def test_the_rate_of_calls_backs_off_and_a_lost_worker_brings_it_back(monkeypatch):
    class Quiet:
        def __init__(self):
            self.names = ["job-1-0"]
            self.state = ""

        def poll(self, _):
            pauses.append(watcher._pause)
            if len(pauses) == 8:
                watcher._stopping.set()

    assert jobs.LONGEST_PAUSE == 60
    monkeypatch.setattr(jobs, "SHORTEST_PAUSE", 0.003)
    monkeypatch.setattr(jobs, "LONGEST_PAUSE", 0.06)
    watcher = jobs.JobWatcher(Quiet())
    pauses = []
    watcher.run()
    assert all(a <= b for a, b in pairwise(pauses))
    assert pauses[-1] == 0.06
    watcher.tend(1, [])
    assert watcher._pause == 0.003


def test_the_next_driver_cancels_what_a_lost_node_left(slurm, tmp_path):
    slurm.set(jobs={"7": "far"})
    (tmp_path / ".slurm-jobs.json").write_text('{"name": "old", "cluster": "far"}')
    with jobs.jobs(SlurmSettings(interface="lo"), False, Folders(tmp_path, tmp_path)):
        time.sleep(0.5)
    assert not slurm["jobs"]
    assert not (tmp_path / ".slurm-jobs.json").exists()


@pytest.mark.parametrize(
    ("settings", "requests", "limit"),
    [
        ({}, ["--mem=3815M"], "--memory 2000000000"),
        ({"memory": "2GiB", "memory_flag": "mem-per-cpu"}, ["--mem-per-cpu=1024M"], "--memory 1073741824"),
        ({"memory": "2GiB", "memory_flag": "none"}, [], "--memory 1073741824"),
        ({"directives": ["--mem-per-cpu 3G"]}, ["--mem-per-cpu 3G"], None),
    ],
)
def test_memory_is_asked_for_once_and_as_the_site_wants(settings, requests, limit, tmp_path):
    script = job_script(SlurmSettings(cores=2, **settings), Folders(tmp_path, tmp_path))
    lines = [line for line in script.splitlines() if line.startswith("#SBATCH --mem")]
    assert [line.removeprefix("#SBATCH ") for line in lines] == requests
    if limit:
        assert limit in script
    else:
        assert "--memory" not in script
    assert "#SBATCH --mem" not in (ROOT / "cluster" / "train.sbatch").read_text()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('directives = ["--array=1-9"]', "--array"),
        ('directives = ["-M a,b"]', "one cluster"),
        ('memory_flag = "mem"\ndirectives = ["--mem-per-cpu=1G"]', "Remove one"),
        ('memory_flag = "all"', "mem-per-cpu"),
    ],
)
def test_settings_that_cannot_work_are_refused(text, words, tmp_path):
    with pytest.raises(InputError, match=words):
        read_settings(toml(tmp_path, text))


def test_each_side_has_its_interface(tmp_path):
    settings = SlurmSettings(interface="both0", worker_interface="ib0")
    assert "--interface ib0 " in job_script(settings, Folders(tmp_path, tmp_path))
    assert resources.own_address("absent0,lo") == "127.0.0.1"
    with pytest.raises(InputError, match="no network interface 'absent0'"):
        resources.own_address("absent0")


@pytest.mark.parametrize(
    ("variables", "megabytes"),
    [
        ({"MEM_PER_NODE": "1500", "STEP_TASKS_PER_NODE": "4(x2),3", "NODEID": "2"}, 500),
        ({"MEM_PER_CPU": "300", "CPUS_ON_NODE": "8", "STEP_TASKS_PER_NODE": "4(x2),3", "NODEID": "1"}, 600),
    ],
)
def test_a_worker_takes_its_share_of_the_job(variables, megabytes, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert resources.memory_share(resources.tasks_here()) == megabytes * 2**20


def test_an_allocation_that_its_other_nodes_cannot_reach_is_refused(slurm, tmp_path, monkeypatch):
    (tmp_path / "scontrol").write_text("#!/bin/sh\necho NodeAddr=node1; echo NodeAddr=node2")
    (tmp_path / "scontrol").chmod(0o755)
    monkeypatch.setattr("socket.gethostbyname", lambda _: "127.0.1.1")
    monkeypatch.setenv("SLURM_JOB_ID", "1")
    monkeypatch.setenv("SLURM_JOB_NUM_NODES", "2")
    with (
        pytest.raises(OsmoscaleError, match="--interface"),
        launched.allocation(Cluster(), Folders(tmp_path, tmp_path)),
    ):
        pass
