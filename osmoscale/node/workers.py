"""Some workers, each under a Dask nanny that starts it again when it dies or outgrows its memory."""

import asyncio
import os
import signal
import socket
import tempfile
import time
from pathlib import Path
from typing import Any

from distributed import Nanny, Worker
from distributed.comm import get_address_host
from distributed.utils import get_ip

from osmoscale.errors import OsmoscaleError
from osmoscale.node.keys import received_keys
from osmoscale.node.resources import allow_open_files, memory_share, own_address, tasks_here
from osmoscale.node.settings import LOOPBACK, ONE_THREAD, own_settings

START_SECONDS = 900  # for a worker's imports, from a cold shared file system
ATTEMPTS = 3
HEARTBEAT_SECONDS = 20


class CalmWorker(Worker):
    """Dask's heartbeat of a second or two would be half of the scheduler's work. A closed socket shows a death."""

    _last_heartbeat = -float("inf")

    async def heartbeat(self) -> None:
        if time.monotonic() - self._last_heartbeat > HEARTBEAT_SECONDS:
            self._last_heartbeat = time.monotonic()
            await super().heartbeat()


def serve(
    scheduler: str, workers: int, memory: int | None, interface: str | None, keys: Path | None, name: str | None
) -> None:
    """Until the scheduler closes, or a signal comes."""
    os.environ.update(ONE_THREAD)
    allow_open_files()
    with own_settings(), tempfile.TemporaryDirectory(prefix="osmoscale-", ignore_cleanup_errors=True) as scratch:
        # Without a host, a worker would listen on all interfaces.
        options = {
            "scheduler_ip": scheduler,
            "host": own_address(interface) if interface else get_ip(get_address_host(scheduler)),
            "security": received_keys(keys) if scheduler.startswith("tls://") else None,
            "worker_class": CalmWorker,
            "nthreads": 1,
            "memory_limit": memory or memory_share(workers * tasks_here()),
            "local_directory": scratch,
            "death_timeout": START_SECONDS,
            "dashboard": False,
            "dashboard_address": f"{LOOPBACK}:0",
        }
        name = name or f"{socket.gethostname()}-{os.getpid()}"
        asyncio.run(_until_signal([options | {"name": f"{name}-{index}"} for index in range(workers)]))


async def _until_signal(workers: list[dict[str, Any]]) -> None:
    serving = asyncio.gather(*map(_keep_alive, workers))
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, serving.cancel)
    try:
        await serving
    except asyncio.CancelledError:
        return


async def _keep_alive(options: dict[str, Any]) -> None:
    """A nanny gives up on a worker that dies while it starts."""
    for attempts_left in reversed(range(ATTEMPTS)):
        try:
            async with Nanny(**options) as nanny:
                await nanny.finished()
            return
        except Exception as error:
            cause = error.__cause__ or error
            if "trying to connect" in str(cause):
                raise OsmoscaleError(
                    f"{socket.gethostname()} cannot reach the scheduler at {options['scheduler_ip']}. "
                    "The driver has ended, or listens on another network: name its interface."
                ) from None
            if not attempts_left:
                raise OsmoscaleError(f"A worker does not start: {cause}") from None
