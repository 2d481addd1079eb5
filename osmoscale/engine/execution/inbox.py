"""Collecting the results of tasks without ever blocking on one."""

import asyncio
import queue
from collections.abc import Hashable
from contextlib import suppress
from typing import Any


class Inbox:
    """Futures by tag. Results are fetched together, which costs the driver much less than one by one.

    That happens on the client's loop: if a result is lost, the driver's thread must stay free to replace workers.
    """

    def __init__(self, client: Any) -> None:
        self._client = client
        self._waiting: dict[Any, Any] = {}
        self._fetching: dict[Any, Any] = {}
        # Not a SimpleQueue: on a busy machine its get can miss the time-out, and then waits for ever.
        self._arrived: queue.Queue[list[tuple[Any, Any, Any]]] = queue.Queue()

    def __len__(self) -> int:
        return len(self._waiting) + len(self._fetching)

    @property
    def tags(self) -> set[Any]:
        return {*self._waiting, *self._fetching}

    def add(self, tag: Hashable, future: Any) -> None:
        self._waiting[tag] = future

    def drop(self, tag: Hashable) -> None:
        (self._waiting if tag in self._waiting else self._fetching).pop(tag).release()

    def close(self) -> None:
        """Cancel what is left."""
        if len(self) and self._client.status == "running":
            with suppress(Exception):
                self._client.cancel([*self._waiting.values(), *self._fetching.values()])

    def collect(self, seconds: float) -> list[tuple[Any, Any]]:
        """Tags with their results or errors, waiting that long for the first."""
        if done := {tag: future for tag, future in self._waiting.items() if future.done()}:
            self._waiting = {tag: future for tag, future in self._waiting.items() if tag not in done}
            self._fetching |= done
            self._client.loop.add_callback(self._fetch, done)
        found = []
        with suppress(queue.Empty):
            found += self._arrived.get(timeout=seconds)
            while True:
                found += self._arrived.get_nowait()
        found = [(tag, future, result) for tag, future, result in found if self._fetching.get(tag) is future]
        for tag, _, _ in found:
            self.drop(tag)
        return [(tag, result) for tag, _, result in found]

    async def _fetch(self, futures: dict[Any, Any]) -> None:
        try:
            results = await self._client.gather(list(futures.values()), asynchronous=True)
        except (Exception, asyncio.CancelledError) as error:
            if len(futures) > 1:  # to tell whose error it is
                await asyncio.gather(*(self._fetch({tag: future}) for tag, future in futures.items()))
                return
            results = [error]
        self._arrived.put([(tag, future, result) for (tag, future), result in zip(futures.items(), results)])
