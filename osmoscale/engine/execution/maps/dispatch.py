"""Which worker gets what next: new items, a second opinion, a control, or a restart."""

from collections import Counter
from typing import Any

from osmoscale.engine.execution.failures import FailureKind
from osmoscale.engine.execution.maps.assignments import Assignments
from osmoscale.engine.execution.maps.cases import Case
from osmoscale.engine.execution.maps.items import ItemStates
from osmoscale.engine.execution.maps.second_opinions import Prospects, Request, SecondOpinions
from osmoscale.engine.execution.maps.stragglers import Stragglers
from osmoscale.engine.execution.workers.health import Health
from osmoscale.engine.execution.workers.pool import WorkerPool
from osmoscale.engine.execution.workers.worker import Worker

GATHERING = 0.001  # seconds for which results may gather, for each worker that has its next task
LONGEST_GATHERING = 0.1  # seconds, in all
ENOUGH_CONFIRMED = 8  # results that are rightly not finite, after which a worker that has had finite ones is believed
SHORT_TASK = 30.0  # seconds, below which the next task is sent ahead, so that the worker does not wait for it
MAX_DEMAND = 256  # costly items that a shared scheduler is shown as waiting
DEMAND_AFTER = 3.0  # seconds into the map, after which it is shown them


class Dispatcher:
    """Hands out the work of one map.

    Attributes:
        control: An item that is known to pass, if the map is of solves and has one.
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
        self._pool = pool
        self._health = health
        self._states = states
        self._assignments = assignments
        self._opinions = opinions
        self._stragglers = stragglers
        self._backlog = states.backlog
        self._solves = states.solves
        self._start = pool.link.clock()
        self.control: Any = states.solves.passed_before if states.solves else None

    def dispatch(self) -> list[Case]:
        """Give each worker that has room its next task. Return the cases that no worker is left to try."""
        queues = self._assignments.queues
        workers = [worker for worker in self._pool.members if worker.takes_tasks and not self._is_held_up(worker)]
        requests, convicted = self._plan_for_cases(workers)
        any_is_sound = any(not self._opinions.is_failing(worker) for worker in workers)

        # Idle workers come first, and among them those with a clean record.
        for worker in sorted(workers, key=lambda worker: (worker in queues, self._health.is_suspect(worker))):
            is_idle = worker not in queues
            if worker in requests:
                if is_idle:
                    self._fulfil(worker, requests[worker])
            elif self._opinions.keeps_failing(worker) and (self.control is not None or any_is_sound):
                # It gets no further item until it has passed a control.
                if is_idle and self.control is not None and self._backlog:
                    self._assign_control(worker)
            else:
                if is_idle:
                    self._assign_next(worker, len(workers))
                if worker in queues and self._may_send_ahead(worker, len(workers)):
                    self._assign_next(worker, len(workers))

        self._assignments.send()
        self._show_demand()
        return convicted

    def prospects(self) -> Prospects:
        """Return by what the workers can still show their health."""
        running = (queue[0] for queue in self._assignments.queues.values())
        has_running = any(
            not assignment.is_control and assignment.part.start not in self._opinions.cases for assignment in running
        )
        return Prospects(has_backlog=bool(self._backlog), has_running=has_running, has_control=self.control is not None)

    def gathering_time(self) -> float:
        """Return the seconds for which results may gather, since tasks cost the driver less in batches.

        That is no time at all unless most workers have their next task already.
        """
        queues = self._assignments.queues.values()
        with_next_task = sum(len(queue) > 1 for queue in queues)
        if 2 * with_next_task <= len(queues):
            return 0.0
        return min(LONGEST_GATHERING, GATHERING * with_next_task)

    def _is_held_up(self, worker: Worker) -> bool:
        """Return whether a worker is at a task that lags."""
        queue = self._assignments.queues.get(worker)
        return bool(queue and self._stragglers.lags(queue[0]))

    def _plan_for_cases(self, workers: list[Worker]) -> tuple[dict[Worker, Request], list[Case]]:
        """Return what `workers` are to do for the cases that nobody is at, and the cases that none of them can try."""
        if not self._opinions.cases:
            return {}, []

        queues = self._assignments.queues
        lagging_copies: Counter[int] = Counter()  # by the item's index
        for queue in queues.values():
            for assignment in queue:
                if assignment.is_repeated:
                    lagging_copies.update(assignment.part)

        def is_waiting(case: Case) -> bool:
            # A task that lags may never end, and is not waited for, unless it is known to meet the time limit.
            ignored_copies = 0 if case.failure.kind is FailureKind.TIMEOUT else lagging_copies[case.part.start]
            return bool(self._states.copies[case.part.start] <= ignored_copies)

        cases = list(self._opinions.cases.values())  # a copy, since the plan may close some
        waiting = (case for case in cases if is_waiting(case))
        is_busy = {worker: worker in queues for worker in workers}
        return self._opinions.plan(waiting, is_busy, self.prospects())

    def _fulfil(self, worker: Worker, request: Request) -> None:
        """Have an idle worker do what is requested of it for a case."""
        part = request.case.part
        if request.action == "restart":
            description = self._states.describe(part)
            self._pool.progress.log(f"Restarting worker {worker}, to try {description} in a fresh process.")
            self._pool.restart(worker)
        elif request.action == "control":
            self._assign_control(worker)
        else:
            self._states.add_copy(part)
            self._assign(worker, part, is_lone=True)

    def _assign_next(self, worker: Worker, worker_count: int) -> None:
        """Give a worker the next task of the backlog that is not settled yet, if there is one."""
        while self._backlog:
            is_lone = self._backlog.has_cut_parts
            seeks_first_pass = self._solves and self.control is None and self._opinions.is_failing(worker)
            part = self._backlog.take_distant(worker_count) if seeks_first_pass else self._backlog.take(worker_count)
            if not self._states.are_settled(part):
                self._assign(worker, part, is_lone=is_lone)
                return
            self._states.remove_copy(part)

    def _assign(self, worker: Worker, part: range, *, is_lone: bool) -> None:
        """Give a worker these items as one task."""
        items = self._states.items[part.start : part.stop]
        requires_finite = is_lone or self._requires_finite(worker)
        self._assignments.add(worker, part, items, is_lone=is_lone, requires_finite=requires_finite)

    def _assign_control(self, worker: Worker) -> None:
        """Have a worker repeat the solve that is known to pass."""
        assert self._solves
        items = [self._solves.as_control(self.control)]
        self._assignments.add(worker, range(0), items, is_lone=True, requires_finite=False)

    def _requires_finite(self, worker: Worker) -> bool:
        """Return whether a worker's results need a second opinion if they are not finite.

        Where many such results are right, that would be slow. So after some, a worker with a good record is believed.
        """
        has_good_record = self._opinions.has_passed(worker) and not self._health.is_suspect(worker)
        is_believed = has_good_record and self._opinions.confirmed_not_finite >= ENOUGH_CONFIRMED
        return self._pool.count > 1 and not is_believed

    def _may_send_ahead(self, worker: Worker, worker_count: int) -> bool:
        """Return whether a busy worker may have its next task waiting, which it may while tasks are short and pass."""
        running, *ahead = self._assignments.queues[worker]
        if ahead or running.is_lone or self._backlog.has_cut_parts:
            return False
        if len(self._backlog) <= worker_count:  # the last items should go to whichever worker is free first
            return False

        item_seconds = self._stragglers.usual_seconds
        is_short = item_seconds is not None and item_seconds * len(running.part) < SHORT_TASK
        return is_short and not self._opinions.is_failing(worker)

    def _show_demand(self) -> None:
        """Let a shared cluster, which may be adaptive, see the costly items that wait."""
        if self._backlog.sizes.costly and self._pool.is_shared and self._pool.link.clock() - self._start > DEMAND_AFTER:
            self._assignments.show_demand(min(MAX_DEMAND, len(self._backlog)))
