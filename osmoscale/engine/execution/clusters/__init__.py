"""The ways to get workers. Each ends in a Dask client, and nothing after that tells them apart."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from pathlib import Path

from distributed import Client

from osmoscale.engine.execution.clusters import launched, mpi, slurm
from osmoscale.engine.execution.clusters.connection import Connection, Places, joined
from osmoscale.errors import InputError
from osmoscale.host.cluster_options import Cluster

__all__ = ["Cluster", "connect"]

Start = Callable[[Places], AbstractContextManager[Connection]]


@contextmanager
def connect(cluster: Cluster | Client) -> Iterator[Start]:
    """Check the settings, and give a function that starts the workers for a campaign.

    It takes two steps so that bad settings leave no folder, and a refused driver submits no job.
    """
    if isinstance(cluster, Client):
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
        yield partial(slurm.jobs, slurm.read_settings(Path(cluster.slurm)))
    else:
        yield partial(launched.allocation if cluster.allocation else launched.local, cluster)
