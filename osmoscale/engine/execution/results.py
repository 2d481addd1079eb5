"""Collecting the results of tasks without ever blocking on one."""

import asyncio
from collections import deque
from collections.abc import Hashable
from concurrent.futures import CancelledError
from typing import Any

from osmoscale.engine.execution.link import SchedulerLink

FETCHES = 16  # at a time, since each takes a socket
TURN_SECONDS = 1.0  # after which a fetch that is stuck lets the next one go


class PendingResults:
    """Dask's futures by tag. They are fetched on the client's loop, so the driver's thread stays free."""

    def __init__(self, link: SchedulerLink) -> None:
        self._link = link
        self._futures: dict[Any, Any] = {}
        self._arrived: deque[tuple[Any, Any, Any]] = deque()
        self._turns = asyncio.Semaphore(FETCHES)

    @property
    def tags(self) -> set[Any]:
        return set(self._futures)

    def add(self, tag: Hashable, future: Any) -> None:
        self._futures[tag] = future
        self._link.start(self._deliver(tag, future))

    def drop(self, tag: Hashable) -> None:
        """Dask cancels a task that nobody waits for."""
        if future := self._futures.pop(tag, None):
            future.release()

    def close(self) -> None:
        for tag in self.tags:
            self.drop(tag)

    def collect(self) -> list[tuple[Any, Any]]:
        """The tags of what has arrived, with their results or errors."""
        found = []
        while self._arrived:
            tag, future, result = self._arrived.popleft()
            if self._is_awaited(tag, future):
                self.drop(tag)
                found.append((tag, result))
        return found

    def _is_awaited(self, tag: Hashable, future: Any) -> bool:
        return self._futures.get(tag) is future

    async def _deliver(self, tag: Hashable, future: Any) -> None:
        while self._is_awaited(tag, future):
            try:
                result = await future.exception() or await self._fetch(future)
            except KeyError:  # its worker has just died, or cannot be reached
                await asyncio.sleep(0.5)
                continue
            except Exception as error:
                result = error
            self._arrived.append((tag, future, result))
            self._link.news.set()
            return

    async def _fetch(self, future: Any) -> Any:
        """Not by `Client.gather`, in which a few results on frozen workers hold up all others."""
        if future.cancelled():
            return CancelledError()
        async with self._turns:
            request = asyncio.ensure_future(self._link.client.scheduler.gather(keys=[future.key]))
            await asyncio.wait([request], timeout=TURN_SECONDS)
        return (await request)["data"][future.key]
