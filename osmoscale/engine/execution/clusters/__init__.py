"""The kinds of cluster. Each ends in a `Connection` with a Dask client, and nothing after that tells them apart.

A cluster comes up in two steps, so that bad settings leave no folder, and a driver that is refused submits no job:

1. *Prepare*, before the campaign folder is claimed: a context manager takes the `Cluster`, and yields a `Start`.
2. *Start*, once the folder is claimed: that takes the `Folders`, and is a context manager that yields the `Connection`.

To add a kind of cluster:

1. Write its start in a module of this package; `launched.allocation` is a short example. It makes a TLS key
   (`node.keys.private_keys`) and a scheduler (`scheduler.own_scheduler`), has `connection.node_command` run on each
   node (`launched.WorkerCommand`), yields a `Connection`, and ends the workers on every way out. `Connection` says how
   to replace lost ones. For workers on this machine, follow `launched.local`, which listens on loopback alone.
2. Give `Cluster`, in `osmoscale.host.cluster_options`, a field that selects the kind, and a flag for it. Add the field
   to those that exclude each other in `__post_init__`, and the flag to their message. `workers` is one of them, so a
   kind that takes a number of workers must be let through there.
3. Write its `_prepare_...` function below, and enter that in `KINDS` under the name of the field.
4. If its workers may wait in a queue, as SLURM jobs do, name it beside those in `osmoscale.training.workers`.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from pathlib import Path

from distributed import Client

from osmoscale.engine.execution.clusters import launched, mpi, running
from osmoscale.engine.execution.clusters.connection import Connection, Folders
from osmoscale.engine.execution.clusters.scheduler import require_dashboard
from osmoscale.engine.execution.clusters.slurm.jobs import jobs
from osmoscale.engine.execution.clusters.slurm.settings import read_settings
from osmoscale.errors import InputError
from osmoscale.host.cluster_options import Cluster

__all__ = ["Cluster", "connect"]

Start = Callable[[Folders], AbstractContextManager[Connection]]
Prepare = Callable[[Cluster], AbstractContextManager[Start]]


@contextmanager
def _prepare_local(cluster: Cluster) -> Iterator[Start]:
    """Prepare workers on this machine."""
    yield partial(launched.local, cluster)


@contextmanager
def _prepare_allocation(cluster: Cluster) -> Iterator[Start]:
    """Prepare a worker for each task of the SLURM job that this process runs in."""
    yield partial(launched.allocation, cluster)


@contextmanager
def _prepare_slurm_jobs(cluster: Cluster) -> Iterator[Start]:
    """Read the settings of the SLURM jobs that the start will submit."""
    assert cluster.slurm
    settings = read_settings(Path(cluster.slurm), cluster.ranks_per_solve)
    yield partial(jobs, settings, cluster.dashboard)


@contextmanager
def _prepare_running_scheduler(cluster: Cluster) -> Iterator[Start]:
    """Join the user's scheduler, which has its own workers."""
    with running.joined(cluster) as connection:
        yield _already_started(connection)


@contextmanager
def _prepare_mpi_ranks(cluster: Cluster) -> Iterator[Start]:
    """Make a cluster of the ranks of mpiexec. All but the driver's serve until it is done, and then exit."""
    with mpi.ranks(cluster) as connection:
        if connection is None:
            sys.exit(0)
        yield _already_started(connection)


# Each kind, by the field of `Cluster` that selects it. At most one of them is set; with none, the workers are local.
KINDS: dict[str, Prepare] = {
    "scheduler": _prepare_running_scheduler,
    "scheduler_file": _prepare_running_scheduler,
    "mpi": _prepare_mpi_ranks,
    "slurm": _prepare_slurm_jobs,
    "allocation": _prepare_allocation,
}


@contextmanager
def connect(cluster: Cluster | Client) -> Iterator[Start]:
    """Prepare a cluster of any kind.

    Args:
        cluster: Which kind it is, with its options; or a Dask client, which is left running.

    Yields:
        The function that starts the workers for a campaign's folders.

    Raises:
        InputError: The settings are wrong, or `cluster` is neither a `Cluster` nor a synchronous client.
    """
    if isinstance(cluster, Client):
        if cluster.asynchronous:
            raise InputError("This Client is asynchronous. Make one with asynchronous=False.")
        yield _already_started(Connection(cluster, shared=True))
        return

    if not isinstance(cluster, Cluster):
        raise InputError(f"Expected a dask.distributed.Client or a Cluster, not {type(cluster).__name__}.")
    if cluster.dashboard:
        require_dashboard()

    prepare = _kind_of(cluster)
    with prepare(cluster) as start:
        yield start


def _kind_of(cluster: Cluster) -> Prepare:
    """Return the function that prepares the kind which `cluster` selects."""
    for field, prepare in KINDS.items():
        if getattr(cluster, field):
            return prepare
    return _prepare_local


def _already_started(connection: Connection) -> Start:
    """Return the start of a cluster that has nothing left to start."""
    return lambda folders: nullcontext(connection)
