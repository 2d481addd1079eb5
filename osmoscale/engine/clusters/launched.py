"""Workers that the driver starts as a child process: on this machine, or by srun across an allocation.

They run `dask worker`, not multiprocessing, so a user's script needs no `__main__` guard and
Ctrl-C reaches the driver alone.
"""

import ctypes
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from dask.system import CPU_COUNT
from distributed.system import MEMORY_LIMIT

from osmoscale.cluster_options import Cluster
from osmoscale.engine.clusters.connection import (
    LOOPBACK,
    WORKER_ENVIRONMENT,
    Connection,
    log_tail,
    memory_bytes,
    own_scheduler,
)
from osmoscale.engine.clusters.network import own_address, private_keys, worker_arguments
from osmoscale.errors import InputError, OsmoscaleError

PR_SET_PDEATHSIG = 1


def local_size(cluster: Cluster) -> tuple[int, int]:
    """The number of local workers, and the memory of each."""
    count = cluster.workers or max(1, min(CPU_COUNT, MEMORY_LIMIT // 2**30))
    return count, memory_bytes(cluster.memory_limit) if cluster.memory_limit else MEMORY_LIMIT // count


@contextmanager
def local(cluster: Cluster, folder: Path) -> Iterator[Connection]:
    count, memory = local_size(cluster)
    with (
        own_scheduler(LOOPBACK) as client,
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch,
    ):
        command = _worker_command(client, None, None, memory)
        with _child([*command, "--nworkers", str(count), "--local-directory", scratch], folder, 0) as tend:
            yield Connection(client, count, tend)


@contextmanager
def allocation(cluster: Cluster, folder: Path) -> Iterator[Connection]:
    if "SLURM_JOB_ID" not in os.environ:
        raise InputError("--allocation works inside a SLURM job. Submit with sbatch, or use --cluster.")
    host = own_address(cluster.interface)
    cpus = int(os.environ.get("SLURM_CPUS_PER_TASK", 1))
    memory = int(os.environ.get("SLURM_MEM_PER_CPU", 0)) * cpus * 2**20 or "auto"
    with private_keys(folder) as (security, keys), own_scheduler(host, security) as client:
        limit = memory_bytes(cluster.memory_limit) if cluster.memory_limit else memory
        # The others go on when one task or node is lost.
        srun = [
            "srun",
            "--mpi=none",
            "--no-kill",
            "--kill-on-bad-exit=0",
            "--wait=0",
            f"--cpus-per-task={cpus}",
        ]
        with _child([*srun, *_worker_command(client, cluster.interface, keys, limit)], folder, 10) as tend:
            yield Connection(client, 1, tend)


def _worker_command(client: Any, interface: str | None, keys: Path | None, memory: int | str) -> list[str]:
    address = client.scheduler.address
    options = ["--nthreads", "1", "--memory-limit", str(memory), "--death-timeout", "120"]
    module = [sys.executable, "-P", "-m", "distributed.cli.dask_worker"]
    return [*module, address, *options, *worker_arguments(address, interface, keys)]


@contextmanager
def _child(command: list[str], folder: Path, grace: float) -> Iterator[Any]:
    """Run `command` for as long as the block and the driver last. It gets `grace` seconds to stop."""
    log = folder / "logs" / "workers.log"
    log.parent.mkdir(exist_ok=True)
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("PMI_", "PMIX_"))}
    # Workers must find the modules next to a user's script.
    environment |= {**WORKER_ENVIRONMENT, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None
    with log.open("a") as output:
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env=environment,
            start_new_session=True,
            preexec_fn=(lambda: prctl(PR_SET_PDEATHSIG, signal.SIGKILL)) if prctl else None,
        )

    def tend(joined: int) -> str:
        if process.poll() is not None:
            raise OsmoscaleError(f"All workers have ended. {log_tail(log)}\nMend that and run the same command again.")
        return f"they are starting; see {log}"

    try:
        yield tend
    finally:
        if grace:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(grace)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)  # whatever a worker writes is safe against this
        process.wait()
