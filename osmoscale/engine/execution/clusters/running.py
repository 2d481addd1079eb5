"""Joining a scheduler that is already running, with workers of its own."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dask
from distributed import Client

from osmoscale.engine.execution.clusters.connection import Connection, quiet_dask
from osmoscale.errors import InputError, OsmoscaleError
from osmoscale.host.cluster_options import Cluster
from osmoscale.host.files import read_json


@contextmanager
def joined(cluster: Cluster) -> Iterator[Connection]:
    """Connect to the scheduler that `cluster` names. TLS settings and the time-out come from Dask's configuration."""
    address = _scheduler_address(cluster)
    with quiet_dask():
        try:
            client = Client(address, set_as_default=False, direct_to_workers=False)
        except (ValueError, TypeError) as error:
            raise InputError(f"Cannot use the scheduler {address!r}: {error}. Check it and the TLS settings.") from None
        except Exception as error:
            raise OsmoscaleError(
                f"Cannot connect to the scheduler at {address}: {error}. Check that it runs, and the TLS settings."
            ) from None

        with client:
            yield Connection(client, shared=True)


def _scheduler_address(cluster: Cluster) -> str:
    """Return the address that was given, or wait for the one in the scheduler's file. Dask would wait for ever."""
    timeout = dask.utils.parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    if cluster.scheduler:
        return cluster.scheduler

    deadline = time.monotonic() + timeout
    while True:
        address = read_json(Path(cluster.scheduler_file or "")).get("address")
        if address:
            return address
        if time.monotonic() > deadline:
            raise InputError(f"{cluster.scheduler_file} names no scheduler. Start one with that --scheduler-file.")
        time.sleep(0.2)
