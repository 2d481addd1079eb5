"""Collecting the results of tasks without ever blocking on one."""

import asyncio
from collections import deque
from collections.abc import Hashable
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

from osmoscale.engine.execution.link import SchedulerLink

MAX_FETCHES = 16  # at a time, since each takes a socket
TURN_SECONDS = 1.0  # after which a fetch that is stuck lets the next one go
RETRY_SECONDS = 0.5  # after which a result that could not be fetched is asked for again


class _Arrival(NamedTuple):
    """The result or the error of a future, on its way from the client's loop to the driver's thread."""

    tag: Any
    future: Any
    result: Any


class PendingResults:
    """Dask's futures, each under a tag of the caller's choice.

    Their results are fetched on the client's event loop, so the driver's thread stays free. That thread alone changes
    `_futures`; the loop reads it, and appends to `_arrived`.
    """

    def __init__(self, link: SchedulerLink) -> None:
        self._link = link
        self._futures: dict[Any, Any] = {}  # by tag
        self._arrived: deque[_Arrival] = deque()
        self._turns = asyncio.Semaphore(MAX_FETCHES)

    def add(self, tag: Hashable, future: Any) -> None:
        """Have the result of `future` fetched as soon as it is ready."""
        self._futures[tag] = future
        self._link.start(self._deliver(tag, future))

    def drop(self, tag: Hashable) -> None:
        """Stop waiting for a result. Dask cancels a task that nobody waits for."""
        future = self._futures.pop(tag, None)
        if future is not None:
            future.release()

    def close(self) -> None:
        """Stop waiting for all results."""
        for tag in set(self._futures):
            self.drop(tag)

    def collect(self) -> list[tuple[Any, Any]]:
        """Return the tags of what has arrived since the last call, each with its result or its error."""
        collected = []
        while self._arrived:
            tag, future, result = self._arrived.popleft()
            if self._is_awaited(tag, future):
                self.drop(tag)
                collected.append((tag, result))
        return collected

    def _is_awaited(self, tag: Hashable, future: Any) -> bool:
        """Return whether `future` has neither been dropped, nor replaced by another under the same tag."""
        return self._futures.get(tag) is future

    async def _deliver(self, tag: Hashable, future: Any) -> None:
        """Wait for a future's error or result, hand that to the driver's thread, and wake it."""
        while self._is_awaited(tag, future):
            try:
                result = await future.exception()
                if not result:
                    result = await self._fetch(future)
            except KeyError:  # its worker has just died, or cannot be reached
                await asyncio.sleep(RETRY_SECONDS)
                continue
            except Exception as error:
                result = error

            self._arrived.append(_Arrival(tag, future, result))
            self._link.news.set()
            return

    async def _fetch(self, future: Any) -> Any:
        """Return the result of a finished future, or raise KeyError if the scheduler cannot get it.

        `Client.gather` would not do: there, a few results on frozen workers hold up all others.
        """
        if future.cancelled():
            return CancelledError()

        async with self._turns:
            request = asyncio.ensure_future(self._link.client.scheduler.gather(keys=[future.key]))
            await asyncio.wait([request], timeout=TURN_SECONDS)
        reply = await request
        return reply["data"][future.key]
