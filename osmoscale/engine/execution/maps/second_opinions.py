"""Whether a failure is the item's fault or the worker's.

An item that fails is tried in another process. If it passes there, the first worker gets a strike. If it fails
in the same way, that convicts it only if the second worker has passed something since the first failure, and so
was healthy. A worker that has nothing else to show this by repeats a solve that has passed before: a control.
Processes that leak wear out together, so for a crash or a lack of memory one of the tries must be in a fresh one.
"""

from collections import Counter
from collections.abc import Iterable
from itertools import count, islice
from typing import Literal, NamedTuple

from osmoscale.engine.execution.failures import Failure, FailureKind
from osmoscale.engine.execution.maps.cases import Attempt, Case
from osmoscale.engine.execution.workers.health import Health
from osmoscale.engine.execution.workers.pool import WorkerPool
from osmoscale.engine.execution.workers.worker import Worker

ENOUGH_SLOTS = 3  # whose failures convict an item where no worker can show that it is healthy
MAX_ATTEMPTS = 8  # failures of any kinds, which convict an item whatever else is known
STREAK = 3  # failures in a row, after which a worker gets no further item until it has shown its health
LONE_WAIT = 60.0  # seconds for which failed solves are gathered before a lone worker is restarted for them
CASES_AT_ONCE = 32  # for which a worker is looked for


class Request(NamedTuple):
    """What a worker is to do for a case as soon as it is free: try its items, run a control, or be restarted."""

    action: Literal["opinion", "control", "restart"]
    case: Case


class Prospects(NamedTuple):
    """By what workers can still show their health: items that wait, first attempts under way, or a control."""

    has_backlog: bool
    has_running: bool
    has_control: bool

    @property
    def can_show_health(self) -> bool:
        """Whether there is any of the three."""
        return self.has_backlog or self.has_running or self.has_control


class SecondOpinions:
    """Judges the failures of one map. Only a map `of_solves` has controls, and items that may be skipped.

    Attributes:
        cases: Those that are not yet judged, by the index of their first item.
        confirmed_not_finite: How many results have come out not finite on several workers.
    """

    def __init__(self, pool: WorkerPool, health: Health, *, of_solves: bool) -> None:
        self.cases: dict[int, Case] = {}
        self.confirmed_not_finite = 0
        self._pool = pool
        self._health = health
        self._of_solves = of_solves
        self._events = count()  # numbers the passes and failures, to tell which came first
        self._last_pass_event: dict[Worker, int] = {}
        self._streaks: Counter[str] = Counter()  # failures in a row, by slot

    def is_failing(self, worker: Worker) -> bool:
        """Return whether the last thing that the worker's slot did was to fail."""
        return self._streaks[worker.slot] > 0

    def keeps_failing(self, worker: Worker) -> bool:
        """Return whether the worker's slot has failed so often in a row that it must first show its health."""
        return self._streaks[worker.slot] >= STREAK

    def has_passed(self, worker: Worker) -> bool:
        """Return whether this process has passed anything in this map."""
        return worker in self._last_pass_event

    def may_be_skipped(self, failure: Failure) -> bool:
        """Return whether a parameter may be to blame for a failure, so that the map could go on without its item."""
        return self._of_solves and failure.kind not in (FailureKind.ERROR, FailureKind.NOT_FINITE)

    def note_pass(self, worker: Worker, call_count: int) -> None:
        """Note that so many calls of one task have passed on `worker`."""
        worker.calls_passed += call_count
        self._last_pass_event[worker] = next(self._events)
        self._streaks[worker.slot] = 0
        self._health.note_pass(worker)

    def note_failed_control(self, worker: Worker, failure: Failure) -> None:
        """Note that `worker` has failed a control. That is a strike, unless its whole job or node was lost."""
        self._streaks[worker.slot] += 1
        if failure.kind is not FailureKind.LOSS:
            fault = f"failed at a solve that is known to pass ({failure.cause})"
            self._health.strike(worker, fault, self._pool.link.clock())

    def note_failure(self, worker: Worker, part: range, failure: Failure, prospects: Prospects) -> Case | None:
        """Add a failure to the case of these items. If that convicts them, close the case and return it."""
        case = self.cases.setdefault(part.start, Case(part, next(self._events)))
        was_healthy = self._has_shown_health(worker, case)
        case.attempts.append(Attempt(worker, failure, self._pool.link.clock(), was_healthy, worker.is_fresh))
        self._streaks[worker.slot] += 1

        if not self._is_guilty(case, prospects):
            return None
        self._convict(case)
        return case

    def acquit(self, index: int, description: str, passed_on: Worker) -> None:
        """Close the case of the item at `index`, which has passed, with a strike for each worker that failed at it."""
        case = self.cases.pop(index)
        for attempt in case.attempts:
            if attempt.failure.kind is not FailureKind.LOSS:
                is_same_slot = passed_on.slot == attempt.worker.slot
                where = "in a fresh process" if is_same_slot else f"on {passed_on.report.name}"
                fault = f"failed at {description}, which then passed {where} ({attempt.failure.cause})"
                self._health.strike(attempt.worker, fault, attempt.time)

    def plan(
        self, waiting: Iterable[Case], is_busy: dict[Worker, bool], prospects: Prospects
    ) -> tuple[dict[Worker, Request], list[Case]]:
        """Decide who does what for the first few `waiting` cases.

        Args:
            waiting: The cases whose items no worker is expected to finish.
            is_busy: For each worker that can be asked, whether it has a task.
            prospects: By what workers can show their health.

        Returns:
            At most one request for each worker; and the cases that are convicted, since nobody else can try them.
        """
        requests: dict[Worker, Request] = {}
        convicted = []
        for case in islice(waiting, CASES_AT_ONCE):
            tried = {attempt.worker for attempt in case.attempts}
            needs_fresh = case.needs_fresh_process
            untried = [worker for worker in is_busy if worker not in tried and (worker.is_fresh or not needs_fresh)]
            if untried:
                self._ask_another_worker(case, untried, is_busy, prospects, requests)
                continue

            is_restart_planned = any(request.action == "restart" for request in requests.values())
            if self._pool.awaited_slots or is_restart_planned:  # a fresh process will come
                continue

            # Workers that lag or are silent have not had their say, and are waited for.
            all_have_tried = bool(self._pool.members) and tried.issuperset(self._pool.members)
            is_first_failed_solve = self.may_be_skipped(case.failure) and len(case.attempts) == 1
            wants_restart = all_have_tried or needs_fresh or is_first_failed_solve
            restartable = [worker for worker in is_busy if worker.report.nanny]
            if restartable and wants_restart and case.failure.kind is not FailureKind.NOT_FINITE:
                if self._is_due_for_restart(case, prospects):
                    least_suspect = min(restartable, key=self._health.is_suspect)
                    requests[least_suspect] = Request("restart", case)
            elif all_have_tried and set(self._pool.members) <= is_busy.keys():
                self._convict(case)
                convicted.append(case)
        return requests, convicted

    def _ask_another_worker(
        self,
        case: Case,
        untried: list[Worker],
        is_busy: dict[Worker, bool],
        prospects: Prospects,
        requests: dict[Worker, Request],
    ) -> None:
        """Add to `requests` what the best of the `untried` workers is to do for a case, if it can do anything yet."""
        candidates = [worker for worker in self._most_credible(untried, case) if worker not in requests]
        if not candidates:
            return

        # An idle one comes first, and then one that has shown its health.
        chosen = min(candidates, key=lambda worker: (is_busy[worker], not self._has_shown_health(worker, case)))
        if case.needs_fresh_process or not self._must_show_health_first(chosen, case, prospects):
            requests[chosen] = Request("opinion", case)
        elif prospects.has_control and not prospects.has_backlog:  # items of the backlog would show it at no cost
            requests[chosen] = Request("control", case)

    def _most_credible(self, workers: list[Worker], case: Case) -> list[Worker]:
        """Return those whose opinion on a case is worth most: with a clean record, in another slot, on another host."""
        tried_slots = {attempt.worker.slot for attempt in case.attempts}
        tried_hosts = {attempt.worker.host for attempt in case.attempts}

        # The gravest objection comes first, since tuples are compared in order.
        objections = {
            worker: (
                self._health.is_suspect(worker),
                worker.slot in tried_slots,
                self.is_failing(worker),
                worker.host in tried_hosts,
            )
            for worker in workers
        }
        mildest = min(objections.values())
        return [worker for worker in workers if objections[worker] == mildest]

    def _must_show_health_first(self, worker: Worker, case: Case, prospects: Prospects) -> bool:
        """Return whether a worker's failure at a solve would prove nothing yet, but could after it has passed one."""
        if not self.may_be_skipped(case.failure) or self._has_shown_health(worker, case):
            return False
        return prospects.can_show_health

    def _has_shown_health(self, worker: Worker, case: Case) -> bool:
        """Return whether a worker has passed something since the case's first failure, and failed at nothing since."""
        return not self.is_failing(worker) and self._last_pass_event.get(worker, -1) > case.first_failure_event

    def _is_due_for_restart(self, case: Case, prospects: Prospects) -> bool:
        """Return whether to restart a worker for a case at once. A failed solve may wait, to share a restart."""
        if not self.may_be_skipped(case.failure) or not prospects.has_backlog:
            return True
        return prospects.has_control and self._pool.link.clock() - case.attempts[0].time > LONE_WAIT

    def _is_guilty(self, case: Case, prospects: Prospects) -> bool:
        """Return whether the attempts so far show that the items are at fault, and not the workers."""
        if len(case.attempts) >= MAX_ATTEMPTS:
            return True
        if not case.has_enough_failures or case.may_be_wear:
            return False
        if any(attempt.was_healthy for attempt in case.alike_attempts):
            return True

        last_worker = case.attempts[-1].worker
        if last_worker.death and not last_worker.report.nanny:  # each further death would cost a worker for good
            return True
        if self.may_be_skipped(case.failure) and prospects.can_show_health:  # a better opinion can still be had
            return False

        tried_slots = {attempt.worker.slot for attempt in case.attempts}
        alike_slots = {attempt.worker.slot for attempt in case.alike_attempts}
        return len(alike_slots) >= ENOUGH_SLOTS or self._sound_slots() <= tried_slots

    def _sound_slots(self) -> set[str]:
        """Return the slots that are not failing, among those that have a process or will soon have one."""
        slots = {worker.slot for worker in self._pool.members} | self._pool.awaited_slots
        return {slot for slot in slots if not self._streaks[slot]}

    def _convict(self, case: Case) -> None:
        """Close a case whose items are at fault. A result that is not finite is then right, and clears its workers."""
        if case.failure.kind is FailureKind.NOT_FINITE:
            if len(case.attempts) > 1:
                self.confirmed_not_finite += 1
            for attempt in case.attempts:
                self._streaks[attempt.worker.slot] = 0
        del self.cases[case.part.start]
