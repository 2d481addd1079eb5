"""A scheduler in the driver's process, and Dask's dashboard on it."""

import getpass
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from distributed import Client, LocalCluster

from osmoscale.engine.execution.clusters.connection import quiet_dask
from osmoscale.errors import InputError
from osmoscale.host.extras import needs
from osmoscale.host.progress import say
from osmoscale.node.resources import allow_open_files
from osmoscale.node.settings import LOOPBACK, own_settings

# The open files, sockets among them, that a scheduler's process needs.
FILES_PER_WORKER = 4
OTHER_FILES = 64

DASHBOARD_PORT = 8787  # Dask's usual one


def require_open_files(workers: int) -> None:
    """Lift this process's limit on open files, and refuse if it is still too low for so many `workers`."""
    limit = allow_open_files()
    needed = FILES_PER_WORKER * workers + OTHER_FILES
    if limit < needed:
        raise InputError(
            f"{workers} workers need {needed} open files, but the hard limit here is {limit}. "
            "Have it raised (ulimit -Hn), or ask for fewer workers."
        )


@contextmanager
def own_scheduler(host: str, security: Any = None, dashboard: bool = False) -> Iterator[Any]:
    """Start a scheduler that listens at the address `host`, with TLS if there is a `security`, and yield its client.

    Its HTTP server stays on loopback, and serves nothing but the `dashboard`.
    """
    port = dashboard_port() if dashboard else 0
    with (
        quiet_dask(),
        own_settings(dashboard_settings(port)),
        LocalCluster(
            n_workers=0,
            host=host,
            protocol="tls://" if security else "tcp://",
            security=security,
            dashboard_address=f"{LOOPBACK}:{port}",
            scheduler_kwargs={"dashboard": dashboard},
            scheduler_sync_interval=3600,  # seconds, since osmoscale uses none of what this would send
            silence_logs=False,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        if dashboard:
            announce_dashboard(socket.gethostname(), port)
        yield client


def require_dashboard() -> None:
    """Raise if the extra that the dashboard needs is not installed."""
    with needs("dashboard"):
        import bokeh  # noqa: F401


def dashboard_port() -> int:
    """Return a free port on loopback: Dask's usual one if possible."""
    with suppress(OSError), socket.create_server((LOOPBACK, DASHBOARD_PORT)):
        return DASHBOARD_PORT
    with socket.create_server((LOOPBACK, 0)) as server:
        _, port = server.getsockname()
        return int(port)


def dashboard_settings(port: int) -> dict[str, Any]:
    """Return the Dask settings for a dashboard on `port`, or none if that is 0.

    Dask's proxy stays off, and pages from elsewhere cannot open the dashboard's socket.
    """
    if not port:
        return {}
    return {
        "scheduler.http.routes": ["distributed.http.scheduler.info", "distributed.http.statics"],
        "scheduler.dashboard.bokeh-application.allow_websocket_origin": [f"localhost:{port}", f"{LOOPBACK}:{port}"],
        "admin.system-monitor.interval": "1s",
    }


def announce_dashboard(host: str, port: int) -> None:
    """Print the dashboard's address, and the ssh line that reaches it; in a SLURM job, by way of the login node."""
    user = getpass.getuser()
    login_host = os.environ.get("SLURM_SUBMIT_HOST", host)
    jump = "" if login_host == host else f"-J {user}@{login_host} "
    say(f"Dashboard: http://{LOOPBACK}:{port}/status")
    say(f"From another machine, first run: ssh -N -L {port}:{LOOPBACK}:{port} {jump}{user}@{host}")
