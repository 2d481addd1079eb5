"""The loop of a map: it takes in results, follows up on what fails or lags, and returns the results in order."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from math import ceil
from typing import Any, NoReturn

from osmoscale.engine.execution.failures import Failure, Kind
from osmoscale.engine.execution.maps.assignments import Assignment, Assignments
from osmoscale.engine.execution.maps.backlog import TaskSizes
from osmoscale.engine.execution.maps.dispatch import Dispatcher
from osmoscale.engine.execution.maps.items import ItemStates, Solves
from osmoscale.engine.execution.maps.second_opinions import STREAK, Case, SecondOpinions
from osmoscale.engine.execution.maps.stragglers import Stragglers
from osmoscale.engine.execution.task import TaskResult
from osmoscale.engine.execution.workers.health import Health
from osmoscale.engine.execution.workers.pool import WorkerPool
from osmoscale.engine.execution.workers.worker import Worker
from osmoscale.errors import OsmoscaleError

LOOK = 0.1  # seconds between two looks while nothing arrives
PIECES = 32  # into which a task is cut when it is not known which of its items is in the way
DEAR_FAILURES = 8  # solves that end in a death or a time-out before any has passed, after which the map stops


class WorkerTraceback(Exception):
    """The cause of an error that came from a worker, for whoever debugs it."""


class Map:
    """`results` gives `function(context, item)` for each item or, with `in_parts`, for consecutive parts of them."""

    def __init__(
        self,
        pool: WorkerPool,
        health: Health,
        name: str,
        items: Sequence[Any],
        sizes: TaskSizes,
        advance: Callable[[int], None] = lambda count: None,
        *,
        in_parts: bool = False,
        solves: Solves | None = None,
    ) -> None:
        self._pool, self._health, self._name, self._advance = pool, health, name, advance
        self._items, self._sizes, self._in_parts, self._solves = items, sizes, in_parts, solves
        self._states = ItemStates(name, items, sizes, solves)
        self._backlog = self._states.backlog
        self._opinions = SecondOpinions(pool, health, of_solves=solves is not None)
        self._stragglers = Stragglers(pool, self._states.describe)
        self._most_workers = 0
        self._control_seconds = float("inf")

    def results(self, function: Callable[[Any, Any], Any], context: Any) -> Iterator[Any]:
        pool = self._pool
        with (
            pool.broadcast((function, context)) as job,
            closing(Assignments(pool, self._name, job, are_whole=self._in_parts)) as self._assignments,
        ):
            self._dispatcher = Dispatcher(
                pool, self._health, self._states, self._assignments, self._opinions, self._stragglers
            )
            while self._states.left:
                pool.link.news.clear()
                pool.watch()
                self._most_workers = max(self._most_workers, pool.count)
                for assignment, result in self._assignments.finished():
                    self._take_result(assignment, result)
                self._follow_up()
                for case in self._dispatcher.dispatch():
                    self._convict(case)
                if self._states.left:
                    yield from self._states.in_order()
                    pool.link.news.wait(LOOK)
                    time.sleep(self._dispatcher.gathering_time())
        pool.progress.slow([])
        yield from self._states.in_order()

    def _take_result(self, assignment: Assignment, result: TaskResult) -> None:
        worker, passed = assignment.worker, len(result.values)
        self._pool.peak_memory = max(self._pool.peak_memory, result.peak_memory)
        if passed:
            self._opinions.passed(worker, passed)
        if not assignment.part:
            if result.failure:
                self._opinions.failed_control(worker, result.failure)
            return

        if passed and not result.failure:
            self._sizes.note(len(assignment.part), result.seconds, result.processor_seconds)
            self._stragglers.note(len(assignment.part), result.seconds)
        if passed and self._solves and result.seconds / passed < self._control_seconds:
            self._dispatcher.control = self._items[assignment.part.start]
            self._control_seconds = result.seconds / passed
        left = self._states.left
        for index, value in enumerate(result.values):
            self._pass(assignment.of_call(index), value, worker)
        self._advance(left - self._states.left)
        if result.failure:
            self._fail(worker, assignment.of_call(passed), result.failure)
        self._release(assignment.part)

    def _pass(self, part: range, value: Any, worker: Worker) -> None:
        if self._states.are_settled(part):
            return
        self._states.settle(part, value)
        if part.start in self._opinions.cases:
            self._opinions.acquit(part.start, self._states.describe(part), worker)

    def _fail(self, worker: Worker, part: range, failure: Failure) -> None:
        if self._states.are_settled(part):
            return
        self._pool.progress.log(f"On worker {worker}, {self._states.describe(part)} failed: {failure.cause}.")
        if case := self._opinions.failed(worker, part, failure, self._dispatcher.prospects()):
            self._convict(case)
        if self._is_dear(failure) and self._dispatcher.control is None and self._backlog:
            dear = sum(self._is_dear(case.failure) for case in self._opinions.cases.values())
            if dear > max(DEAR_FAILURES, STREAK * self._most_workers):
                raise OsmoscaleError(
                    f"No solve has passed, and {dear} from all over the table have failed. The last was "
                    f"{self._states.describe(part)} on worker {worker}: {failure.cause}."
                )

    def _is_dear(self, failure: Failure) -> bool:
        return self._opinions.may_be_skipped(failure) and failure.kind is not Kind.SOLVE

    def _convict(self, case: Case) -> None:
        if case.failure.kind is Kind.NOT_FINITE:
            if all(self._health.is_suspect(attempt.worker) for attempt in case.attempts):
                name = self._states.describe(case.part)
                self._pool.progress.notice(f"Warning: {name} is not finite, and only suspect workers could confirm it.")
            self._states.settle(case.part, case.failure.value)
        elif self._solves and self._opinions.may_be_skipped(case.failure):
            self._states.settle(case.part, self._solves.give_up(self._items[case.part.start], case.failure))
        else:
            self._stop_for(case)
        self._advance(len(case.part))

    def _stop_for(self, case: Case) -> NoReturn:
        name, error = self._states.describe(case.part), case.failure.error
        tries = f"tried {len(case.attempts)} time(s), last on worker {case.attempts[-1].worker}"
        if error is None:
            raise OsmoscaleError(
                f"Workers keep dying at {name} ({tries}): {case.failure.cause}. Then run the same command again."
            )
        line = f"The run stops at {name}, which was {tries}."
        if self._solves and type(error) is OsmoscaleError:
            error = OsmoscaleError(f"{error} {line}")
        else:
            (self._pool.progress.say if self._solves else self._pool.progress.log)(line)
        raise error from WorkerTraceback(case.failure.traceback)

    def _release(self, part: range) -> None:
        """A task with these items has ended. Those that nothing else looks after wait again."""
        self._states.count(part, -1)
        if self._states.are_settled(part):
            return
        for run in reversed(self._open_runs(part, most_copies=0)):
            self._states.count(run, 1)
            (self._backlog.put_first if self._in_parts else self._backlog.put_back)(run)

    def _follow_up(self) -> None:
        queues = self._assignments.queues
        has_idle = not self._backlog and any(w.takes_tasks and w not in queues for w in self._pool.members)
        for worker, (running, *_) in list(queues.items()):
            if worker.is_dismissed:
                self._take_back_from_dismissed(worker)
            elif running.part and self._states.are_settled(running.part):
                self._take_back_overtaken(running)
            elif (has_idle or worker.is_silent) and self._stragglers.lags(running):
                for assignment in queues[worker]:
                    self._repeat(assignment)
        self._stragglers.report(queues.values())

    def _take_back_from_dismissed(self, worker: Worker) -> None:
        queue = self._assignments.withdraw(worker)
        if worker.death:
            vitals = worker.last_vitals
            fatal = next((each for each in queue if vitals and each.number == vitals.task), queue[0])
            if not fatal.part:
                self._opinions.failed_control(worker, worker.death)
            elif vitals and vitals.task == fatal.number:
                if vitals.item:
                    self._opinions.passed(worker, vitals.item)
                self._fail(worker, fatal.of_call(vitals.item or 0), worker.death)
            elif fatal.is_whole or len(fatal.part) == 1:
                self._fail(worker, fatal.part, worker.death)
            else:
                self._put_in_pieces(self._open_runs(fatal.part, most_copies=1))
        for assignment in queue:
            self._note_overlap(assignment.part)
            self._release(assignment.part)

    def _take_back_overtaken(self, running: Assignment) -> None:
        worker = running.worker
        is_at_fault = running.is_repeated and self._stragglers.lags(running)
        for assignment in self._assignments.withdraw(worker, was_overtaken=is_at_fault):
            self._note_overlap(assignment.part)
            self._release(assignment.part)
        if is_at_fault and not worker.is_silent:
            what = f"lagged at {self._states.describe(running.part)}, which others finished first"
            self._health.strike(worker, what, running.since, may_recover=False)

    def _repeat(self, assignment: Assignment) -> None:
        """At most two workers have an item, or three if one is silent: an item that hangs must not take them all."""
        if assignment.is_repeated:
            return
        if runs := self._open_runs(assignment.part, most_copies=1 + assignment.worker.is_silent, with_cases=True):
            assignment.is_repeated = True
            self._note_overlap(assignment.part)
            self._put_in_pieces(runs)

    def _put_in_pieces(self, runs: list[range]) -> None:
        """The last piece goes first, since a worker that lags has done the first ones, and may hang in the next."""
        for run in runs:
            self._states.count(run, 1)
            size = len(run) if self._in_parts else ceil(len(run) / PIECES)
            for start in range(0, len(run), size):
                self._backlog.put_first(run[start : start + size])

    def _open_runs(self, part: range, most_copies: int, *, with_cases: bool = False) -> list[range]:
        """Those of `part` that have no result, and no more copies than that. A case is left to its second opinion."""

        def is_wanted(item: int) -> bool:
            case = self._opinions.cases.get(part.start if self._in_parts else item)
            if case and not (with_cases and case.failure.kind is not Kind.TIMEOUT):
                return False
            return bool(self._states.copies[item] <= most_copies)

        return self._states.open_runs(part, is_wanted)

    def _note_overlap(self, part: range) -> None:
        if self._solves:
            self._solves.overlapping.update(part)
