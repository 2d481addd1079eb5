"""Whether a failure is the item's fault or the worker's.

An item that fails is tried in another process. If it passes there, the first worker gets a strike. If it fails
in the same way, that convicts it only if the second worker has passed something since the first failure, and so
was healthy. A worker with nothing else to show that repeats a solve that has passed before: a control.
Processes that leak wear out together, so for a crash or a lack of memory one of the tries must be in a fresh one.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import count, islice
from typing import Literal, NamedTuple

from osmoscale.engine.execution.failures import Failure, Kind
from osmoscale.engine.execution.workers.health import Health
from osmoscale.engine.execution.workers.pool import WorkerPool
from osmoscale.engine.execution.workers.worker import Worker

ALIKE = {Kind.KILL: 3, Kind.LOSS: 5}  # failures that convict, where chance often has a part; else 2
WEAR = (Kind.MEMORY, Kind.CRASH, Kind.KILL)
ENOUGH = 3  # workers whose failures convict where none can show that it is healthy
MOST = 8  # failures of any kinds
STREAK = 3  # failures in a row, after which a worker gets no further item until it has shown its health
LONE_WAIT = 60.0  # seconds for which failed solves are gathered before a lone worker is restarted for them
AT_ONCE = 32  # cases for which a worker is looked for


class Attempt(NamedTuple):
    worker: Worker
    failure: Failure
    time: float
    was_healthy: bool
    was_fresh: bool


@dataclass(eq=False)
class Case:
    """Items that have failed as one, and are not yet judged. `opened` is their first failure's place among events."""

    part: range
    opened: int
    attempts: list[Attempt] = field(default_factory=list)

    @property
    def failure(self) -> Failure:
        return self.attempts[-1].failure

    @property
    def alike(self) -> list[Attempt]:
        """The attempts that ended as the last did."""
        return [attempt for attempt in self.attempts if attempt.failure.kind is self.failure.kind]

    @property
    def has_enough_failures(self) -> bool:
        return len({attempt.worker for attempt in self.alike}) >= ALIKE.get(self.failure.kind, 2)

    @property
    def may_be_wear(self) -> bool:
        """Without a nanny there is no fresh process to be had."""
        is_untried_fresh = not any(attempt.was_fresh for attempt in self.alike)
        return self.failure.kind in WEAR and is_untried_fresh and bool(self.attempts[-1].worker.report.nanny)


class Request(NamedTuple):
    """What a worker is to do for a case, as soon as it is free."""

    action: Literal["opinion", "control", "restart"]
    case: Case


class Prospects(NamedTuple):
    """By what workers can show their health: items that wait, first attempts under way, or a control."""

    has_backlog: bool
    has_running: bool
    has_control: bool


class SecondOpinions:
    """The cases of one map, by their first item. Only a map `of_solves` has controls, and items that may be skipped."""

    def __init__(self, pool: WorkerPool, health: Health, *, of_solves: bool) -> None:
        self.cases: dict[int, Case] = {}
        self.confirmed = 0  # results that are not finite on several workers
        self._pool, self._health, self._of_solves = pool, health, of_solves
        self._events = count()
        self._last_pass: dict[Worker, int] = {}
        self._streaks: Counter[str] = Counter()  # by slot

    def is_failing(self, worker: Worker) -> bool:
        return self._streaks[worker.slot] > 0

    def keeps_failing(self, worker: Worker) -> bool:
        return self._streaks[worker.slot] >= STREAK

    def may_be_skipped(self, failure: Failure) -> bool:
        return self._of_solves and failure.kind not in (Kind.ERROR, Kind.NOT_FINITE)

    def has_passed(self, worker: Worker) -> bool:
        return worker in self._last_pass

    def passed(self, worker: Worker, items: int) -> None:
        worker.items_passed += items
        self._last_pass[worker] = next(self._events)
        self._streaks[worker.slot] = 0
        self._health.passed(worker)

    def failed_control(self, worker: Worker, failure: Failure) -> None:
        self._streaks[worker.slot] += 1
        if failure.kind is not Kind.LOSS:
            what = f"failed at a solve that is known to pass ({failure.cause})"
            self._health.strike(worker, what, self._pool.link.clock())

    def acquit(self, item: int, name: str, by: Worker) -> None:
        """The item of that `name` has passed."""
        for attempt in self.cases.pop(item).attempts:
            if attempt.failure.kind is not Kind.LOSS:
                where = "in a fresh process" if by.slot == attempt.worker.slot else f"on {by.report.name}"
                what = f"failed at {name}, which then passed {where} ({attempt.failure.cause})"
                self._health.strike(attempt.worker, what, attempt.time)

    def failed(self, worker: Worker, part: range, failure: Failure, prospects: Prospects) -> Case | None:
        """Returns the case if this convicts it."""
        case = self.cases.setdefault(part.start, Case(part, next(self._events)))
        was_healthy = self._has_shown_health(worker, case)
        case.attempts.append(Attempt(worker, failure, self._pool.link.clock(), was_healthy, worker.is_fresh))
        self._streaks[worker.slot] += 1
        return self._convict(case) if self._is_guilty(case, prospects) else None

    def plan(
        self, waiting: Iterable[Case], workers: dict[Worker, bool], prospects: Prospects
    ) -> tuple[dict[Worker, Request], list[Case]]:
        """Requests for the `workers`, each given with whether it is busy; and the cases that nobody else can try."""
        requests: dict[Worker, Request] = {}
        convicted = []
        for case in islice(waiting, AT_ONCE):
            tried = {attempt.worker for attempt in case.attempts}
            needs_fresh = case.has_enough_failures and case.may_be_wear
            if untried := [w for w in workers if w not in tried and (w.is_fresh or not needs_fresh)]:
                free = [worker for worker in self._best(untried, case) if worker not in requests]
                free.sort(key=lambda worker: (workers[worker], not self._has_shown_health(worker, case)))
                if free and (action := "opinion" if needs_fresh else self._action(free[0], case, prospects)):
                    requests[free[0]] = Request(action, case)
                continue

            if self._pool.awaited_slots or any(request.action == "restart" for request in requests.values()):
                continue
            # Workers that lag or are silent have not had their say, and are waited for.
            all_have_tried = bool(self._pool.members) and tried.issuperset(self._pool.members)
            is_first_failed_solve = self.may_be_skipped(case.failure) and len(case.attempts) == 1
            restartable = [w for w in workers if w.report.nanny and case.failure.kind is not Kind.NOT_FINITE]
            if restartable and (all_have_tried or needs_fresh or is_first_failed_solve):
                if self._is_due_for_restart(case, prospects):
                    requests[min(restartable, key=self._health.is_suspect)] = Request("restart", case)
            elif all_have_tried and set(self._pool.members) <= workers.keys():
                convicted.append(self._convict(case))
        return requests, convicted

    def _is_guilty(self, case: Case, prospects: Prospects) -> bool:
        last = case.attempts[-1]
        if len(case.attempts) >= MOST:
            return True
        if not case.has_enough_failures or case.may_be_wear:
            return False
        # Without a nanny each further death costs a worker for good.
        if any(attempt.was_healthy for attempt in case.alike) or (last.worker.death and not last.worker.report.nanny):
            return True
        if self.may_be_skipped(last.failure) and any(prospects):
            return False

        slots = {attempt.worker.slot for attempt in case.attempts}
        sound = {worker.slot for worker in self._pool.members if not self.is_failing(worker)}
        sound |= {slot for slot in self._pool.awaited_slots if not self._streaks[slot]}
        return len({attempt.worker.slot for attempt in case.alike}) >= ENOUGH or not sound - slots

    def _best(self, workers: list[Worker], case: Case) -> list[Worker]:
        """Those whose opinion is worth most: another worker, with a clean record, on another host."""
        slots = {attempt.worker.slot for attempt in case.attempts}
        hosts = {attempt.worker.host for attempt in case.attempts}
        ranks = [(self._health.is_suspect(w), w.slot in slots, self.is_failing(w), w.host in hosts) for w in workers]
        best = min(ranks)
        return [worker for worker, rank in zip(workers, ranks) if rank == best]

    def _action(self, worker: Worker, case: Case, prospects: Prospects) -> Literal["opinion", "control"] | None:
        if not self.may_be_skipped(case.failure) or self._has_shown_health(worker, case) or not any(prospects):
            return "opinion"
        return "control" if prospects.has_control and not prospects.has_backlog else None

    def _is_due_for_restart(self, case: Case, prospects: Prospects) -> bool:
        if not self.may_be_skipped(case.failure) or not prospects.has_backlog:
            return True
        return prospects.has_control and self._pool.link.clock() - case.attempts[0].time > LONE_WAIT

    def _has_shown_health(self, worker: Worker, case: Case) -> bool:
        return not self.is_failing(worker) and self._last_pass.get(worker, -1) > case.opened

    def _convict(self, case: Case) -> Case:
        if case.failure.kind is Kind.NOT_FINITE:  # it is the right result
            self.confirmed += len(case.attempts) > 1
            for attempt in case.attempts:
                self._streaks[attempt.worker.slot] = 0
        return self.cases.pop(case.part.start)
