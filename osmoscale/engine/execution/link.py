"""Calls to the scheduler, and through it to other processes. None waits in silence."""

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

REPLY_SECONDS = 8.0  # for which another process is awaited
LONGEST_STEP = 2.0  # of the clock, between two looks at it


class SchedulerLink:
    """`on_silence` is called every second with the reason while the scheduler does not answer.

    Attributes:
        news: Set whenever something has arrived that the driver's thread should look at.
    """

    def __init__(self, client: Any, on_silence: Callable[[str], None]) -> None:
        self.client = client
        self.news = threading.Event()
        self._on_silence = on_silence
        self._clock = 0.0
        self._looked = time.monotonic()

    def clock(self) -> float:
        """Seconds for which the driver has been looking. No worker is late for a stall of driver or scheduler."""
        now = time.monotonic()
        self._clock += min(now - self._looked, LONGEST_STEP)
        self._looked = now
        return self._clock

    def ask(self, handler: str, **arguments: Any) -> Any:
        """The scheduler's answer, however long it takes."""
        start = time.monotonic()
        with self._talking():
            reply = self.start(self._call(handler, arguments))
        while not concurrent.futures.wait([reply], timeout=1).done:
            if self.client.status != "running":
                raise _gone()
            self._on_silence(f"the scheduler has not answered for {time.monotonic() - start:.0f} s; it may be frozen")
        with self._talking():
            return reply.result()

    def tell(self, handler: str, **arguments: Any) -> None:
        """For cleaning up, which is not worth an error or a long wait."""
        if self.client.status == "running":
            with suppress(Exception):
                self.start(self._call(handler, arguments)).result(timeout=2)

    def submit(self, calls: Mapping[Any, bytes], places: Mapping[Any, str]) -> list[Any]:
        """Dask's futures of sealed `calls`, by key. Those with `places` run on the worker at that address alone.

        They go in one message, which costs the scheduler much less than one for each.
        """
        restrictions = {"workers": dict(places).get} if places else {}
        with self._talking(), dask.annotate(**restrictions):
            return list(self.client.map(pickle.loads, list(calls.values()), key=list(calls), pure=False))

    def run_in(self, address: str, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Beside the tasks, in the nanny or worker at `address`. The result is None if that does not answer."""

        async def call() -> Any:
            try:
                replies = self.client.run(function, *arguments, workers=[address])
                return (await asyncio.wait_for(replies, REPLY_SECONDS))[address]
            except Exception:
                return None

        reply = self.start(call())
        reply.add_done_callback(lambda _: self.news.set())
        return reply

    def start(self, coroutine: Coroutine[Any, Any, Any]) -> Future[Any]:
        """On the client's loop."""
        try:
            return asyncio.run_coroutine_threadsafe(coroutine, self.client.loop.asyncio_loop)
        except (RuntimeError, AttributeError):
            coroutine.close()
            raise _gone() from None

    async def _call(self, handler: str, arguments: dict[str, Any]) -> Any:
        return await getattr(self.client.scheduler, handler)(**arguments)

    @contextmanager
    def _talking(self) -> Iterator[None]:
        """Turns the many ways in which a scheduler can fail into one line."""
        try:
            yield
        except OsmoscaleError:
            raise
        except Exception as error:
            if self.client.status != "running" or isinstance(error, OSError):
                raise _gone() from error
            raise refused(error) from error


def refused(error: BaseException) -> OsmoscaleError:
    cause = " ".join(str(error).split())[:300].rstrip(".")
    return OsmoscaleError(f"The cluster does not run the tasks ({type(error).__name__}: {cause}). Check its settings.")


def _gone() -> OsmoscaleError:
    return OsmoscaleError("The scheduler is gone. Restart it and run the same command again.")
