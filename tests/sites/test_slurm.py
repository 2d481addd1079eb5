"""Campaigns on a real SLURM: with a job for each node's workers, and inside one allocation."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, SLOW, TINY, finish, records, require, start, summary, toml, wait_for
from support.s3 import BUCKET, running_s3
from support.slurm import obstacle, queue, running_slurm

import osmoscale
from osmoscale import engine


@pytest.fixture(scope="module")
def slurm():
    """Yield the environment of a SLURM cluster, which the tests of this module share."""
    require(obstacle())
    with running_slurm() as environment:
        yield environment


@pytest.fixture
def folder(tmp_path):
    """Return a new folder with a space in its name."""
    (tmp_path / "my runs").mkdir()
    return tmp_path / "my runs"


def submit(folder, slurm, campaign, settings, *flags):
    """Start a driver that trains into "a run", on jobs with the cluster file's `settings`. Return its process."""
    (folder / "slurm.toml").write_text(f'interface = "lo"\n{settings}')
    arguments = [toml(folder, campaign), "--out", folder / "a run", "--cluster", folder / "slurm.toml", *flags]
    return start(*arguments, env=slurm, start_new_session=True)


def test_dry_run_prints_the_job_script_and_writes_nothing(folder, cli):
    status, script, _ = cli(
        "train", "--out", folder / "a run", "--cluster", ROOT / "cluster" / "slurm.toml", "--dry-run"
    )
    assert status == 0
    assert "#SBATCH -t " in script
    assert not list(folder.iterdir())
    command = shlex.split(script.strip().splitlines()[-1])
    assert command[command.index("--keys") + 1].startswith(str(folder / "a run"))
    assert command[command.index("--workers") + 1] == "8"


def test_a_cancelled_job_is_replaced(folder, slurm):
    driver = submit(folder, slurm, SLOW, 'jobs = 1\ncores = 2\nmemory_flag = "mem-per-cpu"')
    out = folder / "a run"
    wait_for(lambda: records(out) or driver.poll() is not None)
    assert [key.stat().st_mode & 0o777 for key in out.glob(".keys-*/key.pem")] == [0o600]
    (job,) = queue(slurm)
    subprocess.run(["scancel", job], env=slurm, check=True)
    assert f"job {job} has ended" in finish(driver)
    assert summary(out)["trajectories"]["total"] == 16
    assert "tls://127.0.0.1" in (out / "logs" / f"job-{int(job) + 1}.log").read_text()
    assert not queue(slurm)
    assert not list(out.glob(".keys-*"))


@pytest.fixture
def as_a_user(slurm):
    """Yield an environment whose squeue runs without privileges, since root sees hidden partitions anyway."""
    with tempfile.TemporaryDirectory() as folder:
        wrapper = Path(folder, "squeue")
        wrapper.write_text(
            f'#!/bin/sh\nexec setpriv --reuid=65534 --regid=65534 --clear-groups {shutil.which("squeue")} "$@"'
        )
        wrapper.chmod(0o755)
        yield slurm | {"PATH": f"{folder}:{slurm['PATH']}"}


def test_hidden_jobs_are_not_submitted_twice_and_ctrl_c_cancels_them(folder, slurm, as_a_user):
    filters = {"SQUEUE_STATES": "RUNNING", "SCANCEL_PARTITION": "debug"}
    driver = submit(folder, as_a_user | filters, TINY, 'jobs = 2\nqueue = "secret"\ndirectives = ["--hold"]')
    first = wait_for(lambda: len(queue(slurm)) == 2 and queue(slurm))
    assert not subprocess.check_output(["squeue", "--noheader"], env=as_a_user)
    wait_for(lambda: "2 job(s) PENDING" in (folder / "a run" / "status.json").read_text())
    assert queue(slurm) == first
    for _ in range(3):  # an impatient user
        os.killpg(driver.pid, signal.SIGINT)
        time.sleep(0.1)
    assert "Stopped." in finish(driver, 1)
    assert not queue(slurm)
    assert not list(folder.glob("*/.keys-*"))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP, signal.SIGKILL], ids=lambda number: number.name)
def test_every_way_out_cancels_pending_jobs(number, folder, slurm, request):
    # Tests that run under nohup would hand that on to the driver.
    before = signal.signal(signal.SIGHUP, signal.SIG_DFL)
    request.addfinalizer(lambda: signal.signal(signal.SIGHUP, before))
    driver = submit(folder, slurm, TINY, 'jobs = 2\ndirectives = ["--hold"]')
    wait_for(lambda: len(queue(slurm)) == 2)
    driver.send_signal(number)
    if number == signal.SIGKILL:
        finish(driver, -number)
        wait_for(lambda: not queue(slurm), timeout=20)
    else:
        finish(driver, 1)
        assert not queue(slurm)
        assert not list(folder.glob("*/.keys-*"))


def test_jobs_that_inherit_no_environment_reach_a_bucket(folder, slurm):
    with running_s3() as server:
        (folder / "slurm.toml").write_text('driver_interface = "lo"\ndirectives = ["--export=NONE"]')
        arguments = "--out", folder / "run", "--store", f"s3://{BUCKET}/a", "--cluster", folder / "slurm.toml"
        finish(start(toml(folder, TINY), *arguments, env=slurm | server.environment))
    (log,) = folder.glob("run/logs/job-*.log")
    assert "tls://127.0.0.1" in log.read_text()
    assert summary(folder / "run")["trajectories"]["solved"] == 16


IN_A_JOB = """
import os, sys
from osmoscale import engine
from osmoscale.training.requirements import check_worker, trial_solve

def look(*_):
    trial_solve()
    return [name for name in os.environ if name.startswith("SLURM_STEP")]

with engine.Session(sys.argv[1], engine.Cluster(allocation=True), check=check_worker) as session:
    print("share", session.memory // 2**20, "steps", *session.map(look, None, [0]))
"""


def test_workers_in_a_job_with_mem_and_no_exports_take_their_share_and_compile(folder, slurm):
    (folder / "job.py").write_text(IN_A_JOB)
    line = f"export SLURM_CONF={slurm['SLURM_CONF']} PATH={slurm['PATH']}; {sys.executable} job.py run"
    options = ["--export=NONE", "--mem=1200M", "--nodes=1", "--ntasks=2", "--output=out"]
    subprocess.run(["sbatch", *options, "--wrap", line], env=slurm, cwd=folder, check=True)
    wait_for(lambda: not queue(slurm))
    assert "share 600 steps []" in (folder / "out").read_text()


@pytest.mark.parametrize("kind", ["cluster", "allocation"])
def test_workers_in_jobs_lead_two_ranks_and_give_one_rank_s_trajectories(kind, folder, slurm):
    out = folder / "a run"
    flags = ["--ranks-per-solve", "2"]
    if kind == "cluster":
        finish(submit(folder, slurm, TINY, "cores = 2", *flags))
    else:
        size = ["--nodes=1", "--ntasks-per-node=1", "--cpus-per-task=2"]
        command = ["sbatch", *size, ROOT / "cluster" / "train.sbatch", toml(folder, TINY), "--out", out, *flags]
        subprocess.run(command, env=slurm | {"PYTHON": sys.executable}, cwd=folder, check=True)
        wait_for(lambda: not queue(slurm), timeout=240)
    assert (summary(out)["workers"], summary(out)["ranks_per_solve"]) == (1, 2)

    stored = engine.open_snapshots(out)
    alone = osmoscale.full_order_model(toml(folder, TINY)).solve_many(stored.parameters[-1:])
    difference = np.abs(stored.read(15, "concentration") - alone.concentration()[0]).max()
    assert 0 < difference < 1e-9  # another order of the sums shows that the mesh was partitioned


def test_the_cluster_file_wins_over_sbatch_variables(folder, slurm):
    variables = {"SBATCH_PARTITION": "nowhere", "SBATCH_TIMELIMIT": "7", "SBATCH_MEM_PER_NODE": "100000"}
    settings = 'queue = "debug"\nwalltime = "00:09:00"\ndirectives = ["--mem-per-cpu=900M", "--comment=\'a b\'"]'
    driver = submit(folder, slurm | variables, SLOW, settings)
    shown = wait_for(lambda: queue(slurm, "%P %l %m %k") or driver.poll() is not None)
    driver.send_signal(signal.SIGINT)
    finish(driver, 1)
    assert shown == ["debug", "9:00", "900M", "a", "b"]


def test_an_allocation_is_used_from_inside_a_step(folder, slurm):
    """As from the shell of srun --pty, which holds the job's cores."""
    (folder / "job.py").write_text(IN_A_JOB)
    command = ["srun", "--mem=1200M", "--nodes=1", "--ntasks=1", sys.executable, "job.py", "run"]
    assert "share 1200" in subprocess.check_output(command, env=slurm, cwd=folder, text=True, timeout=90)


ON_A_SICK_NODE = """
import os, sys
from support.faults import Ailing, assert_all_but, table
from osmoscale import engine

class Model(Ailing):
    def factor(self, row):
        return float("nan") if os.environ["SLURMD_NODENAME"] == "a" else super().factor(row)

with engine.Session("run", engine.Cluster(slurm="slurm.toml")) as session:
    while session.workers < 4:
        list(session.map(lambda *_: None, None, [0]))
    assert_all_but(engine.run_solver(session, Model(), table(300)), 300)
    os.system("squeue --noheader --format='nodes=%N excluded=%x'")
"""


def test_the_job_on_a_sick_node_is_cancelled_and_the_next_avoids_that_node(folder, slurm):
    (folder / "slurm.toml").write_text('interface = "lo"\njobs = 2\ncores = 2')
    (folder / "job.py").write_text(ON_A_SICK_NODE)
    environment = slurm | {"PYTHONPATH": str(ROOT / "tests")}
    shown = subprocess.check_output([sys.executable, "job.py"], env=environment, cwd=folder, text=True, timeout=200)
    assert sorted(shown.splitlines()) == ["nodes= excluded=a", "nodes=b excluded="]
    assert "Retired the host a" in (folder / "run" / "log.txt").read_text()


def test_jobs_that_die_or_are_rejected_stop_the_run_with_the_reason(folder, slurm):
    output = finish(submit(folder, slurm, TINY, 'jobs = 3\nprologue = ["echo no such module; exit 3"]'), 1)
    assert "no such module" in output
    assert "invalid partition" in finish(submit(folder, slurm, TINY, 'queue = "nowhere"'), 1)


def test_sbatch_over_two_nodes_requeues_itself(folder, slurm):
    out = folder / "a run"
    size = ["--nodes=2", "--ntasks-per-node=1"]
    command = ["sbatch", "--parsable", *size, ROOT / "cluster" / "train.sbatch", toml(folder, SLOW), "--out", out]
    job = subprocess.check_output(command, env=slurm | {"PYTHON": sys.executable}, cwd=folder, text=True).strip()
    wait_for(lambda: records(out) or not queue(slurm))
    subprocess.run(["scancel", "--batch", "--signal=USR1", job], env=slurm, check=True)  # as before the walltime
    wait_for(lambda: queue(slurm, "%T") == ["PENDING"])
    time.sleep(5)  # SLURM itself waits two minutes, so that the old run's end cannot be taken for the new one's
    subprocess.run(["scontrol", "update", f"JobId={job}", "StartTime=now"], env=slurm, check=True)
    wait_for(lambda: (out / "report.html").exists() and not queue(slurm), timeout=240)
    assert (folder / f"slurm-{job}.out").read_text().count("requeueing") == 1
    assert summary(out)["workers"] == 2
    assert summary(out)["trajectories"]["reused"] > 0
    assert "tls://127.0.0.1" in (out / "logs" / "workers.log").read_text()
    assert not list(out.glob(".keys-*"))
