"""Which worker gets what next: new items, a second opinion, a control, or a restart."""

from collections import Counter
from typing import Any

from osmoscale.engine.execution.failures import Kind
from osmoscale.engine.execution.maps.assignments import Assignments
from osmoscale.engine.execution.maps.items import ItemStates
from osmoscale.engine.execution.maps.second_opinions import Case, Prospects, Request, SecondOpinions
from osmoscale.engine.execution.maps.stragglers import Stragglers
from osmoscale.engine.execution.workers.health import Health
from osmoscale.engine.execution.workers.pool import WorkerPool
from osmoscale.engine.execution.workers.worker import Worker

GATHERING, LONGEST_GATHERING = 0.001, 0.1  # seconds for each worker, and in all
CONFIRMED = 8  # results that are rightly not finite, after which a worker that has also had finite ones is believed
SHORT_TASK = 30.0  # seconds, below which the next task is sent ahead, so that the worker does not wait for it
DEMAND, DEMAND_AFTER = 256, 3.0  # costly items that a shared scheduler is shown, and after how many seconds


class Dispatcher:
    """Of one map.

    Attributes:
        control: A solve that has passed, if there is one.
    """

    def __init__(
        self,
        pool: WorkerPool,
        health: Health,
        states: ItemStates,
        assignments: Assignments,
        opinions: SecondOpinions,
        stragglers: Stragglers,
    ) -> None:
        self._pool, self._health, self._states = pool, health, states
        self._assignments, self._opinions, self._stragglers = assignments, opinions, stragglers
        self._backlog, self._solves = states.backlog, states.solves
        self._start = pool.link.clock()
        self.control: Any = states.solves.passed_before if states.solves else None

    def dispatch(self) -> list[Case]:
        """Give each worker that has room its next task. Returns the cases that no worker is left to try."""
        queues = self._assignments.queues
        workers = [w for w in self._pool.members if w.takes_tasks and not self._is_held_up(w)]
        requests, convicted = self._requests(workers)
        any_is_sound = not all(map(self._opinions.is_failing, workers))
        for worker in sorted(workers, key=lambda worker: (worker in queues, self._health.is_suspect(worker))):
            if worker in requests:
                if worker not in queues:
                    self._fulfil(worker, requests[worker])
            elif self._opinions.keeps_failing(worker) and (self.control is not None or any_is_sound):
                if self.control is not None and self._backlog and worker not in queues:
                    self._assign_control(worker)
            else:
                if worker not in queues:
                    self._assign_next(worker, len(workers))
                if worker in queues and self._may_send_ahead(worker, len(workers)):
                    self._assign_next(worker, len(workers))
        self._assignments.send()

        if self._backlog.sizes.costly and self._pool.is_shared and self._pool.link.clock() - self._start > DEMAND_AFTER:
            self._assignments.show_demand(min(DEMAND, len(self._backlog)))
        return convicted

    def _requests(self, workers: list[Worker]) -> tuple[dict[Worker, Request], list[Case]]:
        if not self._opinions.cases:
            return {}, []
        queues = self._assignments.queues.values()
        given_up = Counter(item for queue in queues for each in queue if each.is_repeated for item in each.part)

        def is_waiting(case: Case) -> bool:
            """A task that lags may never end, unless it is known to meet the time limit."""
            lagging = 0 if case.failure.kind is Kind.TIMEOUT else given_up[case.part.start]
            return bool(self._states.copies[case.part.start] <= lagging)

        waiting = filter(is_waiting, list(self._opinions.cases.values()))
        are_busy = {worker: worker in self._assignments.queues for worker in workers}
        return self._opinions.plan(waiting, are_busy, self.prospects())

    def _fulfil(self, worker: Worker, request: Request) -> None:
        part = request.case.part
        if request.action == "restart":
            self._pool.progress.log(
                f"Restarting worker {worker}, to try {self._states.describe(part)} in a fresh process."
            )
            self._pool.restart(worker)
        elif request.action == "control":
            self._assign_control(worker)
        else:
            self._states.count(part, 1)
            self._assign(worker, part, is_lone=True)

    def _assign_next(self, worker: Worker, workers: int) -> None:
        while self._backlog:
            is_lone = self._backlog.has_cut_parts
            seeks_a_pass = self._solves and self.control is None and self._opinions.is_failing(worker)
            part = (self._backlog.take_distant if seeks_a_pass else self._backlog.take)(workers)
            if not self._states.are_settled(part):
                self._assign(worker, part, is_lone=is_lone)
                return
            self._states.count(part, -1)

    def _assign(self, worker: Worker, part: range, *, is_lone: bool) -> None:
        items = self._states.items[part.start : part.stop]
        self._assignments.add(worker, part, items, is_lone=is_lone, doubts=is_lone or self._doubts(worker))

    def _doubts(self, worker: Worker) -> bool:
        """Whether its results that are not finite need a second opinion. Where many are right, that would be slow."""
        is_proven = self._opinions.has_passed(worker) and not self._health.is_suspect(worker)
        return self._pool.count > 1 and not (is_proven and self._opinions.confirmed >= CONFIRMED)

    def _assign_control(self, worker: Worker) -> None:
        assert self._solves
        items = [self._solves.as_control(self.control)]
        self._assignments.add(worker, range(0), items, is_lone=True, doubts=False)

    def _may_send_ahead(self, worker: Worker, workers: int) -> bool:
        """Not the last items, which should go to whichever worker is free first."""
        running, *ahead = self._assignments.queues[worker]
        if ahead or running.is_lone or self._backlog.has_cut_parts or len(self._backlog) <= workers:
            return False
        usual = self._stragglers.usual
        is_short = usual is not None and usual * len(running.part) < SHORT_TASK
        return is_short and not self._opinions.is_failing(worker)

    def gathering_time(self) -> float:
        """Tasks cost the driver less in batches. So results may gather while most workers have their next task."""
        queues = self._assignments.queues.values()
        provided = sum(len(queue) > 1 for queue in queues)
        return min(LONGEST_GATHERING, GATHERING * provided) if 2 * provided > len(queues) else 0.0

    def _is_held_up(self, worker: Worker) -> bool:
        queue = self._assignments.queues.get(worker)
        return bool(queue and self._stragglers.lags(queue[0]))

    def prospects(self) -> Prospects:
        running = (queue[0] for queue in self._assignments.queues.values())
        has_running = any(each.part and each.part.start not in self._opinions.cases for each in running)
        return Prospects(bool(self._backlog), has_running, self.control is not None)
