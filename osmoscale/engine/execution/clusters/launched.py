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

MAX_RESTARTS = 2  # of the command, in a row without a worker joining
LOCAL_WORKER_BYTES = 2**30  # by default, a machine gets no more workers than can have this much each
SRUN_GRACE = 10  # seconds in which srun may end its tasks, before it is killed


def local_size(cluster: Cluster) -> tuple[int, int]:
    """Return the number of local workers, and the bytes of memory for each."""
    count = cluster.workers
    if not count:
        by_cores = CPU_COUNT // cluster.ranks_per_solve
        by_memory = memory_share(1) // LOCAL_WORKER_BYTES
        count = max(1, min(by_cores, by_memory))
    memory = memory_bytes(cluster.memory_limit) if cluster.memory_limit else memory_share(count)
    return count, memory


@contextmanager
def local(cluster: Cluster, folders: Folders) -> Iterator[Connection]:
    """Start a scheduler and workers on this machine, all on loopback."""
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
        security = None
        key_variables: dict[str, str] = {}
        if dask.config.get("distributed.comm.require-encryption", None):
            keys = stack.enter_context(private_keys(None))
            security = keys.security
            key_variables = keys.environment
        client = stack.enter_context(own_scheduler(LOOPBACK, security, cluster.dashboard))

        scratch = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        command = node_command(client.scheduler.address, workers=count, ranks=ranks, memory=memory)
        variables = {"TMPDIR": scratch, **key_variables}
        child = stack.enter_context(closing(WorkerCommand(command, variables, folders.folder, grace=0)))
        yield Connection(client, expected=count, tend=child.tend)


@contextmanager
def allocation(cluster: Cluster, folders: Folders) -> Iterator[Connection]:
    """Start a scheduler here, and by srun a worker for each task of the SLURM job that this process runs in."""
    if "SLURM_JOB_ID" not in os.environ:
        raise InputError("--allocation works inside a SLURM job. Submit with sbatch, or use --cluster.")
    ranks = cluster.ranks_per_solve
    cores = _cores_per_task(ranks)
    host = _reachable_address(cluster.interface)
    require_open_files(int(os.environ.get("SLURM_NTASKS", 1)))
    memory = memory_bytes(cluster.memory_limit) if cluster.memory_limit else None

    with private_keys(folders.shared) as keys, own_scheduler(host, keys.security, cluster.dashboard) as client:
        command = _srun(cores) + node_command(
            client.scheduler.address, ranks=ranks, memory=memory, interface=cluster.interface, keys=keys.folder
        )
        with closing(WorkerCommand(command, keys.environment, folders.folder, grace=SRUN_GRACE)) as child:
            yield Connection(client, expected=1, tend=child.tend)


def _cores_per_task(ranks: int) -> int:
    """Return the cores of each task of this job. Raise if they are too few for a worker's `ranks`."""
    cores = int(os.environ.get("SLURM_CPUS_PER_TASK", 1))
    if cores < ranks:
        raise InputError(
            f"Each task of this job is a worker with {cores} core(s), too few for {ranks} ranks. "
            f"Submit it with --cpus-per-task={ranks}."
        )
    return cores


def _reachable_address(interface: str | None) -> str:
    """Return the address for the scheduler. Raise if it is loopback, and the job has other machines."""
    address = own_address(interface)
    if address == LOOPBACK and _has_other_machines():
        raise InputError(
            "The driver would listen on 127.0.0.1, where the job's other nodes cannot reach it. "
            "Name the cluster's network with --interface."
        )
    return address


def _has_other_machines() -> bool:
    """Return whether this job may have nodes beyond this machine. A trial cluster may have several on loopback."""
    if int(os.environ.get("SLURM_JOB_NUM_NODES", 1)) == 1:
        return False
    answer = commands.call(["scontrol", "show", "node", os.environ.get("SLURM_JOB_NODELIST", "")])
    addresses = re.findall(r"NodeAddr=(\S+)", answer.output)
    return not addresses or not all(address.startswith(("127.", "localhost")) for address in addresses)


def _srun(cores: int) -> list[str]:
    """Return the words before a command that run it once for each task of this job, on so many `cores`."""
    return [
        "srun",
        "--mpi=none",
        "--overlap",  # or it would wait for the step that it runs in, as under srun --pty
        "--export=ALL",  # or it would inherit sbatch's --export=NONE
        # With these three, the others go on when one task or node is lost.
        "--no-kill",
        "--kill-on-bad-exit=0",
        "--wait=0",
        f"--cpus-per-task={cores}",
    ]


class WorkerCommand:
    """Starts the `command` that runs the workers, and keeps it running for as long as the driver lives.

    It gets the environment with further `variables`, logs below `folder`, and has `grace` seconds to stop.
    """

    def __init__(self, command: list[str], variables: dict[str, str], folder: Path, grace: float) -> None:
        self._command = command
        self._log = folder / "logs" / "workers.log"
        self._grace = grace
        # Workers must find the modules next to a user's script.
        python_path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
        self._environment = without_launcher(os.environ) | variables | {"PYTHONPATH": python_path}
        self._joined = 0
        self._exits_since_joining = 0

        self._log.parent.mkdir(exist_ok=True)
        self._process = self._start()

    def _start(self) -> subprocess.Popen[bytes]:
        """Start the command in a process group of its own, with its output appended to the log."""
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
        """Start the command again if it has ended, and raise if it keeps ending. This is a `Connection.tend`."""
        if joined > self._joined:
            self._joined = joined
            self._exits_since_joining = 0

        if self._process.poll() is not None:
            self._exits_since_joining += 1
            if self._exits_since_joining > MAX_RESTARTS:
                raise OsmoscaleError(f"The workers do not start. {log_tail(self._log)}\nMend that and try again.")
            self.close()
            self._process = self._start()
        return f"they are starting; see {self._log}"

    def close(self) -> None:
        """End the command with its whole process group."""
        if self._grace:
            self._process.terminate()
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(self._grace)
        with suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)  # whatever a worker writes is safe against this
        self._process.wait()
