"""The script of a job of workers."""

import shlex
from math import ceil
from pathlib import Path

import dask

from osmoscale.engine.execution.clusters.connection import Folders, node_command
from osmoscale.engine.execution.clusters.slurm.settings import SlurmSettings
from osmoscale.errors import InputError
from osmoscale.node.keys import KEYS_PREFIX


def log_folder(folders: Folders) -> Path:
    return (folders.shared or folders.folder) / "logs"


def job_script(
    settings: SlurmSettings, folders: Folders, address: str = "tls://SCHEDULER:PORT", keys: Path | None = None
) -> str:
    logs = log_folder(folders)
    if set(str(logs)) & set('"\\\n'):
        raise InputError('SLURM cannot log to a folder whose path holds ", \\ or a line break. Choose another.')
    if folders.shared:
        log, redirection = str(logs).replace("%", "%%") + "/job-%j.log", []
        keys = keys or folders.shared / f"{KEYS_PREFIX}RANDOM"
    else:  # SLURM would fail a job that cannot open its log
        choice = f'logs={shlex.quote(str(logs))}; [ -w "$logs" ] || logs=${{TMPDIR:-/tmp}}'
        log, redirection = "/dev/null", [choice, 'exec >>"$logs/job-$SLURM_JOB_ID.log" 2>&1']
    interface = settings.worker_interface or settings.interface
    command = node_command(
        address,
        workers=settings.workers,
        ranks=settings.ranks,
        memory=settings.worker_memory,
        interface=interface,
        keys=keys,
    )
    lines = [
        "#!/usr/bin/env bash",
        *(f"#SBATCH {option}" for option in _options(settings, log)),
        *redirection,
        *settings.prologue,
        f'exec {shlex.join(command)} --name "job-$SLURM_JOB_ID"',
    ]
    return "\n".join(lines) + "\n"


def _options(settings: SlurmSettings, log: str) -> list[str]:
    options = ["-J osmoscale-worker", "-n 1", f"--cpus-per-task={settings.cores}", f"-t {settings.walltime}"]
    for flag, key in (("-p", "queue"), ("-A", "account")):
        if value := getattr(settings, key) or dask.config.get(f"jobqueue.slurm.{key}", None):
            options.append(f"{flag} {value}")
    if settings.memory_option and settings.worker_memory:
        workers = settings.workers if settings.memory_option == "--mem" else 1 / settings.ranks
        options.append(f"{settings.memory_option}={ceil(settings.worker_memory * workers / 2**20)}M")
    return [*options, f'--output="{log}"', "--no-requeue", *settings.directives]
