"""Telling a worker that is frozen or stuck from one that is only busy."""

from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any

from osmoscale.engine.execution.failures import Failure, FailureKind
from osmoscale.engine.execution.link import SchedulerLink
from osmoscale.engine.execution.workers.worker import Worker
from osmoscale.node.vitals import Vitals, examine

INTERVAL = 5.0  # seconds between two looks at the heartbeats
SILENCE = 70.0  # seconds without one, or in a task that was overtaken, after which the worker's nanny is asked


class Pulse:
    """Watches the workers' heartbeats, and keeps each worker's `is_silent`.

    Long calls into C hold up heartbeats too, so their absence alone proves nothing. The worker's nanny is asked.

    Attributes:
        all_are_paused: Whether Dask had paused every worker at the last look, as it does for lack of memory.
    """

    def __init__(self, link: SchedulerLink) -> None:
        self.all_are_paused = False
        self._link = link
        self._last_look = 0.0
        self._heartbeats: dict[str, float] = {}  # the time of the latest on the scheduler's clock, by address
        self._overtaken_at: dict[Worker, float] = {}
        self._examinations: dict[Worker, Future[Any]] = {}  # the `Vitals` that nannies have been asked for

    def expect_free(self, worker: Worker) -> None:
        """Note that another has finished the task of `worker`, which is stuck if it does not let go of that soon."""
        self._overtaken_at[worker] = self._link.clock()

    def find_unresponsive(self, workers: list[Worker]) -> Iterator[tuple[Worker, Failure]]:
        """Yield those that have just been found frozen, stuck or silent. After a `LOSS`, one may yet come back."""
        if self._link.clock() - self._last_look > INTERVAL:
            self._read_heartbeats(workers)
            self._overtaken_at = {
                worker: since
                for worker, since in self._overtaken_at.items()
                if worker.is_draining and not worker.is_dismissed
            }
            for worker in workers:
                if self._lacks_heartbeat(worker) or self._is_stuck(worker):
                    yield from self._examine(worker)

        for worker, reply in list(self._examinations.items()):
            if reply.done():
                del self._examinations[worker]
                if worker in workers:
                    yield from self._diagnose(worker, reply.result())

    def _read_heartbeats(self, workers: list[Worker]) -> None:
        """Ask the scheduler which workers it has heard from since the last look, and which are paused."""
        identities = self._link.ask("identity", n_workers=-1)["workers"]
        heartbeats = {address: identity["last_seen"] for address, identity in identities.items()}
        paused = {address for address, identity in identities.items() if identity["status"] == "paused"}
        self.all_are_paused = bool(identities) and paused == identities.keys()
        self._last_look = self._link.clock()

        for worker in workers:
            address = worker.report.address
            if heartbeats.get(address) != self._heartbeats.get(address):
                worker.last_heard = self._last_look
            if not self._lacks_heartbeat(worker):
                worker.is_silent = address in paused
        self._heartbeats = heartbeats

    def _examine(self, worker: Worker) -> Iterator[tuple[Worker, Failure]]:
        """Ask a worker's nanny for its vitals. If it has no nanny, yield its diagnosis at once."""
        if not worker.report.nanny:
            yield from self._diagnose(worker, None)
        elif worker not in self._examinations:
            self._examinations[worker] = self._link.run_in(worker.report.nanny, examine, worker.report.process)

    def _diagnose(self, worker: Worker, vitals: Vitals | None) -> Iterator[tuple[Worker, Failure]]:
        """Yield the worker with its failure, or nothing if it is only busy or is known to be silent already."""
        is_computing = vitals is not None and vitals.state == "computing"
        if vitals and vitals.state == "stopped":
            worker.last_vitals = vitals
            yield worker, Failure(FailureKind.FREEZE, "its process froze")
        elif vitals and vitals.task is not None and self._is_stuck(worker):
            yield worker, Failure(FailureKind.FREEZE, "it was stuck in a task that another worker had long finished")
        elif self._lacks_heartbeat(worker) and not worker.is_silent and not is_computing:
            worker.is_silent = True
            cause = f"it has been silent for {SILENCE:.0f} s, so it is frozen or cut off; it may come back"
            yield worker, Failure(FailureKind.LOSS, cause)

    def _lacks_heartbeat(self, worker: Worker) -> bool:
        """Return whether a worker has long given no sign of life."""
        return self._link.clock() - worker.last_heard > SILENCE

    def _is_stuck(self, worker: Worker) -> bool:
        """Return whether a worker still has not let go of a task in which it was overtaken long ago."""
        overtaken_at = self._overtaken_at.get(worker, float("inf"))
        return worker.is_draining and self._link.clock() - overtaken_at > SILENCE
