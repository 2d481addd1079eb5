"""Workers that the driver starts as a child process: on this machine, or by srun across an allocation.

They run a command, not multiprocessing, so a user's script needs no `__main__` guard and
Ctrl-C reaches the driver alone.
"""

import os
import re
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import dask
from dask.system import CPU_COUNT

from osmoscale.engine.execution.clusters.connection import Connection, Folders, log_tail, memory_bytes, node_command
from osmoscale.engine.execution.clusters.scheduler import own_scheduler, require_open_files
from osmoscale.engine.execution.clusters.slurm import commands
from osmoscale.errors import InputError, OsmoscaleError
from osmoscale.host.cluster_options import Cluster
from osmoscale.host.runtime import die_with_parent, without_launcher
from osmoscale.node.keys import private_keys
from osmoscale.node.resources import memory_share, own_address
from osmoscale.node.settings import LOOPBACK

RESTARTS = 2  # in a row without a worker joining


def local_size(cluster: Cluster) -> tuple[int, int]:
    """The number of local workers, and the memory of each."""
    count = cluster.workers or max(1, min(CPU_COUNT // cluster.ranks_per_solve, memory_share(1) // 2**30))
    return count, memory_bytes(cluster.memory_limit) if cluster.memory_limit else memory_share(count)


@contextmanager
def local(cluster: Cluster, folders: Folders) -> Iterator[Connection]:
    count, memory = local_size(cluster)
    ranks = cluster.ranks_per_solve
    if ranks > 1 and count * ranks > CPU_COUNT:
        raise InputError(
            f"{count} worker(s) of {ranks} ranks need {count * ranks} cores, since ranks that share one wait for each "
            f"other. This machine has {CPU_COUNT}: lower --workers or --ranks-per-solve."
        )
    require_open_files(count)
    with ExitStack() as stack:
        # Traffic on loopback needs no encryption, but a site may insist on it.
        insists = dask.config.get("distributed.comm.require-encryption", None)
        keys = stack.enter_context(private_keys(None)) if insists else None
        client = stack.enter_context(own_scheduler(LOOPBACK, keys and keys.security, cluster.dashboard))
        scratch = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        command = node_command(client.scheduler.address, workers=count, ranks=ranks, memory=memory)
        variables = {"TMPDIR": scratch, **(keys.environment if keys else {})}
        child = stack.enter_context(closing(_WorkerCommand(command, variables, folders.folder, 0)))
        yield Connection(client, count, child.tend)


@contextmanager
def allocation(cluster: Cluster, folders: Folders) -> Iterator[Connection]:
    if "SLURM_JOB_ID" not in os.environ:
        raise InputError("--allocation works inside a SLURM job. Submit with sbatch, or use --cluster.")
    cores, ranks = int(os.environ.get("SLURM_CPUS_PER_TASK", 1)), cluster.ranks_per_solve
    if cores < ranks:
        raise InputError(
            f"Each task of this job is a worker with {cores} core(s), too few for {ranks} ranks. "
            f"Submit it with --cpus-per-task={ranks}."
        )
    host = own_address(cluster.interface)
    if host == LOOPBACK and _has_other_machines():
        raise InputError(
            "The driver would listen on 127.0.0.1, where the job's other nodes cannot reach it. "
            "Name the cluster's network with --interface."
        )
    require_open_files(int(os.environ.get("SLURM_NTASKS", 1)))
    memory = memory_bytes(cluster.memory_limit) if cluster.memory_limit else None
    srun = [
        "srun",
        "--mpi=none",
        "--overlap",  # or it would wait for the step that it runs in, as under srun --pty
        "--export=ALL",  # or it would inherit sbatch's --export=NONE
        *("--no-kill", "--kill-on-bad-exit=0", "--wait=0"),  # the others go on when one task or node is lost
        f"--cpus-per-task={cores}",
    ]
    with private_keys(folders.shared) as keys, own_scheduler(host, keys.security, cluster.dashboard) as client:
        worker = node_command(
            client.scheduler.address, ranks=ranks, memory=memory, interface=cluster.interface, keys=keys.folder
        )
        with closing(_WorkerCommand([*srun, *worker], keys.environment, folders.folder, 10)) as child:
            yield Connection(client, 1, child.tend)


def _has_other_machines() -> bool:
    """A trial cluster may have several nodes on loopback."""
    if int(os.environ.get("SLURM_JOB_NUM_NODES", 1)) == 1:
        return False
    shown = commands.call(["scontrol", "show", "node", os.environ.get("SLURM_JOB_NODELIST", "")])
    addresses = re.findall(r"NodeAddr=(\S+)", shown.output)
    return not addresses or not all(address.startswith(("127.", "localhost")) for address in addresses)


class _WorkerCommand:
    """Keeps `command` running for as long as the driver lives. It gets `grace` seconds to stop."""

    def __init__(self, command: list[str], variables: dict[str, str], folder: Path, grace: float) -> None:
        self._command, self._log, self._grace = command, folder / "logs" / "workers.log", grace
        # Workers must find the modules next to a user's script.
        modules = os.pathsep.join(map(os.path.abspath, sys.path))
        self._environment = without_launcher(os.environ) | variables | {"PYTHONPATH": modules}
        self._log.parent.mkdir(exist_ok=True)
        self._joined = self._fruitless = 0
        self._process = self._start()

    def _start(self) -> subprocess.Popen[bytes]:
        with self._log.open("a") as output:
            return subprocess.Popen(
                self._command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=self._environment,
                start_new_session=True,
                preexec_fn=die_with_parent,
            )

    def tend(self, joined: int, names: list[str]) -> str:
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
