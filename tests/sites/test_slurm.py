import shlex
import signal
import subprocess
import sys
import time

import pytest
from support import ROOT, SLOW, TINY, finish, records, start, summary, toml, wait_for
from support.slurm import obstacle, queue, running_slurm


@pytest.fixture(scope="module")
def slurm(require):
    require(obstacle())
    with running_slurm() as environment:
        yield environment


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "my runs").mkdir()
    return tmp_path / "my runs"


def submit(folder, slurm, campaign, settings):
    (folder / "slurm.toml").write_text(f'interface = "lo"\n{settings}')
    return start(toml(folder, campaign), "--out", folder / "a run", "--cluster", folder / "slurm.toml", env=slurm)


def test_dry_run_prints_the_job_script_and_writes_nothing(folder, cli):
    status, script, _ = cli(
        "train", "--out", folder / "a run", "--cluster", ROOT / "cluster" / "slurm.toml", "--dry-run"
    )
    assert status == 0 and "#SBATCH -t " in script and not list(folder.iterdir())
    command = shlex.split(script.strip().splitlines()[-1])
    assert command[command.index("--tls-key") + 1].startswith(str(folder / "a run"))
    assert command[command.index("--nthreads") + 1] == "1"


def test_a_cancelled_job_is_replaced(folder, slurm):
    driver, out = submit(folder, slurm, SLOW, "jobs = 1\ncores = 2"), folder / "a run"
    wait_for(lambda: records(out) or driver.poll() is not None)
    assert [key.stat().st_mode & 0o777 for key in out.glob(".keys-*/key.pem")] == [0o600]
    (job,) = queue(slurm)
    subprocess.run(["scancel", job], env=slurm, check=True)
    assert f"job {job} has ended" in finish(driver)
    assert summary(out)["trajectories"]["total"] == 16
    assert "tls://127.0.0.1" in (out / "logs" / f"job-{int(job) + 1}.log").read_text()
    assert not queue(slurm) and not list(out.glob(".keys-*"))


def test_sigterm_cancels_pending_jobs(folder, slurm):
    driver = submit(folder, slurm, TINY, 'jobs = 2\ndirectives = ["--hold"]')
    wait_for(lambda: len(queue(slurm)) == 2)
    driver.send_signal(signal.SIGTERM)
    finish(driver, 1)
    assert not queue(slurm) and not list(folder.glob("*/.keys-*"))


def test_jobs_that_die_or_are_rejected_stop_the_run_with_the_reason(folder, slurm):
    output = finish(submit(folder, slurm, TINY, 'jobs = 3\nprologue = ["echo no such module; exit 3"]'), 1)
    assert "no such module" in output
    assert "invalid partition" in finish(submit(folder, slurm, TINY, 'queue = "nowhere"'), 1)


def test_sbatch_over_two_nodes_requeues_itself(folder, slurm):
    out, size = folder / "a run", ["--nodes=2", "--ntasks-per-node=1"]
    command = [
        "sbatch",
        "--parsable",
        *size,
        ROOT / "cluster" / "train.sbatch",
        toml(folder, SLOW),
        "--out",
        out,
    ]
    job = subprocess.check_output(command, env=slurm | {"PYTHON": sys.executable}, cwd=folder, text=True).strip()
    wait_for(lambda: records(out) or not queue(slurm))
    subprocess.run(["scancel", "--batch", "--signal=USR1", job], env=slurm, check=True)  # as before the walltime
    wait_for(lambda: queue(slurm, "%T") == ["PENDING"])
    time.sleep(5)  # SLURM itself waits two minutes, so that the old run's end cannot be taken for the new one's
    subprocess.run(["scontrol", "update", f"JobId={job}", "StartTime=now"], env=slurm, check=True)
    wait_for(lambda: (out / "report.html").exists() and not queue(slurm), timeout=240)
    assert (folder / f"slurm-{job}.out").read_text().count("requeueing") == 1
    assert summary(out)["workers"] == 2 and summary(out)["trajectories"]["reused"] > 0
    assert "tls://127.0.0.1" in (out / "logs" / "workers.log").read_text() and not list(out.glob(".keys-*"))
