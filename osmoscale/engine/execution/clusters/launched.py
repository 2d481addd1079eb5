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
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from dask.system import CPU_COUNT
from distributed.system import MEMORY_LIMIT

from osmoscale.engine.execution.clusters.connection import (
    LOOPBACK,
    WORKER_ENVIRONMENT,
    Connection,
    Places,
    log_tail,
    memory_bytes,
    own_scheduler,
)
from osmoscale.engine.execution.clusters.network import own_address, private_keys, worker_arguments
from osmoscale.errors import InputError, OsmoscaleError
from osmoscale.host.cluster_options import Cluster

PR_SET_PDEATHSIG = 1
RESTARTS = 2  # in a row without a worker joining


def local_size(cluster: Cluster) -> tuple[int, int]:
    """The number of local workers, and the memory of each."""
    count = cluster.workers or max(1, min(CPU_COUNT, MEMORY_LIMIT // 2**30))
    return count, memory_bytes(cluster.memory_limit) if cluster.memory_limit else MEMORY_LIMIT // count


@contextmanager
def local(cluster: Cluster, places: Places) -> Iterator[Connection]:
    count, memory = local_size(cluster)
    with (
        own_scheduler(LOOPBACK) as client,
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch,
    ):
        command = _worker_command(client, None, None, memory)
        command += ["--nworkers", str(count), "--local-directory", scratch]
        with closing(_Child(command, {}, places.folder, 0)) as child:
            yield Connection(client, count, child.tend)


@contextmanager
def allocation(cluster: Cluster, places: Places) -> Iterator[Connection]:
    if "SLURM_JOB_ID" not in os.environ:
        raise InputError("--allocation works inside a SLURM job. Submit with sbatch, or use --cluster.")
    host = own_address(cluster.interface)
    cpus = int(os.environ.get("SLURM_CPUS_PER_TASK", 1))
    memory = int(os.environ.get("SLURM_MEM_PER_CPU", 0)) * cpus * 2**20 or "auto"
    with private_keys(places.shared) as keys, own_scheduler(host, keys.security) as client:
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
        command = [*srun, *_worker_command(client, cluster.interface, keys.folder, limit)]
        with closing(_Child(command, keys.environment, places.folder, 10)) as child:
            yield Connection(client, 1, child.tend)


def _worker_command(client: Any, interface: str | None, keys: Path | None, memory: int | str) -> list[str]:
    address = client.scheduler.address
    options = ["--nthreads", "1", "--memory-limit", str(memory), "--death-timeout", "120"]
    module = [sys.executable, "-P", "-m", "distributed.cli.dask_worker"]
    return [*module, address, *options, *worker_arguments(address, interface, keys)]


class _Child:
    """Keeps `command` running for as long as the driver lives. It gets `grace` seconds to stop."""

    def __init__(self, command: list[str], environment: dict[str, str], folder: Path, grace: float) -> None:
        self._environment = environment
        self._command, self._log, self._grace = command, folder / "logs" / "workers.log", grace
        self._log.parent.mkdir(exist_ok=True)
        self._joined = self._fruitless = 0
        self._process = self._start()

    def _start(self) -> subprocess.Popen[bytes]:
        environment = {name: value for name, value in os.environ.items() if not name.startswith(("PMI_", "PMIX_"))}
        # Workers must find the modules next to a user's script.
        environment |= {
            **WORKER_ENVIRONMENT,
            **self._environment,
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        }
        prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None
        with self._log.open("a") as output:
            return subprocess.Popen(
                self._command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=environment,
                start_new_session=True,
                preexec_fn=(lambda: prctl(PR_SET_PDEATHSIG, signal.SIGKILL)) if prctl else None,
            )

    def tend(self, joined: int) -> str:
        """Dask restarts a worker that dies at work, but gives up on all if one dies while starting."""
        if joined > self._joined:
            self._joined, self._fruitless = joined, 0
        if self._process.poll() is not None:
            self._fruitless += 1
            if self._fruitless > RESTARTS:
                raise OsmoscaleError(f"The workers do not start. {log_tail(self._log)}\nMend that and try again.")
            self.close()
            self._process = self._start()
        return f"they are starting; see {self._log}"

    def close(self) -> None:
        if self._grace:
            self._process.terminate()
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(self._grace)
        with suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)  # whatever a worker writes is safe against this
        self._process.wait()
