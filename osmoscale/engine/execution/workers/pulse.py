"""Telling a worker that is frozen or stuck from one that is only busy."""

from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any

from osmoscale.engine.execution.failures import Failure, Kind
from osmoscale.engine.execution.link import SchedulerLink
from osmoscale.engine.execution.workers.worker import Worker
from osmoscale.node.vitals import Vitals, examine

INTERVAL = 5.0  # seconds between two looks at the heartbeats
SILENCE = 70.0  # seconds without one, after which the worker's nanny is asked


class Pulse:
    """Keeps each worker's `is_silent`. Long calls into C hold up heartbeats too, so silence alone proves nothing."""

    def __init__(self, link: SchedulerLink) -> None:
        self._link = link
        self._looked = 0.0
        self._heartbeats: dict[str, float] = {}  # by address, on the scheduler's clock
        self._paused: set[str] = set()
        self._overtaken: dict[Worker, float] = {}
        self._examinations: dict[Worker, Future[Any]] = {}
        self.all_are_paused = False

    def expect_free(self, worker: Worker) -> None:
        """Another has finished its task, so it is stuck if it does not let go of that soon."""
        self._overtaken[worker] = self._link.clock()

    def take(self, workers: list[Worker]) -> Iterator[tuple[Worker, Failure]]:
        """Those that have just been found frozen or stuck. For a `LOSS`, the worker may yet come back."""
        if self._link.clock() - self._looked > INTERVAL:
            self._read_heartbeats(workers)
            self._overtaken = {w: since for w, since in self._overtaken.items() if w.is_draining and not w.is_dismissed}
            for worker in workers:
                if self._is_quiet(worker) or self._is_stuck(worker):
                    yield from self._examine(worker)

        for worker, reply in list(self._examinations.items()):
            if reply.done():
                del self._examinations[worker]
                if worker in workers:
                    yield from self._diagnose(worker, reply.result())

    def _read_heartbeats(self, workers: list[Worker]) -> None:
        identities = self._link.ask("identity", n_workers=-1)["workers"]
        heartbeats = {address: identity["last_seen"] for address, identity in identities.items()}
        self._paused = {address for address, identity in identities.items() if identity["status"] == "paused"}
        self.all_are_paused = bool(identities) and self._paused == identities.keys()
        self._looked = self._link.clock()

        for worker in workers:
            address = worker.report.address
            if heartbeats.get(address) != self._heartbeats.get(address):
                worker.heard = self._looked
            if not self._is_quiet(worker):
                worker.is_silent = address in self._paused
        self._heartbeats = heartbeats

    def _examine(self, worker: Worker) -> Iterator[tuple[Worker, Failure]]:
        if not worker.report.nanny:
            yield from self._diagnose(worker, None)
        elif worker not in self._examinations:
            self._examinations[worker] = self._link.run_in(worker.report.nanny, examine, worker.report.process)

    def _diagnose(self, worker: Worker, vitals: Vitals | None) -> Iterator[tuple[Worker, Failure]]:
        if vitals and vitals.state == "stopped":
            worker.last_vitals = vitals
            yield worker, Failure(Kind.FREEZE, "its process froze")
        elif vitals and vitals.task is not None and self._is_stuck(worker):
            yield worker, Failure(Kind.FREEZE, "it was stuck in a task that another worker had long finished")
        elif self._is_quiet(worker) and not worker.is_silent and not (vitals and vitals.state == "computing"):
            worker.is_silent = True
            cause = f"it has been silent for {SILENCE:.0f} s, so it is frozen or cut off; it may come back"
            yield worker, Failure(Kind.LOSS, cause)

    def _is_quiet(self, worker: Worker) -> bool:
        return self._link.clock() - worker.heard > SILENCE

    def _is_stuck(self, worker: Worker) -> bool:
        return worker.is_draining and self._link.clock() - self._overtaken.get(worker, float("inf")) > SILENCE
