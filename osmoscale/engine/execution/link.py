"""The driver's calls to the scheduler, and through it to other processes. None waits in silence."""

import asyncio
import concurrent.futures
import pickle
import threading
import time
from collections.abc import Callable, Coroutine, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Any

import dask

from osmoscale.errors import OsmoscaleError

REPLY_SECONDS = 8.0  # for which a nanny's or a worker's reply is awaited
CLEANUP_SECONDS = 2  # for which the scheduler's reply is awaited while cleaning up
LONGEST_STEP = 2.0  # seconds by which the link's clock advances at most between two readings
QUOTED_CHARACTERS = 300  # of an error of Dask's


class SchedulerLink:
    """Calls to the scheduler of a Dask client. They run on the client's event loop, and the driver's thread waits.

    While the scheduler does not answer, `on_silence` is called every second with words that say so.

    Attributes:
        news: Set whenever something has arrived that the driver's thread should look at.
    """

    def __init__(self, client: Any, on_silence: Callable[[str], None]) -> None:
        self.client = client
        self.news = threading.Event()
        self._on_silence = on_silence
        self._clock = 0.0
        self._last_reading = time.monotonic()

    def clock(self) -> float:
        """Return the seconds for which the driver has been watching.

        A long gap between two readings counts as a short one, so that a stall of the driver or of the scheduler
        makes no worker late.
        """
        now = time.monotonic()
        self._clock += min(now - self._last_reading, LONGEST_STEP)
        self._last_reading = now
        return self._clock

    def ask(self, handler: str, **arguments: Any) -> Any:
        """Call one of the scheduler's handlers and return its answer, however long that takes."""
        start = time.monotonic()
        with self._explaining_errors():
            reply = self.start(self._call(handler, arguments))

        while not concurrent.futures.wait([reply], timeout=1).done:
            if self.client.status != "running":
                raise _scheduler_is_gone()
            self._on_silence(f"the scheduler has not answered for {time.monotonic() - start:.0f} s; it may be frozen")

        with self._explaining_errors():
            return reply.result()

    def tell(self, handler: str, **arguments: Any) -> None:
        """Call one of the scheduler's handlers to clean up, which is not worth an error or a long wait."""
        if self.client.status == "running":
            with suppress(Exception):
                self.start(self._call(handler, arguments)).result(timeout=CLEANUP_SECONDS)

    def submit(self, calls: Mapping[Any, bytes], addresses: Mapping[Any, str]) -> list[Any]:
        """Submit sealed `calls`, given by their Dask keys, and return Dask's futures in the same order.

        A call whose key is in `addresses` runs on the worker at that address alone. All go in one message, which costs
        the scheduler much less than one for each.
        """
        restrictions = {"workers": dict(addresses).get} if addresses else {}
        with self._explaining_errors(), dask.annotate(**restrictions):
            return list(self.client.map(pickle.loads, list(calls.values()), key=list(calls), pure=False))

    def run_in(self, address: str, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Start a function in the nanny or worker at `address`, beside its tasks.

        The future's result is None if that process does not answer in time, or if the function raises.
        """

        async def call() -> Any:
            try:
                request = self.client.run(function, *arguments, workers=[address])
                replies = await asyncio.wait_for(request, REPLY_SECONDS)
                return replies[address]
            except Exception:
                return None

        reply = self.start(call())
        reply.add_done_callback(lambda _: self.news.set())
        return reply

    def start(self, coroutine: Coroutine[Any, Any, Any]) -> Future[Any]:
        """Start a coroutine on the client's event loop, which runs in another thread."""
        try:
            return asyncio.run_coroutine_threadsafe(coroutine, self.client.loop.asyncio_loop)
        except (RuntimeError, AttributeError):
            coroutine.close()
            raise _scheduler_is_gone() from None

    async def _call(self, handler: str, arguments: dict[str, Any]) -> Any:
        return await getattr(self.client.scheduler, handler)(**arguments)

    @contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        """Turn the many ways in which a scheduler can fail into an error of one line."""
        try:
            yield
        except OsmoscaleError:
            raise
        except Exception as error:
            if self.client.status != "running" or isinstance(error, OSError):
                raise _scheduler_is_gone() from error
            raise refused(error) from error


def refused(error: BaseException) -> OsmoscaleError:
    """Return the error for a cluster that is there but does not run tasks. It quotes Dask's `error` in one line."""
    one_line = " ".join(str(error).split())
    cause = one_line[:QUOTED_CHARACTERS].rstrip(".")
    return OsmoscaleError(f"The cluster does not run the tasks ({type(error).__name__}: {cause}). Check its settings.")


def _scheduler_is_gone() -> OsmoscaleError:
    return OsmoscaleError("The scheduler is gone. Restart it and run the same command again.")
