"""The workers of a session: who is there and has passed the check, who has gone and why, and why none is at work."""

import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from typing import Any

from osmoscale.engine.execution import failures
from osmoscale.engine.execution.broadcast import Broadcast, broadcast
from osmoscale.engine.execution.clusters.connection import Connection
from osmoscale.engine.execution.failures import Failure
from osmoscale.engine.execution.link import SchedulerLink
from osmoscale.engine.execution.progress import Progress
from osmoscale.engine.execution.staleness import code_marks
from osmoscale.engine.execution.workers.admission import Admission
from osmoscale.engine.execution.workers.check import Check, WorkerCheck, WorkerReport, refusal
from osmoscale.engine.execution.workers.pulse import Pulse
from osmoscale.engine.execution.workers.worker import Worker
from osmoscale.engine.storage import location
from osmoscale.engine.storage.checks import digest
from osmoscale.engine.storage.objects import Objects
from osmoscale.errors import OsmoscaleError
from osmoscale.node import vitals

DEFAULT_MEMORY = 2**32  # assumed for workers without a limit, and the most that sizes are drawn from
CENSUS = 0.5  # seconds between two counts of the workers
LATECOMERS = 15.0  # seconds for which the start waits for the checks of further workers that are there
OVERDUE = 60.0  # seconds after which a worker that should come, or should answer the check, is not waited for
DYING = 2.0  # seconds for which the scheduler may still list a process that is dead


class WorkerPool:
    """Attributes:
    reports: Of all processes that ever passed the check, by their id.
    """

    def __init__(
        self, connection: Connection, link: SchedulerLink, channel: str, admission: Admission, progress: Progress
    ) -> None:
        self.link, self.progress, self.is_shared = link, progress, connection.shared
        self.reports: dict[str, WorkerReport] = {}
        self.peak_memory = 0
        self._connection, self._channel, self._admission = connection, channel, admission
        self._pulse = Pulse(link)
        self._present: set[str] = set()
        self._checked: dict[str, Worker] = {}  # by address
        self._post_mortems: dict[Worker, Future[Any]] = {}
        self._dying: dict[str, float] = {}  # by address, since when
        self._restarting: dict[str, float] = {}  # by slot, since when
        self._retired: dict[str, Worker] = {}  # by slot
        self._retired_hosts: set[tuple[str, str]] = set()
        self._overdue: set[str] = set()
        self._counted = -CENSUS

    @property
    def members(self) -> list[Worker]:
        """Those that have passed the check, and are neither gone nor retired."""
        return [worker for worker in self._checked.values() if not worker.is_dismissed]

    @property
    def count(self) -> int:
        """With those that are yet to answer the check, or are being restarted."""
        newcomers = self._present - self._checked.keys() - self._dying.keys()
        return len(self.members) + max(len(newcomers), len(self._restarting))

    @property
    def memory(self) -> int:
        """The smallest memory limit among the workers."""
        return min([DEFAULT_MEMORY, *(report.memory or DEFAULT_MEMORY for report in self.reports.values())])

    @property
    def awaited_slots(self) -> set[str]:
        """Those whose process has died or was ended, and which should soon have another."""
        return {*self._restarting, *(worker.slot for worker in self._post_mortems)} - self._retired.keys()

    def broadcast(self, content: Any) -> AbstractContextManager[Broadcast]:
        return broadcast(self.link, self._channel, content)

    def wait(self) -> None:
        """Until the expected workers have joined and passed the check, or the rest is overdue."""
        start = last_arrival = time.monotonic()
        arrivals = 0
        while True:
            self.link.news.clear()
            self.watch(at_once=True)
            if len(self.reports) > arrivals:
                arrivals, last_arrival = len(self.reports), time.monotonic()
            patience = OVERDUE
            if arrivals >= self._connection.expected:
                patience = 0 if self._present <= self._checked.keys() else LATECOMERS
            if self.members and time.monotonic() - last_arrival >= patience:
                return
            self.link.news.wait(min(CENSUS, 0.01 + (time.monotonic() - start) / 50))

    def watch(self, *, at_once: bool = False) -> None:
        """Take in what has arrived, and count the workers if that is due. Raises if one has failed its check."""
        self._admit(self._admission.reports())
        for worker, reply in list(self._post_mortems.items()):
            if reply.done():
                del self._post_mortems[worker]
                self._record_death(worker, reply.result())
        if at_once or self.link.clock() - self._counted > CENSUS:
            self._take_census()

    def drain(self, worker: Worker, *, was_overtaken: bool = False) -> None:
        """A task was taken from `worker`, which gets no other until it has let go of that."""
        if not worker.is_dismissed and worker not in self._post_mortems:
            worker.is_draining = True
            self._admission.ask([worker.report.address])
            if was_overtaken:
                self._pulse.expect_free(worker)

    def restart(self, worker: Worker) -> None:
        """Have its nanny start a fresh process."""
        assert worker.report.nanny
        if self._checked.get(worker.report.address) is worker:
            self.link.run_in(worker.report.nanny, vitals.kill, worker.report.process)
            self._remove(worker)
            self._dying[worker.report.address] = self._restarting[worker.slot] = self.link.clock()
            worker.is_dismissed = True

    def retire(self, worker: Worker) -> None:
        """Neither this process nor a later one of its slot gets a task of this session."""
        self._retired[worker.slot] = worker
        self._restarting.pop(worker.slot, None)
        self._dismiss_retired()

    def retire_host(self, host: tuple[str, str]) -> None:
        self._retired_hosts.add(host)
        self._dismiss_retired()

    def lose(self, worker: Worker) -> None:
        """It has died. It is dismissed once its node has told why."""
        if self._checked.get(worker.report.address) is not worker:
            return
        self._remove(worker)
        if worker.is_dismissed:
            return
        neighbours = (other.report.address for other in self.members if other.host == worker.host)
        if witness := worker.report.nanny or next(neighbours, None):
            worker.is_draining = True
            self._post_mortems[worker] = self.link.run_in(witness, vitals.post_mortem, worker.report.process)
        else:
            self._record_death(worker, None)

    def _take_census(self) -> None:
        self._present = set(self.link.ask("ncores"))
        now = self._counted = self.link.clock()
        for address in self._checked.keys() - self._present:
            self.lose(self._checked[address])
        for worker, failure in self._pulse.take(self.members):
            self._give_up_on(worker, failure)
        self._dying = {address: since for address, since in self._dying.items() if now - since < DYING}
        self._restarting = {slot: since for slot, since in self._restarting.items() if now - since < OVERDUE}

        self._admission.keep_only(self._present or {None})
        self._admission.ask(self._present - self._checked.keys() - self._dying.keys() if self._present else {None})
        self._name_the_overdue()

        names = [worker.report.name for worker in self._checked.values()]
        state = self._connection.tend(len(self.reports), names)
        self.progress.tick(self.count, self._hindrance() if self._present else state)

    def _admit(self, reports: list[WorkerReport]) -> None:
        refusals = []
        for report in reports:
            if known := self._checked.get(report.address):
                if known.report.id == report.id:
                    known.is_draining, known.heard = False, self.link.clock()
                    continue
                self.lose(known)
            worker = Worker(report, heard=self.link.clock())
            if report.problem and not any(report.nanny and report.nanny == old.nanny for old in self.reports.values()):
                refusals.append(refusal(report.name, report.address, report.problem))
                continue

            self._checked[report.address] = worker
            self._present.add(report.address)
            self._restarting.pop(worker.slot, None)
            if not report.problem:
                self.reports[report.id] = report
            elif worker.slot not in self._retired:  # it passed before its restart, so the setup is right
                self.progress.incident("retired", worker.report, f"it no longer passes the check: {report.problem}")
                self._retired[worker.slot] = worker
            if worker.slot in self._retired or worker.host in self._retired_hosts:
                self._dismiss_retired()
            if report.problem and not (self.members or self.awaited_slots):
                refusals.append(refusal(report.name, report.address, report.problem))
        if refusals:
            raise OsmoscaleError("\n".join(refusals[:10]))

    def _dismiss_retired(self) -> None:
        for worker in self.members:
            worker.is_dismissed = worker.slot in self._retired or worker.host in self._retired_hosts
        names = {worker.report.name for worker in self._checked.values() if worker.is_dismissed}
        self._connection.release(names, {name for name, _ in self._retired_hosts})

    def _remove(self, worker: Worker) -> None:
        del self._checked[worker.report.address]
        self._admission.keep_only(self._admission.asked.keys() - {worker.report.address})

    def _record_death(self, worker: Worker, found: vitals.Vitals | None) -> None:
        worker.death = failures.of_death(found, worker.report.memory, had_nanny=bool(worker.report.nanny))
        worker.last_vitals = found
        worker.is_dismissed = True
        if found and found.will_restart and all(other.slot != worker.slot for other in self._checked.values()):
            self._restarting[worker.slot] = self.link.clock()
        if not worker.is_silent:  # or it was counted when it fell silent
            self.progress.incident("lost", worker.report, worker.death.cause)

    def _give_up_on(self, worker: Worker, failure: Failure) -> None:
        """One that is frozen or stuck. Its process is ended only if that is certain."""
        self.progress.incident("lost", worker.report, failure.cause)
        if failure.kind is not failures.Kind.LOSS:
            worker.death = failure
            self.restart(worker)

    def _name_the_overdue(self) -> None:
        for address, since in self._admission.asked.items():
            is_new = address not in self._checked and address not in self._overdue
            if address and is_new and self.link.clock() - since > OVERDUE:
                self._overdue.add(address)
                self.progress.say(
                    f"The worker at {address} has not answered the check for {OVERDUE:.0f} s, and gets no task until "
                    "it does. It may be stuck in an earlier run's task."
                )

    def _hindrance(self) -> str | None:
        if any(worker.takes_tasks for worker in self.members):
            return None
        if self._pulse.all_are_paused:
            return "Dask has paused all of them for lack of memory; give them more"
        if self.members:
            return "all are silent, or still at tasks that were taken from them"
        if self._present <= self._checked.keys():
            return f"the {len(self._present)} that are there are retired"
        return f"{self.count} have joined, and are busy or still importing"


@contextmanager
def checked_workers(
    connection: Connection, objects: Objects, check: Check | None, progress: Progress
) -> Iterator[WorkerPool]:
    link = SchedulerLink(connection.client, lambda reason: progress.tick(None, reason))
    # Named after the store, so that what a killed driver left on a shared scheduler is replaced.
    channel = f"osmoscale-{digest(objects.url)}"
    with ExitStack() as stack:
        key = stack.enter_context(location.probe(objects))
        link.ask("set_metadata", keys=[channel], value={})
        demands = stack.enter_context(broadcast(link, channel, (objects, key, check, code_marks())))
        admission = stack.enter_context(closing(Admission(link, WorkerCheck(demands))))
        pool = WorkerPool(connection, link, channel, admission, progress)
        pool.wait()
        yield pool
