"""The ways to get workers. Each ends in a Dask client, and nothing after that tells them apart."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from pathlib import Path

from distributed import Client

from osmoscale.engine.execution.clusters import launched, mpi
from osmoscale.engine.execution.clusters.connection import Connection, Folders, joined
from osmoscale.engine.execution.clusters.scheduler import require_dashboard
from osmoscale.engine.execution.clusters.slurm.jobs import jobs
from osmoscale.engine.execution.clusters.slurm.settings import read_settings
from osmoscale.errors import InputError
from osmoscale.host.cluster_options import Cluster

__all__ = ["Cluster", "connect"]

Start = Callable[[Folders], AbstractContextManager[Connection]]


@contextmanager
def connect(cluster: Cluster | Client) -> Iterator[Start]:
    """Check the settings, and give a function that starts the workers for a campaign.

    It takes two steps so that bad settings leave no folder, and a refused driver submits no job.
    """
    if isinstance(cluster, Cluster) and cluster.dashboard:
        require_dashboard()
    if isinstance(cluster, Client):
        if cluster.asynchronous:
            raise InputError("This Client is asynchronous. Make one with asynchronous=False.")
        yield lambda _: nullcontext(Connection(cluster, shared=True))
    elif not isinstance(cluster, Cluster):
        raise InputError(f"Expected a dask.distributed.Client or a Cluster, not {type(cluster).__name__}.")
    elif cluster.scheduler or cluster.scheduler_file:
        with joined(cluster) as connection:
            yield lambda _: nullcontext(connection)
    elif cluster.mpi:
        with mpi.ranks(cluster) as driver:
            if driver is None:
                sys.exit(0)
            yield lambda _: nullcontext(driver)
    elif cluster.slurm:
        yield partial(jobs, read_settings(Path(cluster.slurm), cluster.ranks_per_solve), cluster.dashboard)
    else:
        yield partial(launched.allocation if cluster.allocation else launched.local, cluster)
