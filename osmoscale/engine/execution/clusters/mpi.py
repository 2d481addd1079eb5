"""A cluster made of the ranks of mpiexec, through dask-mpi: the scheduler, the driver, and workers."""

import os
import signal
import socket
from collections.abc import Iterator
from contextlib import contextmanager

import dask
from distributed import Client
from distributed.security import Security

from osmoscale.engine.execution.clusters.connection import (
    LOOPBACK,
    SCHEDULER_CONFIG,
    WORKER_ENVIRONMENT,
    Connection,
    memory_bytes,
    quiet_dask,
)
from osmoscale.engine.execution.clusters.network import interfaces, own_address
from osmoscale.errors import InputError
from osmoscale.host.cluster_options import Cluster
from osmoscale.host.runtime import forget_launcher

ROLES = ("scheduler", "worker", "client")


@contextmanager
def ranks(cluster: Cluster) -> Iterator[Connection | None]:
    """The connection on the driver's rank. The others serve until the driver is done, and get None."""
    memory = memory_bytes(cluster.memory_limit) if cluster.memory_limit else "auto"
    address = own_address(cluster.interface)
    interface = next((name for name, own in interfaces().items() if own == address), None)

    from dask_mpi import initialize, send_close_signal
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    if world.size < 3:
        raise InputError("--mpi needs a scheduler, a driver and a worker. Start it with mpiexec -n 3 or more.")
    hosts, addresses, names = zip(*world.allgather((socket.gethostname(), address, interface)))
    if None in names or (len(set(hosts)) > 1 and LOOPBACK in addresses):
        raise InputError("The nodes cannot reach each other by their host names. Give --interface.")
    # The key travels over MPI, and is not stored in the campaign folder.
    security = world.bcast(Security.temporary() if world.rank == 0 else None)
    forget_launcher()  # each worker is a nanny's child, and a lone MPI process
    if world.rank != 1:
        # The driver ends the others, after it has cleaned up.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, lambda *_: None)
        os.environ.update(WORKER_ENVIRONMENT)
    config = {
        **SCHEDULER_CONFIG,
        "distributed.comm.require-encryption": True,
        "distributed.comm.tls.ca-file": security.tls_ca_file,
        **{f"distributed.comm.tls.{role}.cert": security.tls_worker_cert for role in ROLES},
        **{f"distributed.comm.tls.{role}.key": security.tls_worker_key for role in ROLES},
        **{f"distributed.worker.memory.{action}": False for action in ("target", "spill", "pause")},
    }
    local = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    with quiet_dask(), dask.config.set(config):
        is_driver = initialize(
            interface=interface,
            protocol="tls",
            memory_limit=memory,
            worker_class="distributed.Nanny",
            worker_options={**local, "silence_logs": 100},
            exit=False,  # dask-mpi's exit hook hangs
            **local,
        )
        if not is_driver:
            yield None
            return
        try:
            with Client(set_as_default=False) as client:
                yield Connection(client, expected=world.size - 2)
        finally:
            send_close_signal()
