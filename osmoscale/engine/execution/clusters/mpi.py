"""A cluster made of the ranks of mpiexec, through dask-mpi: the scheduler, the driver, and workers."""

import logging
import os
import signal
import socket
from collections.abc import Iterator
from contextlib import contextmanager

import dask
from distributed import Client

from osmoscale.engine.execution.clusters import scheduler
from osmoscale.engine.execution.clusters.connection import Connection, memory_bytes, quiet_dask
from osmoscale.errors import InputError
from osmoscale.host.cluster_options import Cluster
from osmoscale.host.runtime import forget_launcher
from osmoscale.node.keys import ROLES, new_key
from osmoscale.node.resources import interfaces, memory_share, own_address
from osmoscale.node.settings import LOOPBACK, ONE_THREAD, own_settings
from osmoscale.node.workers import START_SECONDS, CalmWorker


@contextmanager
def ranks(cluster: Cluster) -> Iterator[Connection | None]:
    """The connection on the driver's rank. The others serve until the driver is done, and get None."""
    memory = memory_bytes(cluster.memory_limit) if cluster.memory_limit else None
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
    scheduler.require_open_files(world.size - 2)
    port = world.bcast(scheduler.dashboard_port() if cluster.dashboard and world.rank == 0 else 0)
    # The key travels over MPI, and is not stored in the campaign folder.
    certificate, key = world.bcast(new_key() if world.rank == 0 else None)
    forget_launcher()  # each worker is a nanny's child, and a lone MPI process
    if world.rank != 1:
        # The driver ends the others, after it has cleaned up.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, lambda *_: None)
        os.environ.update(ONE_THREAD)
    settings = {
        **scheduler.dashboard_settings(port),
        "comm.require-encryption": True,
        "comm.tls.ca-file": certificate,
        **{f"comm.tls.{role}.cert": certificate for role in ROLES},
        **{f"comm.tls.{role}.key": key for role in ROLES},
    }
    no_pages = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    with quiet_dask(), own_settings(settings), dask.config.set(scheduler_address=None):
        if world.rank > 1:  # a nanny's log is read for the cause of its worker's death, and is not printed
            logging.getLogger("distributed.nanny").propagate = False
            for name in ("distributed.nanny", "distributed.nanny.memory"):
                logging.getLogger(name).setLevel(logging.INFO)
        is_driver = initialize(
            interface=interface,
            protocol="tls",
            memory_limit=memory or memory_share(max(1, hosts[2:].count(socket.gethostname()))),
            worker_class="distributed.Nanny",
            worker_options={
                **no_pages,
                "silence_logs": 100,
                "death_timeout": START_SECONDS,
                "worker_class": CalmWorker,
            },
            exit=False,  # dask-mpi's exit hook hangs
            dashboard=cluster.dashboard,
            dashboard_address=f"{LOOPBACK}:{port}",
        )
        if not is_driver:
            yield None
            return
        try:
            with Client(set_as_default=False) as client:
                if cluster.dashboard:
                    scheduler.announce_dashboard(hosts[0], port)
                yield Connection(client, expected=world.size - 2)
        finally:
            send_close_signal()
