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
    """Return the folder for the jobs' logs, which is in the shared folder if there is one."""
    return (folders.shared or folders.folder) / "logs"


def job_script(
    settings: SlurmSettings, folders: Folders, address: str = "tls://SCHEDULER:PORT", keys: Path | None = None
) -> str:
    """Return the script of a job whose workers join the scheduler at `address`, with the TLS key in the folder `keys`.

    Without these two, the script has placeholders for them, as --dry-run shows it.
    """
    output, redirection = _logging(folders)
    if folders.shared and not keys:
        keys = folders.shared / f"{KEYS_PREFIX}RANDOM"

    command = node_command(
        address,
        workers=settings.workers,
        ranks=settings.ranks,
        memory=settings.worker_memory,
        interface=settings.worker_interface or settings.interface,
        keys=keys,
    )
    lines = [
        "#!/usr/bin/env bash",
        *(f"#SBATCH {option}" for option in _sbatch_options(settings, output)),
        *redirection,
        *settings.prologue,
        f'exec {shlex.join(command)} --name "job-$SLURM_JOB_ID"',
    ]
    return "\n".join(lines) + "\n"


def _logging(folders: Folders) -> tuple[str, list[str]]:
    """Return the value for sbatch's --output, and any shell lines by which the job opens its log itself."""
    logs = str(log_folder(folders))
    if set(logs) & set('"\\\n'):
        raise InputError('SLURM cannot log to a folder whose path holds ", \\ or a line break. Choose another.')
    if folders.shared:
        return logs.replace("%", "%%") + "/job-%j.log", []

    # The node may not see the folder, and SLURM would fail a job that cannot open its log.
    redirection = [
        f'logs={shlex.quote(logs)}; [ -w "$logs" ] || logs=${{TMPDIR:-/tmp}}',
        'exec >>"$logs/job-$SLURM_JOB_ID.log" 2>&1',
    ]
    return "/dev/null", redirection


def _sbatch_options(settings: SlurmSettings, output: str) -> list[str]:
    """Return the text of each #SBATCH line. The user's directives come last, and so override the others."""
    options = ["-J osmoscale-worker", "-n 1", f"--cpus-per-task={settings.cores}", f"-t {settings.walltime}"]
    for flag, key in (("-p", "queue"), ("-A", "account")):
        value = getattr(settings, key) or dask.config.get(f"jobqueue.slurm.{key}", None)
        if value:
            options.append(f"{flag} {value}")

    if settings.memory_option and settings.worker_memory:
        # --mem is for all workers of the job, and --mem-per-cpu for one of a worker's ranks.
        workers_covered = settings.workers if settings.memory_option == "--mem" else 1 / settings.ranks
        mebibytes = ceil(settings.worker_memory * workers_covered / 2**20)
        options.append(f"{settings.memory_option}={mebibytes}M")
    return [*options, f'--output="{output}"', "--no-requeue", *settings.directives]
