"""Workers as SLURM jobs. dask-jobqueue writes their script; the pool here keeps their number up."""

import os
import shlex
import shutil
import subprocess
import sys
import time
import uuid
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, StringConstraints, field_validator

from osmoscale.engine.execution.clusters.connection import (
    WORKER_ENVIRONMENT,
    Connection,
    Places,
    log_tail,
    memory_bytes,
    own_scheduler,
)
from osmoscale.engine.execution.clusters.network import own_address, private_keys, worker_arguments
from osmoscale.errors import InputError, OsmoscaleError
from osmoscale.host.progress import say
from osmoscale.host.settings import Section, read_toml, validated

POLL_SECONDS = 5
Word = Annotated[str, StringConstraints(pattern=r"^[\w.,:+-]+$")]
Line = Annotated[str, StringConstraints(pattern=r"^-[^\n]*$")]


class SlurmSettings(Section):
    """`cores` and `memory` are per job, and each core is one worker."""

    queue: Word | None = None
    account: Word | None = None
    cores: int = Field(default=1, ge=1, le=4096)
    memory: str | None = None
    walltime: str = Field(default="01:00:00", pattern=r"^(\d+-)?\d+(:\d+){0,2}$")
    jobs: int = Field(default=1, ge=1, le=10_000)
    interface: Word | None = None
    prologue: list[str] = Field(default_factory=list)
    directives: list[Line] = Field(default_factory=list)

    @field_validator("prologue", "directives", mode="before")
    @classmethod
    def _lines(cls, value: Any) -> Any:
        return value.strip().splitlines() if isinstance(value, str) else value

    @property
    def worker_memory(self) -> int:
        return memory_bytes(self.memory, "memory", self.cores) if self.memory else 2 * 10**9


def read_settings(path: Path) -> SlurmSettings:
    settings = validated(SlurmSettings, read_toml(path), path)
    _ = settings.worker_memory
    return settings


def job_script(
    settings: SlurmSettings, places: Places, address: str = "tls://SCHEDULER:PORT", keys: Path | None = None
) -> str:
    from dask_jobqueue.slurm import SLURMJob

    logs = _logs(places)
    if set(str(logs)) & set('"\\\n'):
        raise InputError('SLURM cannot log to a folder whose path holds ", \\ or a line break. Choose another.')
    if places.shared:
        log, redirection = str(logs).replace("%", "%%") + "/job-%j.log", []
        keys = keys or places.shared / ".keys-RANDOM"
    else:  # SLURM would fail a job that cannot open its log
        choice = f'logs={shlex.quote(str(logs))}; [ -w "$logs" ] || logs=${{TMPDIR:-/tmp}}'
        log, redirection = "/dev/null", [choice, 'exec >>"$logs/job-$SLURM_JOB_ID.log" 2>&1']
    arguments = worker_arguments(address, settings.interface, keys)
    job = SLURMJob(
        address,
        name='"job-$SLURM_JOB_ID"',
        job_name="osmoscale-worker",
        queue=settings.queue,
        account=settings.account,
        walltime=settings.walltime,
        cores=settings.cores,
        processes=settings.cores,
        memory=settings.worker_memory * settings.cores,
        job_mem=f"{-(-settings.worker_memory * settings.cores // 2**20)}M",
        death_timeout=60,
        # dask-jobqueue joins all of these without quoting.
        python=shlex.quote(sys.executable),
        worker_extra_args=[shlex.quote(argument) for argument in arguments],
        job_extra_directives=[f'--output="{log}"', "--no-requeue", *settings.directives],
        job_script_prologue=[
            *redirection,
            *settings.prologue,
            *(f"export {name}={shlex.quote(value)}" for name, value in WORKER_ENVIRONMENT.items()),
        ],
    )
    return str(job.job_script())


def _logs(places: Places) -> Path:
    return (places.shared or places.folder) / "logs"


@contextmanager
def jobs(settings: SlurmSettings, places: Places) -> Iterator[Connection]:
    if not shutil.which("sbatch"):
        raise InputError("--cluster needs SLURM, but sbatch is not on the PATH. Run this on a login node.")
    host = own_address(settings.interface)
    _logs(places).mkdir(exist_ok=True)
    with private_keys(places.shared) as keys, own_scheduler(host, keys.security) as client:
        script = job_script(settings, places, client.scheduler.address, keys.folder)
        pool = _Pool(script, keys.environment, settings.jobs, _logs(places))
        try:
            yield Connection(client, tend=pool.tend)
        finally:
            pool.cancel()


class _Pool:
    """Dask's own scaling does not replace a job that was cancelled or ended in the queue."""

    def __init__(self, script: str, environment: dict[str, str], size: int, logs: Path) -> None:
        self._script, self._environment, self._size, self._logs = script, environment, size, logs
        # Jobs are found by name, so that one is cancelled even if sbatch's answer was lost.
        self._name = f"osmoscale-{uuid.uuid4().hex[:8]}"
        self._selection = [f"--name={self._name}", f"--user={os.getuid()}"]
        self._states: dict[str, str] = {}
        self._polled = -float("inf")
        self._joined = self._fruitless = 0

    def tend(self, joined: int) -> str:
        if joined > self._joined:
            self._joined, self._fruitless = joined, 0
        if time.monotonic() - self._polled > POLL_SECONDS:
            self._polled = time.monotonic()
            self._poll()
        return ", ".join(f"{count} job(s) {state}" for state, count in Counter(self._states.values()).items())

    def _poll(self) -> None:
        listing = _run("squeue", *self._selection, "--noheader", "--format=%i %T (%r)")
        if listing.returncode and self._states:
            return  # a busy controller is no reason to submit everything again
        states = dict(line.split(maxsplit=1) for line in listing.stdout.splitlines())
        for job in self._states.keys() - states.keys():
            self._fruitless += 1
            if self._fruitless > self._size + 2 and not any("RUNNING" in state for state in states.values()):
                raise OsmoscaleError(
                    "SLURM jobs keep ending without a worker joining. Check the prologue and the interface. "
                    + log_tail(self._logs / f"job-{job}.log")
                )
            say(f"SLURM job {job} has ended; submitting another.")
        while len(states) < self._size:
            submitted = _run(
                "sbatch", "--parsable", f"--job-name={self._name}", script=self._script, **self._environment
            )
            if submitted.returncode and not (states or self._joined):
                raise OsmoscaleError(
                    f"{submitted.stderr.strip()}\nCheck the cluster settings; --dry-run shows the script."
                )
            if submitted.returncode:
                say(f"Will try again: {submitted.stderr.strip()}")
                self._polled += 60
                break
            states[submitted.stdout.strip().split(";")[0]] = "SUBMITTED"
        self._states = states

    def cancel(self) -> None:
        if _run("scancel", *self._selection).returncode:
            say(f"Could not cancel the workers' jobs. Run: scancel --name={self._name}")
        deadline = time.monotonic() + 10
        while time.monotonic() < deadline and _run("squeue", *self._selection, "--noheader").stdout:
            time.sleep(0.5)


def _run(*command: str, script: str = "", **variables: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        command, input=script, capture_output=True, text=True, env=os.environ | variables, start_new_session=True
    )
