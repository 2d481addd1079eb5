"""Whether a failure is the item's fault or the worker's.

An item that fails is tried in another process. If it passes there, the first worker gets a strike. If it fails
in the same way, that convicts it only if the second worker has passed something since the first failure, and so
was healthy. A worker with nothing else to show that repeats a solve that has passed before: a control.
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
ENOUGH = 3  # alike failures that convict where no worker can show that it is healthy
MOST = 8  # failures of any kinds
STREAK = 3  # failures in a row, after which a worker gets no further item until it has shown its health
LONE_WAIT = 60.0  # seconds for which failed solves are gathered before a lone worker is restarted for them
AT_ONCE = 32  # cases for which a worker is looked for


class Attempt(NamedTuple):
    worker: Worker
    failure: Failure
    time: float


@dataclass(eq=False)
class Case:
    """Items that have failed as one, and are not yet judged. `opened` is their first failure's place among events."""

    part: range
    opened: int
    attempts: list[Attempt] = field(default_factory=list)

    @property
    def failure(self) -> Failure:
        return self.attempts[-1].failure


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

    def passed(self, worker: Worker) -> None:
        self._last_pass[worker] = next(self._events)
        self._streaks[worker.slot] = 0
        self._health.passed(worker)

    def failed_control(self, worker: Worker, failure: Failure) -> None:
        self._streaks[worker.slot] += 1
        if failure.kind is not Kind.LOSS:
            what = f"failed a solve that had passed before: {failure.cause}"
            self._health.strike(worker, what, self._pool.link.clock())

    def acquit(self, item: int, name: str, by: Worker) -> None:
        """The item of that `name` has passed."""
        for attempt in self.cases.pop(item).attempts:
            if attempt.failure.kind is not Kind.LOSS:
                what = f"failed at {name}, which then passed on {by.report.name}: {attempt.failure.cause}"
                self._health.strike(attempt.worker, what, attempt.time)

    def failed(self, worker: Worker, part: range, failure: Failure, prospects: Prospects) -> Case | None:
        """Returns the case if this convicts it."""
        case = self.cases.setdefault(part.start, Case(part, next(self._events)))
        was_healthy = self._has_shown_health(worker, case)
        case.attempts.append(Attempt(worker, failure, self._pool.link.clock()))
        self._streaks[worker.slot] += 1

        alike = sum(attempt.failure.kind is failure.kind for attempt in case.attempts)
        if len(case.attempts) >= MOST:
            return self._convict(case)
        if alike < ALIKE.get(failure.kind, 2):
            return None
        # Without a nanny each further death costs a worker for good.
        if was_healthy or (worker.death and not worker.report.nanny):
            return self._convict(case)
        if self.may_be_skipped(failure) and any(prospects):
            return None
        tried = {attempt.worker.slot for attempt in case.attempts}
        could_differ = any(w.slot not in tried and not self.is_failing(w) for w in self._pool.members)
        return None if could_differ and alike < ENOUGH else self._convict(case)

    def plan(
        self, waiting: Iterable[Case], workers: dict[Worker, bool], prospects: Prospects
    ) -> tuple[dict[Worker, Request], list[Case]]:
        """Requests for the `workers`, each given with whether it is busy; and the cases that nobody else can try."""
        requests: dict[Worker, Request] = {}
        convicted = []
        for case in islice(waiting, AT_ONCE):
            tried = {attempt.worker for attempt in case.attempts}
            if untried := [worker for worker in workers if worker not in tried]:
                free = [worker for worker in self._best(untried, case) if worker not in requests]
                free.sort(key=lambda worker: (workers[worker], not self._has_shown_health(worker, case)))
                if free and (action := self._action(free[0], case, prospects)):
                    requests[free[0]] = Request(action, case)
            elif case.failure.kind is Kind.NOT_FINITE:
                convicted.append(self._convict(case))
            elif self._pool.awaited_slots or any(request.action == "restart" for request in requests.values()):
                continue
            elif restartable := [worker for worker in workers if worker.report.nanny]:
                if self._is_due_for_restart(case, prospects):
                    requests[min(restartable, key=self._health.is_suspect)] = Request("restart", case)
            elif self._pool.members and tried.issuperset(self._pool.members):
                convicted.append(self._convict(case))
        return requests, convicted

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
            for attempt in case.attempts:
                self._streaks[attempt.worker.slot] = 0
        return self.cases.pop(case.part.start)
