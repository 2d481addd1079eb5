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
START_ATTEMPTS = 3  # for each nanny
HEARTBEAT_SECONDS = 20  # between two heartbeats, at least


class CalmWorker(Worker):
    """A Dask worker that sends few heartbeats.

    Dask's own, every second or two, would be half of the scheduler's work. A death shows anyway, by a closed socket.
    """

    _last_heartbeat = -float("inf")

    async def heartbeat(self) -> None:
        """Send the heartbeat that Dask asks for, unless the last one was recent."""
        if time.monotonic() - self._last_heartbeat > HEARTBEAT_SECONDS:
            self._last_heartbeat = time.monotonic()
            await super().heartbeat()


def serve(
    scheduler: str, workers: int, memory: int | None, interface: str | None, keys: Path | None, name: str | None
) -> None:
    """Run workers on this node until the scheduler closes, or a signal comes.

    Args:
        scheduler: Its address.
        workers: How many to run.
        memory: The bytes for each. By default, each gets its share of the job or of the node.
        interface: The network that they listen on. By default, it is the one that leads to the scheduler.
        keys: The folder with the run's TLS key. By default, the key comes from the environment.
        name: What their names begin with. By default, that is the host and the id of this process.
    """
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
        prefix = name or f"{socket.gethostname()}-{os.getpid()}"
        options_per_nanny = [options | {"name": f"{prefix}-{index}"} for index in range(workers)]
        asyncio.run(_run_nannies(options_per_nanny))


async def _run_nannies(options_per_nanny: list[dict[str, Any]]) -> None:
    """Run the nannies side by side, until all have finished or SIGTERM comes."""
    serving = asyncio.gather(*(_run_nanny(options) for options in options_per_nanny))
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, serving.cancel)
    try:
        await serving
    except asyncio.CancelledError:
        return


async def _run_nanny(options: dict[str, Any]) -> None:
    """Run one nanny until it finishes. It gives up on a worker that dies while it starts, so it gets several tries."""
    for attempts_left in reversed(range(START_ATTEMPTS)):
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
