"""Dask's settings in the clusters that osmoscale starts: its defaults and ours, whatever the user's files say."""

from copy import deepcopy
from typing import Any

import dask
import distributed  # noqa: F401  (it registers its defaults)

LOOPBACK = "127.0.0.1"
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}  # for the environment

# Where we depart from Dask's defaults. The keys are those below "distributed".
OVERRIDES = {
    "comm.timeouts.connect": "60s",
    "comm.timeouts.tcp": "120s",
    "comm.tls.min-version": 1.3,
    "scheduler.worker-ttl": "15 minutes",  # a long native call holds up heartbeats
    "scheduler.worker-saturation": 1.0,  # a task goes to a worker that is free, and waits behind no long one
    "scheduler.http.routes": [],
    "scheduler.active-memory-manager.start": False,
    "worker.http.routes": [],
    # Tasks leave nothing on a worker that could be spilled, and a paused worker would never go on.
    "worker.memory.target": False,
    "worker.memory.spill": False,
    "worker.memory.pause": False,
    # Dask's watch on itself otherwise takes a few percent of a core in every process.
    "worker.profile.enabled": False,
    "admin.system-monitor.gil.enabled": False,
    "admin.system-monitor.interval": "10s",
    "admin.tick.interval": "2s",
    "admin.tick.cycle": "20s",
    "admin.tick.limit": "60s",
    "client.heartbeat": "20s",
    "client.scheduler-info-interval": "60s",
    "diagnostics.nvml": False,
}


def own_settings(more: dict[str, Any] | None = None) -> Any:
    """Put Dask's defaults with our `OVERRIDES` in force, and return a context manager that restores the user's.

    `more` has further overrides, also by their keys below "distributed".
    """
    defaults = dask.config.merge(*dask.config.defaults)
    section = deepcopy(defaults["distributed"])
    dask.config.set(OVERRIDES | (more or {}), config=section)  # changes `section` alone
    return dask.config.set({"distributed": section, "temporary-directory": None})
