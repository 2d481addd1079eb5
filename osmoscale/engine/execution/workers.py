"""Checked workers on a Dask client, and a map over them that bounds the tasks in flight."""

import asyncio
import queue
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from math import ceil
from pathlib import Path
from typing import Any

import cloudpickle
from distributed import KilledWorker

from osmoscale.engine.execution import task
from osmoscale.engine.execution.clusters import connect
from osmoscale.engine.execution.clusters.connection import Connection, Places
from osmoscale.engine.execution.gate import Gate
from osmoscale.engine.storage import location
from osmoscale.engine.storage.checks import digest
from osmoscale.engine.storage.folder import Folder
from osmoscale.engine.storage.objects import Objects
from osmoscale.errors import OsmoscaleError

DEFAULT_MEMORY = 2**32  # assumed for workers without a limit, and the most that sizes are drawn from
RESUBMISSIONS = 3  # each after Dask has itself seen the task die with several workers
TASKS_PER_WORKER = 4
EVENTS_KEPT = 1000  # by a scheduler, per topic

Tick = Callable[[int, str | None], None]  # takes the number of workers and, if there are none, why


class Workers:
    def __init__(self, connection: Connection, channel: str, topic: str, tick: Tick) -> None:
        self._connection, self._client = connection, connection.client
        self._channel, self._topic, self._tick = channel, topic, tick
        self.count = 0
        self.reports: dict[str, dict[str, Any]] = {}
        self.peak_memory = 0
        self._watched = self._started = time.monotonic()

    @property
    def memory(self) -> int:
        """The smallest memory limit among the workers."""
        return min([DEFAULT_MEMORY, *(report["memory"] or DEFAULT_MEMORY for report in self.reports.values())])

    def wait(self) -> None:
        """Until the expected workers have joined and passed the checks."""
        self.watch()
        while len(self.reports) < max(self._connection.expected, min(self.count, EVENTS_KEPT)) or not self.count:
            time.sleep(0.05 if time.monotonic() - self._started < 5 else 0.5)
            self.watch()

    def watch(self) -> None:
        """Count the workers, stop if one has failed its checks, and let the cluster replace lost ones."""
        self._watched = time.monotonic()
        try:
            self.count = len(self._client.nthreads())
            self.reports |= {report["address"]: report for _, report in self._client.get_events(self._topic)}
        except Exception as error:
            raise OsmoscaleError("The scheduler is gone. Restart it and run the same command again.") from error
        if problems := [report["problem"] for report in self.reports.values() if report["problem"]]:
            raise OsmoscaleError("\n".join(problems[:10]))
        state = self._connection.tend(len(self.reports))
        self._tick(self.count, None if self.count else state)

    def map(
        self,
        function: Callable[[Any, Any], Any],
        context: Any,
        items: Sequence[Any],
        batch: int,
        advance: Callable[[int], None],
    ) -> Iterator[Any]:
        """`function(context, item)` for all items, in their order, whichever finishes first."""
        if not items:
            return
        token, client = uuid.uuid4().hex, self._client
        client.set_metadata(self._channel, {token: cloudpickle.dumps((function, context))})
        batch = min(batch, ceil(len(items) / (TASKS_PER_WORKER * max(1, self.count))))
        batches = [items[start : start + batch] for start in range(0, len(items), batch)]
        running: dict[int, Any] = {}
        arrived: queue.SimpleQueue[tuple[int, int, Any]] = queue.SimpleQueue()
        finished: dict[int, list[Any]] = {}
        submitted = delivered = 0

        async def fetch(future: Any, index: int, attempt: int) -> None:
            # On the client's loop: if a result is lost, this thread must stay free to replace workers.
            try:
                arrived.put((index, attempt, await future))
            except (Exception, asyncio.CancelledError) as error:
                arrived.put((index, attempt, error))

        def submit(index: int, attempt: int) -> None:
            key = (f"{function.__name__.strip('_')}-{token}", index, attempt)
            running[index] = client.submit(task.run, self._channel, token, _Items(batches[index]), key=key)
            client.loop.add_callback(fetch, running[index], index, attempt)

        try:
            while delivered < len(batches):
                while submitted < len(batches) and len(running) < TASKS_PER_WORKER * max(1, self.count):
                    submit(submitted, 0)
                    submitted += 1
                with suppress(queue.Empty):
                    index, attempt, outcome = arrived.get(timeout=0.5)
                    running.pop(index).release()
                    if isinstance(outcome, BaseException):
                        self._give_up_unless_lost(outcome, attempt)
                        submit(index, attempt + 1)
                    else:
                        finished[index], peak = outcome
                        self.peak_memory = max(self.peak_memory, peak)
                        advance(len(finished[index]))
                if time.monotonic() - self._watched > 1:
                    self.watch()
                    advance(0)
                while delivered in finished:
                    delivered += 1
                    yield from finished.pop(delivered - 1)
        finally:
            if running and client.status == "running":
                with suppress(Exception):
                    client.cancel(list(running.values()))

    def _give_up_unless_lost(self, error: BaseException, attempt: int) -> None:
        self.watch()  # a failed check or a lost scheduler explains more than the error does
        if isinstance(error, CancelledError | asyncio.CancelledError):
            raise OsmoscaleError("The cluster dropped a task, as on a restart. Run the same command again.")
        if not isinstance(error, KilledWorker):
            raise error
        if attempt >= RESUBMISSIONS:
            raise OsmoscaleError(
                "Workers keep dying on one task. They may run out of memory or walltime, or the solver "
                "crashes: see the workers' logs, raise the limits, and run the same command again."
            )


class _Items(tuple):
    """A task's argument that Dask passes on as it is; it would search a plain list for keys and tasks."""


@contextmanager
def checked_workers(
    connection: Connection, objects: Objects, check: Callable[[], str | None] | None, tick: Tick
) -> Iterator[Workers]:
    # Named after the store, so that what a killed driver left on a shared scheduler is replaced.
    channel, topic, client = f"osmoscale-{digest(objects.url)}", f"osmoscale-{uuid.uuid4().hex}", connection.client
    with location.probe(objects) as key:
        try:
            with suppress(OSError):  # a worker died meanwhile; the scheduler keeps the plugin all the same
                client.register_plugin(Gate(topic, objects, key, check), name=channel)
            workers = Workers(connection, channel, topic, tick)
            workers.wait()
            yield workers
        finally:
            if connection.shared and client.status == "running":
                with suppress(Exception):
                    client.set_metadata(channel, None)
                    client.unregister_worker_plugin(channel)


def examine(cluster: Any, folder: Path, store: str | None, check: Callable[[], str | None]) -> list[dict[str, Any]]:
    """Start or join a cluster just to check its workers. It needs no lease, and leaves nothing behind."""

    def scratch(path: Path) -> Path:
        parent = next(place for place in (path, *path.parents) if place.is_dir())
        return Path(
            stack.enter_context(tempfile.TemporaryDirectory(prefix=".doctor-", dir=parent, ignore_cleanup_errors=True))
        )

    with connect(cluster) as start, ExitStack() as stack:
        objects = location.locate(folder, store)
        objects = Folder(scratch(objects.path)) if isinstance(objects, Folder) else objects
        connection = stack.enter_context(start(Places.of(scratch(folder.absolute()), objects)))
        workers = stack.enter_context(checked_workers(connection, objects, check, lambda *_: None))
        return list(workers.reports.values())
