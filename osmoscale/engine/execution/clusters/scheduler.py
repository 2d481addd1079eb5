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

FILES_PER_WORKER, OTHER_FILES = 4, 64
DASHBOARD_PORT = 8787


def require_open_files(workers: int) -> None:
    if (limit := allow_open_files()) < (needed := FILES_PER_WORKER * workers + OTHER_FILES):
        raise InputError(
            f"{workers} workers need {needed} open files, but the hard limit here is {limit}. "
            "Have it raised (ulimit -Hn), or ask for fewer workers."
        )


@contextmanager
def own_scheduler(host: str, security: Any = None, dashboard: bool = False) -> Iterator[Any]:
    """A client of a new scheduler. Its HTTP server stays on loopback, and serves nothing but the `dashboard`."""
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
            scheduler_sync_interval=3600,
            silence_logs=False,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        if dashboard:
            announce_dashboard(socket.gethostname(), port)
        yield client


def require_dashboard() -> None:
    with needs("dashboard"):
        import bokeh  # noqa: F401


def dashboard_port() -> int:
    """Dask's usual one, if it is free."""
    with suppress(OSError), socket.create_server((LOOPBACK, DASHBOARD_PORT)):
        return DASHBOARD_PORT
    with socket.create_server((LOOPBACK, 0)) as any_port:
        return int(any_port.getsockname()[1])


def dashboard_settings(port: int) -> dict[str, Any]:
    """Dask's proxy stays off, and pages from elsewhere cannot open the dashboard's socket."""
    if not port:
        return {}
    return {
        "scheduler.http.routes": ["distributed.http.scheduler.info", "distributed.http.statics"],
        "scheduler.dashboard.bokeh-application.allow_websocket_origin": [f"localhost:{port}", f"{LOOPBACK}:{port}"],
        "admin.system-monitor.interval": "1s",
    }


def announce_dashboard(host: str, port: int) -> None:
    user, login = getpass.getuser(), os.environ.get("SLURM_SUBMIT_HOST", host)
    jump = "" if login == host else f"-J {user}@{login} "
    say(f"Dashboard: http://{LOOPBACK}:{port}/status")
    say(f"From another machine, first run: ssh -N -L {port}:{LOOPBACK}:{port} {jump}{user}@{host}")
