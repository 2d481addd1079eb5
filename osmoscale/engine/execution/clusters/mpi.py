"""A cluster made of the ranks of mpiexec, through dask-mpi: the scheduler, the driver, and workers."""

import logging
import os
import signal
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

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

# The roles that dask-mpi gives to the ranks.
SCHEDULER_RANK = 0
DRIVER_RANK = 1
FIRST_WORKER_RANK = 2

WORKER_OPTIONS = {
    "dashboard": False,
    "dashboard_address": f"{LOOPBACK}:0",
    "silence_logs": 100,  # a level above all others
    "death_timeout": START_SECONDS,
    "worker_class": CalmWorker,
}


@contextmanager
def ranks(cluster: Cluster) -> Iterator[Connection | None]:
    """Yield the connection on the driver's rank. The other ranks serve until the driver is done, and then get None."""
    memory = memory_bytes(cluster.memory_limit) if cluster.memory_limit else None
    address = own_address(cluster.interface)
    interface = next((name for name, its_address in interfaces().items() if its_address == address), None)

    from dask_mpi import initialize, send_close_signal
    from mpi4py import MPI  # this starts MPI

    world = MPI.COMM_WORLD
    worker_count = world.size - FIRST_WORKER_RANK
    if worker_count < 1:
        raise InputError("--mpi needs a scheduler, a driver and a worker. Start it with mpiexec -n 3 or more.")
    hosts = _gather_hosts(world, address, interface)
    scheduler.require_open_files(worker_count)

    is_scheduler = world.rank == SCHEDULER_RANK
    port = world.bcast(scheduler.dashboard_port() if cluster.dashboard and is_scheduler else 0)
    # The key travels over MPI, and is not stored in the campaign folder.
    certificate, key = world.bcast(new_key() if is_scheduler else None)
    settings = scheduler.dashboard_settings(port) | _tls_settings(certificate, key)

    forget_launcher()  # each worker is a nanny's child, and a lone MPI process
    if world.rank != DRIVER_RANK:
        _leave_signals_to_the_driver()
        os.environ.update(ONE_THREAD)

    with quiet_dask(), own_settings(settings), dask.config.set(scheduler_address=None):
        if world.rank >= FIRST_WORKER_RANK:
            _keep_the_nannys_log()

        workers_here = hosts[FIRST_WORKER_RANK:].count(socket.gethostname())
        is_driver = initialize(
            interface=interface,
            protocol="tls",
            memory_limit=memory or memory_share(max(1, workers_here)),
            worker_class="distributed.Nanny",
            worker_options=dict(WORKER_OPTIONS),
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
                    scheduler.announce_dashboard(hosts[SCHEDULER_RANK], port)
                yield Connection(client, expected=worker_count)
        finally:
            send_close_signal()


def _gather_hosts(world: Any, address: str, interface: str | None) -> list[str]:
    """Return the host name of each rank. Raise on all ranks if their addresses cannot reach each other."""
    places = world.allgather((socket.gethostname(), address, interface))
    hosts = [host for host, _, _ in places]
    any_is_on_loopback = any(its_address == LOOPBACK for _, its_address, _ in places)
    any_lacks_interface = any(its_interface is None for _, _, its_interface in places)

    if any_lacks_interface or (len(set(hosts)) > 1 and any_is_on_loopback):
        raise InputError("The nodes cannot reach each other by their host names. Give --interface.")
    return hosts


def _tls_settings(certificate: str, key: str) -> dict[str, Any]:
    """Return the Dask settings by which every role uses this key, and trusts no other."""
    return {
        "comm.require-encryption": True,
        "comm.tls.ca-file": certificate,
        **{f"comm.tls.{role}.cert": certificate for role in ROLES},
        **{f"comm.tls.{role}.key": key for role in ROLES},
    }


def _leave_signals_to_the_driver() -> None:
    """Ignore Ctrl-C and SIGTERM on this rank. The driver ends the others, after it has cleaned up."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: None)


def _keep_the_nannys_log() -> None:
    """Let this rank's nanny log without printing. Its log is read for the cause of its worker's death."""
    logging.getLogger("distributed.nanny").propagate = False
    for name in ("distributed.nanny", "distributed.nanny.memory"):
        logging.getLogger(name).setLevel(logging.INFO)
