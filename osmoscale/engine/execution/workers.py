"""The workers of a Dask client: who is there, whether each has passed the gate, and why none is at work."""

import asyncio
import pickle
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

from distributed import KilledWorker

from osmoscale.engine.execution import task
from osmoscale.engine.execution.clusters.connection import Connection
from osmoscale.engine.execution.gate import SAME_ENVIRONMENT, Check, Gate
from osmoscale.engine.execution.inbox import Inbox
from osmoscale.engine.execution.parcel import Parcel, parcel_of
from osmoscale.engine.execution.staleness import code_marks
from osmoscale.engine.storage import location
from osmoscale.engine.storage.checks import digest
from osmoscale.engine.storage.objects import Objects
from osmoscale.errors import OsmoscaleError

DEFAULT_MEMORY = 2**32  # assumed for workers without a limit, and the most that sizes are drawn from
STRAGGLERS = 15.0  # seconds for which the start waits for the checks of further workers that are there
QUIET = 10.0  # seconds without a result, after which the workers' states are looked at
DEATHS = 16  # of workers in their check, before any has passed it
LOST = (KilledWorker, CancelledError, asyncio.CancelledError)

Tick = Callable[[int, str | None], None]  # takes the number of workers and, if none can work, why


class Workers:
    def __init__(self, connection: Connection, channel: str, gate: Gate, tick: Tick) -> None:
        self.client, self.is_shared = connection.client, connection.shared
        self.gate = pickle.dumps(gate)
        self.reports: dict[str, dict[str, Any]] = {}
        self.peak_memory = 0
        self._connection, self._channel, self._tick = connection, channel, tick
        self._inspection = task.sealed(task.inspect, gate)
        self._present: set[str] = set()
        self._inspecting = Inbox(self.client)  # by address
        self._deaths = 0
        self._paused = False
        self._watched = self._stirred = time.monotonic()

    @property
    def count(self) -> int:
        return len(self._present)

    @property
    def memory(self) -> int:
        """The smallest memory limit among the workers."""
        return min([DEFAULT_MEMORY, *(report["memory"] or DEFAULT_MEMORY for report in self.reports.values())])

    def parcel(self, content: Any) -> AbstractContextManager[Parcel]:
        return parcel_of(self.client, self._channel, content)

    def wait(self) -> None:
        """Until the expected workers have joined and passed the checks."""
        start, deadline = time.monotonic(), float("inf")
        while True:
            self.watch()
            if len(self.reports) >= self._connection.expected and self._present & self.reports.keys():
                deadline = min(deadline, time.monotonic() + STRAGGLERS)
                if self._present <= self.reports.keys() or time.monotonic() > deadline:
                    return
            time.sleep(min(0.5, 0.01 + (time.monotonic() - start) / 50))

    def close(self) -> None:
        self._inspecting.close()

    def note(self, outcome: task.Outcome) -> None:
        self.peak_memory = max(self.peak_memory, outcome.peak_memory)
        self._stirred, self._paused = time.monotonic(), False

    def watch_if_due(self) -> None:
        if time.monotonic() - self._watched > 2:
            self.watch()

    def watch(self) -> None:
        """Count the workers, stop if one has failed its checks, and let the cluster replace lost ones."""
        self._watched = time.monotonic()
        with self.talking():
            self._present = set(self.client.nthreads())
            if self._watched - self._stirred > QUIET:
                states = [worker.get("status") for worker in self._identities().values()]
                self._stirred, self._paused = self._watched, bool(states) and set(states) == {"paused"}
            self._take_reports()
            self._inspect_newcomers()
        names = [self.reports[address]["name"] for address in self._present & self.reports.keys()]
        state = self._connection.tend(len(self.reports), names)
        self._tick(self.count, self._hindrance(names) if self._present else state)

    @contextmanager
    def talking(self) -> Iterator[None]:
        """Turns the many ways in which a scheduler can fail into one line."""
        try:
            yield
        except OsmoscaleError:
            raise
        except Exception as error:
            if self.client.status != "running" or isinstance(error, OSError):
                raise OsmoscaleError("The scheduler is gone. Restart it and run the same command again.") from error
            raise refused(error) from error

    def _hindrance(self, checked: list[str]) -> str | None:
        if self._paused:
            return "Dask has paused all of them for lack of memory; give them more"
        if not checked:
            return f"{self.count} have joined, and are busy or still importing"
        if len(self.reports) < self._connection.expected:
            return f"{len(self.reports)} of {self._connection.expected} are ready"
        return None

    def _identities(self) -> dict[str, dict[str, Any]]:
        return dict(self.client.scheduler_info(n_workers=-1)["workers"])

    def _inspect_newcomers(self) -> None:
        # A task for no worker in particular makes a cluster that scales from zero start one.
        wanted: set[str | None] = {*(self._present - self.reports.keys())} if self._present else {None}
        for address in self._inspecting.tags - wanted:
            self._inspecting.drop(address)
            self._deaths += address is not None and not self.reports
        if self._deaths >= DEATHS:
            raise OsmoscaleError("Workers keep dying in their first task, which loads the solver. See their logs.")
        for address in wanted - self._inspecting.tags:
            place = {"workers": [address]} if address else {}
            key = f"inspect-{uuid.uuid4().hex}"
            self._inspecting.add(
                address, self.client.submit(pickle.loads, self._inspection, key=key, pure=False, **place)
            )

    def _take_reports(self) -> None:
        problems = []
        for address, report in self._inspecting.collect(0.01) if self._inspecting else ():
            if isinstance(report, ImportError | AttributeError | TypeError):
                problem = f"its osmoscale is missing or another ({report}). {SAME_ENVIRONMENT}"
                name = self._identities().get(address, {}).get("name", address)
                problems += [task.refusal(str(name), address, problem)] if address else []
            elif isinstance(report, LOST) or (address and address not in self._present):
                self._deaths += not self.reports
            elif isinstance(report, BaseException):
                raise refused(report)
            elif report["problem"]:
                problems.append(task.refusal(report["name"], report["address"], report["problem"]))
            else:
                self.reports[report["address"]] = report
        if problems:
            raise OsmoscaleError("\n".join(problems[:10]))


def refused(error: BaseException) -> OsmoscaleError:
    cause = " ".join(str(error).split())[:300].rstrip(".")
    return OsmoscaleError(f"The cluster does not run the tasks ({type(error).__name__}: {cause}). Check its settings.")


@contextmanager
def checked_workers(connection: Connection, objects: Objects, check: Check | None, tick: Tick) -> Iterator[Workers]:
    # Named after the store, so that what a killed driver left on a shared scheduler is replaced.
    channel, client = f"osmoscale-{digest(objects.url)}", connection.client
    with ExitStack() as stack:
        key = stack.enter_context(location.probe(objects))
        try:
            client.set_metadata(channel, {})
            gate = Gate(stack.enter_context(parcel_of(client, channel, (objects, key, check, code_marks()))))
        except Exception as error:
            raise refused(error) from error
        workers = Workers(connection, channel, gate, tick)
        stack.callback(workers.close)
        workers.wait()
        yield workers
