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
from osmoscale.engine.execution.staleness import module_digests
from osmoscale.engine.execution.workers.admission import Admission
from osmoscale.engine.execution.workers.check import Check, Demands, WorkerCheck, WorkerReport, refusal
from osmoscale.engine.execution.workers.pulse import Pulse
from osmoscale.engine.execution.workers.worker import Host, Worker
from osmoscale.engine.storage import location
from osmoscale.engine.storage.integrity import digest
from osmoscale.engine.storage.objects import Objects
from osmoscale.errors import OsmoscaleError
from osmoscale.node import vitals

DEFAULT_MEMORY = 2**32  # bytes assumed for workers without a limit, and the most that sizes are drawn from
CENSUS = 0.5  # seconds between two counts of the workers
LATECOMERS = 15.0  # seconds for which the start waits for the checks of further workers that are there
OVERDUE = 60.0  # seconds after which a worker that should come, or should answer the check, is not waited for
DYING = 2.0  # seconds for which the scheduler may still list a process that is dead
LISTED_REFUSALS = 10  # in one error


class WorkerPool:
    """The workers of a session. It has no thread of its own, and is up to date only while `watch` is being called.

    Attributes:
        link, progress: The session's, for all that works with the pool.
        is_shared: Whether the cluster outlives the campaign.
        reports: The reports of all processes that have ever passed the check, by their id.
        peak_memory: The largest resident size that a task has reported, in bytes. The maps keep it.
    """

    def __init__(
        self, connection: Connection, link: SchedulerLink, channel: str, admission: Admission, progress: Progress
    ) -> None:
        self.link = link
        self.progress = progress
        self.is_shared = connection.shared
        self.reports: dict[str, WorkerReport] = {}
        self.peak_memory = 0
        self._connection = connection
        self._channel = channel
        self._admission = admission
        self._pulse = Pulse(link)
        self._last_census = -CENSUS

        # By address.
        self._present: set[str] = set()  # all that the scheduler lists
        self._checked: dict[str, Worker] = {}  # those that have answered the check, retired ones too
        self._dying: dict[str, float] = {}  # those that the driver has killed, and when
        self._named_as_overdue: set[str] = set()

        # By slot.
        self._restarting: dict[str, float] = {}  # those that await a fresh process, and since when
        self._retired_slots: set[str] = set()

        self._retired_hosts: set[Host] = set()
        self._post_mortems: dict[Worker, Future[Any]] = {}  # the `Vitals` of dead workers, while they are awaited

    @property
    def members(self) -> list[Worker]:
        """The workers that have passed the check, and are neither gone nor retired."""
        return [worker for worker in self._checked.values() if not worker.is_dismissed]

    @property
    def count(self) -> int:
        """The number of members, and of workers that are yet to answer the check or are being restarted."""
        return len(self.members) + max(len(self._newcomers), len(self._restarting))

    @property
    def memory(self) -> int:
        """The smallest memory limit among the workers so far, in bytes, and at most `DEFAULT_MEMORY`."""
        limits = [report.memory for report in self.reports.values() if report.memory]
        return min([DEFAULT_MEMORY, *limits])

    @property
    def awaited_slots(self) -> set[str]:
        """The slots whose process has died or was ended, and which should soon have another."""
        just_died = {worker.slot for worker in self._post_mortems}
        return (self._restarting.keys() | just_died) - self._retired_slots

    @property
    def _newcomers(self) -> set[str]:
        """The addresses of the workers that are there, and have yet to answer the check."""
        return self._present - self._checked.keys() - self._dying.keys()

    def broadcast(self, content: Any) -> AbstractContextManager[Broadcast]:
        """Return a context manager that offers `content` to the workers."""
        return broadcast(self.link, self._channel, content)

    def wait(self) -> None:
        """Wait until the expected workers have passed the check, or at least one has and the rest is overdue."""
        start = time.monotonic()
        last_arrival = start
        arrivals = 0
        while True:
            self.link.news.clear()
            self.watch(at_once=True)
            if len(self.reports) > arrivals:
                arrivals = len(self.reports)
                last_arrival = time.monotonic()
            if self.members and time.monotonic() - last_arrival >= self._seconds_to_wait_for_more():
                return

            pause = 0.01 + (time.monotonic() - start) / 50  # short at first, since workers are often there already
            self.link.news.wait(min(CENSUS, pause))

    def _seconds_to_wait_for_more(self) -> float:
        """Return for how long after the last arrival the start waits for another."""
        if len(self.reports) < self._connection.expected:
            return OVERDUE
        return 0 if self._present <= self._checked.keys() else LATECOMERS

    def watch(self, *, at_once: bool = False) -> None:
        """Take in what has arrived, and count the workers if that is due. Raise if one has failed its check."""
        self._admit(self._admission.collect_reports())
        for worker, reply in list(self._post_mortems.items()):
            if reply.done():
                del self._post_mortems[worker]
                self._record_death(worker, reply.result())
        if at_once or self.link.clock() - self._last_census > CENSUS:
            self._take_census()

    def drain(self, worker: Worker, *, was_overtaken: bool = False) -> None:
        """Keep tasks from a worker until it has let go of one that was taken from it, as a new check will show."""
        if not worker.is_dismissed and worker not in self._post_mortems:
            worker.is_draining = True
            self._admission.ask([worker.report.address])
            if was_overtaken:
                self._pulse.expect_free(worker)

    def restart(self, worker: Worker) -> None:
        """Have a worker's nanny kill it and start a fresh process, unless it is gone already."""
        assert worker.report.nanny
        if not self._is_current(worker):
            return
        self.link.run_in(worker.report.nanny, vitals.kill, worker.report.process)
        self._remove(worker)

        now = self.link.clock()
        self._dying[worker.report.address] = now
        self._restarting[worker.slot] = now
        worker.is_dismissed = True

    def retire(self, worker: Worker) -> None:
        """Give no further task of this session to a worker, or to a later process of its slot."""
        self._retired_slots.add(worker.slot)
        self._restarting.pop(worker.slot, None)
        self._dismiss_retired()

    def retire_host(self, host: Host) -> None:
        """Give no further task of this session to the workers on `host`, or to those that join there later."""
        self._retired_hosts.add(host)
        self._dismiss_retired()

    def lose(self, worker: Worker) -> None:
        """Note that a worker has died. It is dismissed once its nanny, or a neighbour on its host, has told why."""
        if not self._is_current(worker):
            return
        self._remove(worker)
        if worker.is_dismissed:
            return

        neighbours = (other.report.address for other in self.members if other.host == worker.host)
        witness = worker.report.nanny or next(neighbours, None)
        if witness:
            worker.is_draining = True
            self._post_mortems[worker] = self.link.run_in(witness, vitals.post_mortem, worker.report.process)
        else:
            self._record_death(worker, None)

    def _take_census(self) -> None:
        """Ask the scheduler who is there, act on who has gone or come, and tell the cluster and the status."""
        self._present = set(self.link.ask("ncores"))
        now = self.link.clock()
        self._last_census = now

        for address in self._checked.keys() - self._present:
            self.lose(self._checked[address])
        for worker, failure in self._pulse.find_unresponsive(self.members):
            self._give_up_on(worker, failure)
        self._dying = {address: since for address, since in self._dying.items() if now - since < DYING}
        self._restarting = {slot: since for slot, since in self._restarting.items() if now - since < OVERDUE}

        if self._present:
            self._admission.keep_only(self._present)
            self._admission.ask(self._newcomers)
        else:  # a check for no worker in particular makes a cluster that scales from zero start one
            self._admission.keep_only({None})
            self._admission.ask({None})
        self._name_the_overdue()

        names = [worker.report.name for worker in self._checked.values()]
        why_none_is_there = self._connection.tend(len(self.reports), names)
        self.progress.tick(self.count, self._why_none_works() if self._present else why_none_is_there)

    def _admit(self, reports: list[WorkerReport]) -> None:
        """Take in answers to the check. Raise if one shows a fault of the setup, or leaves no worker."""
        refusals = []
        for report in reports:
            earlier = self._checked.get(report.address)
            if earlier and earlier.report.id == report.id:  # it was draining, and is free again
                earlier.is_draining = False
                earlier.last_heard = self.link.clock()
                continue
            if earlier:  # another process has taken its address
                self.lose(earlier)

            worker = Worker(report, last_heard=self.link.clock())
            if report.problem and not self._slot_has_passed(report):
                refusals.append(refusal(report.name, report.address, report.problem))
                continue

            self._add(worker)
            if report.problem and not (self.members or self.awaited_slots):
                refusals.append(refusal(report.name, report.address, report.problem))

        if refusals:
            raise OsmoscaleError("\n".join(refusals[:LISTED_REFUSALS]))

    def _slot_has_passed(self, report: WorkerReport) -> bool:
        """Return whether an earlier process of the same nanny has passed the check, so that the setup is right."""
        return bool(report.nanny) and any(report.nanny == passed.nanny for passed in self.reports.values())

    def _add(self, worker: Worker) -> None:
        """Add a new process. It is dismissed at once if it has failed the check, or if its slot or host is retired."""
        report = worker.report
        self._checked[report.address] = worker
        self._present.add(report.address)
        self._restarting.pop(worker.slot, None)

        if not report.problem:
            self.reports[report.id] = report
        elif worker.slot not in self._retired_slots:
            self.progress.incident("retired", report, f"it no longer passes the check: {report.problem}")
            self._retired_slots.add(worker.slot)
        if self._is_retired(worker):
            self._dismiss_retired()

    def _remove(self, worker: Worker) -> None:
        """Forget a process that is gone, and any answer to the check that it owes."""
        del self._checked[worker.report.address]
        self._admission.keep_only(self._admission.asked_at.keys() - {worker.report.address})

    def _is_current(self, worker: Worker) -> bool:
        """Return whether a worker is still the process that is known at its address."""
        return self._checked.get(worker.report.address) is worker

    def _is_retired(self, worker: Worker) -> bool:
        return worker.slot in self._retired_slots or worker.host in self._retired_hosts

    def _dismiss_retired(self) -> None:
        """Dismiss the members whose slot or host is retired, and tell the cluster of all that are."""
        for worker in self.members:
            worker.is_dismissed = self._is_retired(worker)
        names = {worker.report.name for worker in self._checked.values() if worker.is_dismissed}
        self._connection.release(names, {host.name for host in self._retired_hosts})

    def _record_death(self, worker: Worker, last_vitals: vitals.Vitals | None) -> None:
        """Dismiss a dead worker with the cause that its `last_vitals` show, and expect its successor if one is due."""
        worker.death = failures.of_death(last_vitals, worker.report.memory, had_nanny=bool(worker.report.nanny))
        worker.last_vitals = last_vitals
        worker.is_dismissed = True

        has_successor = any(other.slot == worker.slot for other in self._checked.values())
        if last_vitals and last_vitals.will_restart and not has_successor:
            self._restarting[worker.slot] = self.link.clock()
        if not worker.is_silent:  # or it was counted when it fell silent
            self.progress.incident("lost", worker.report, worker.death.cause)

    def _give_up_on(self, worker: Worker, failure: Failure) -> None:
        """Count an unresponsive worker as lost. Its process is ended only if it is certainly frozen or stuck."""
        self.progress.incident("lost", worker.report, failure.cause)
        if failure.kind is not failures.FailureKind.LOSS:
            worker.death = failure
            self.restart(worker)

    def _name_the_overdue(self) -> None:
        """Tell the user, once for each, of the new workers that have long owed their answer to the check."""
        for address, asked_at in self._admission.asked_at.items():
            is_new = address not in self._checked and address not in self._named_as_overdue
            if address and is_new and self.link.clock() - asked_at > OVERDUE:
                self._named_as_overdue.add(address)
                self.progress.say(
                    f"The worker at {address} has not answered the check for {OVERDUE:.0f} s, and gets no task until "
                    "it does. It may be stuck in an earlier run's task."
                )

    def _why_none_works(self) -> str | None:
        """Return why none of the workers that are there takes tasks, or None if one does."""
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
    """Yield the pool of a cluster's workers, once the first have shown that they reach `objects` and pass `check`."""
    link = SchedulerLink(connection.client, on_silence=lambda reason: progress.tick(None, reason))
    # Named after the store, so that what a killed driver left on a shared scheduler is replaced.
    channel = f"osmoscale-{digest(objects.url)}"
    with ExitStack() as stack:
        probe_key = stack.enter_context(location.probe(objects))
        link.ask("set_metadata", keys=[channel], value={})
        demands = stack.enter_context(broadcast(link, channel, Demands(objects, probe_key, check, module_digests())))
        admission = stack.enter_context(closing(Admission(link, WorkerCheck(demands))))

        pool = WorkerPool(connection, link, channel, admission, progress)
        pool.wait()
        yield pool
