"""The loop of a map: it takes in results, follows up on what fails or lags, and returns the results in order."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from math import ceil
from typing import Any, NoReturn

from osmoscale.engine.execution.failures import Failure, FailureKind
from osmoscale.engine.execution.maps.assignments import Assignment, Assignments
from osmoscale.engine.execution.maps.backlog import TaskSizes
from osmoscale.engine.execution.maps.cases import Case
from osmoscale.engine.execution.maps.dispatch import Dispatcher
from osmoscale.engine.execution.maps.items import ItemStates, Solves
from osmoscale.engine.execution.maps.second_opinions import STREAK, SecondOpinions
from osmoscale.engine.execution.maps.stragglers import Stragglers
from osmoscale.engine.execution.task import TaskResult
from osmoscale.engine.execution.workers.health import Health
from osmoscale.engine.execution.workers.pool import WorkerPool
from osmoscale.engine.execution.workers.worker import Worker
from osmoscale.errors import OsmoscaleError

IDLE_SECONDS = 0.1  # between two turns of the loop while nothing arrives
PIECES = 32  # into which a task is cut when it is not known which of its items is in the way
SEVERE_FAILURES = 8  # solves that may end in a death or a time-out before any has passed; more on a large cluster


class WorkerTraceback(Exception):
    """The cause of an error that came from a worker, for whoever debugs it."""


class Map:
    """One run of a function over `items` on the pool's workers. It lives on the driver's thread alone.

    Args:
        name: What messages and the dashboard call the map.
        advance: Is called with the number of items that have just been settled.
        in_parts: The function is called on consecutive slices of the items, and not on each.
        solves: Given if the items are solves, which may be skipped when they are at fault.
    """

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
        self._pool = pool
        self._health = health
        self._name = name
        self._items = items
        self._sizes = sizes
        self._advance = advance
        self._in_parts = in_parts
        self._solves = solves

        self._states = ItemStates(name, items, sizes, solves)
        self._backlog = self._states.backlog
        self._opinions = SecondOpinions(pool, health, of_solves=solves is not None)
        self._stragglers = Stragglers(pool, self._states.describe)
        self._peak_worker_count = 0
        self._control_seconds = float("inf")

        # These exist once `results` has broadcast the function.
        self._assignments: Assignments
        self._dispatcher: Dispatcher

    def results(self, function: Callable[[Any, Any], Any], context: Any) -> Iterator[Any]:
        """Yield `function(context, item)` for each item, or for each slice, in order."""
        pool = self._pool
        with (
            pool.broadcast((function, context)) as function_and_context,
            closing(Assignments(pool, self._name, function_and_context, in_parts=self._in_parts)) as assignments,
        ):
            self._assignments = assignments
            self._dispatcher = Dispatcher(
                pool, self._health, self._states, assignments, self._opinions, self._stragglers
            )
            while self._states.unsettled_count:
                pool.link.news.clear()  # before looking, so that whatever arrives meanwhile ends the wait below
                pool.watch()
                self._peak_worker_count = max(self._peak_worker_count, pool.count)

                for assignment, result in assignments.finished():
                    self._take_result(assignment, result)
                self._follow_up()
                for case in self._dispatcher.dispatch():
                    self._settle_convicted(case)

                if self._states.unsettled_count:
                    yield from self._states.deliver()
                    pool.link.news.wait(IDLE_SECONDS)
                    time.sleep(self._dispatcher.gathering_time())

        # The last results come after the cleaning up, since a caller that has them may never resume this.
        pool.progress.list_slow_items([])
        yield from self._states.deliver()

    def _take_result(self, assignment: Assignment, result: TaskResult) -> None:
        """Settle the items of a finished task that have passed, note any failure, and let the rest wait again."""
        worker = assignment.worker
        passed_count = len(result.values)
        self._pool.peak_memory = max(self._pool.peak_memory, result.peak_memory)
        if passed_count:
            self._opinions.note_pass(worker, passed_count)
        if assignment.is_control:
            if result.failure:
                self._opinions.note_failed_control(worker, result.failure)
            return

        if passed_count:
            self._note_times(assignment, result)

        unsettled_before = self._states.unsettled_count
        for index, value in enumerate(result.values):
            self._take_value(worker, assignment.part_of_call(index), value)
        self._advance(unsettled_before - self._states.unsettled_count)

        if result.failure:
            self._take_failure(worker, assignment.part_of_call(passed_count), result.failure)
        self._release(assignment.part)

    def _note_times(self, assignment: Assignment, result: TaskResult) -> None:
        """Learn from a task in which something passed how long items take, and which solve is the quickest control."""
        if not result.failure:
            self._sizes.note(len(assignment.part), result.seconds, result.processor_seconds)
            self._stragglers.note(len(assignment.part), result.seconds)

        seconds_per_call = result.seconds / len(result.values)
        if self._solves and seconds_per_call < self._control_seconds:
            self._dispatcher.control = self._items[assignment.part.start]
            self._control_seconds = seconds_per_call

    def _take_value(self, worker: Worker, part: range, value: Any) -> None:
        """Settle the items of a call that has passed, unless another worker was quicker, and close their case."""
        if self._states.are_settled(part):
            return
        self._states.settle(part, value)
        if part.start in self._opinions.cases:
            self._opinions.acquit(part.start, self._states.describe(part), worker)

    def _take_failure(self, worker: Worker, part: range, failure: Failure) -> None:
        """Add a failed call to the case of its items, unless they are settled already."""
        if self._states.are_settled(part):
            return
        self._pool.progress.log(f"On worker {worker}, {self._states.describe(part)} failed: {failure.cause}.")
        convicted = self._opinions.note_failure(worker, part, failure, self._dispatcher.prospects())
        if convicted:
            self._settle_convicted(convicted)

        # A fault that all solves share should not cost a worker or a time limit for every row of the table.
        if self._is_severe(failure) and self._dispatcher.control is None and self._backlog:
            severe_count = sum(self._is_severe(case.failure) for case in self._opinions.cases.values())
            if severe_count > max(SEVERE_FAILURES, STREAK * self._peak_worker_count):
                raise OsmoscaleError(
                    f"No solve has passed, and {severe_count} from all over the table have failed. The last was "
                    f"{self._states.describe(part)} on worker {worker}: {failure.cause}."
                )

    def _is_severe(self, failure: Failure) -> bool:
        """Return whether a solve has run out of time or memory, or has cost its worker."""
        return self._opinions.may_be_skipped(failure) and failure.kind is not FailureKind.SOLVE

    def _settle_convicted(self, case: Case) -> None:
        """Settle items that are at fault: keep a result that is not finite, or give up a solve. Otherwise stop."""
        if case.failure.kind is FailureKind.NOT_FINITE:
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
        """Raise the error of items that are at fault and cannot be skipped."""
        name = self._states.describe(case.part)
        tries = f"tried {len(case.attempts)} time(s), last on worker {case.attempts[-1].worker}"
        error = case.failure.error
        if error is None:
            raise OsmoscaleError(
                f"Workers keep dying at {name} ({tries}): {case.failure.cause}. Then run the same command again."
            )

        line = f"The run stops at {name}, which was {tries}."
        if not self._solves:
            self._pool.progress.log(line)
        elif type(error) is OsmoscaleError:
            error = OsmoscaleError(f"{error} {line}")
        else:  # callers may catch it by its type, so it stays as it is
            self._pool.progress.say(line)
        raise error from WorkerTraceback(case.failure.traceback)

    def _follow_up(self) -> None:
        """Take back the tasks of workers that are dismissed or overtaken, and have others repeat those that lag."""
        queues = self._assignments.queues
        has_spare_worker = not self._backlog and any(
            worker.takes_tasks and worker not in queues for worker in self._pool.members
        )
        for worker, queue in list(queues.items()):
            running = queue[0]
            if worker.is_dismissed:
                self._take_back_from_dismissed(worker)
            elif not running.is_control and self._states.are_settled(running.part):
                self._take_back_overtaken(running)
            elif (has_spare_worker or worker.is_silent) and self._stragglers.lags(running):
                for assignment in queue:
                    self._repeat(assignment)
        self._stragglers.report(queues.values())

    def _take_back_from_dismissed(self, worker: Worker) -> None:
        """Take back the tasks of a worker that is gone or retired."""
        queue = self._assignments.withdraw(worker)
        if worker.death:
            self._take_death(worker, worker.death, queue)
        for assignment in queue:
            self._note_overlap(assignment.part)
            self._release(assignment.part)

    def _take_death(self, worker: Worker, death: Failure, queue: list[Assignment]) -> None:
        """Count a worker's death as a failure of the call that it was at. If that is not known, cut up its task."""
        vitals = worker.last_vitals
        noted_number = vitals.task if vitals else None
        fatal = next((assignment for assignment in queue if assignment.number == noted_number), queue[0])

        if fatal.is_control:
            self._opinions.note_failed_control(worker, death)
        elif vitals and fatal.number == noted_number:
            passed_count = vitals.item or 0
            if passed_count:
                self._opinions.note_pass(worker, passed_count)
            self._take_failure(worker, fatal.part_of_call(passed_count), death)
        elif fatal.is_one_call or len(fatal.part) == 1:
            self._take_failure(worker, fatal.part, death)
        else:
            self._put_in_pieces(self._ranges_to_redo(fatal.part, max_copies=1))

    def _take_back_overtaken(self, running: Assignment) -> None:
        """Take back the tasks of a worker whose running one others have finished. If it lagged, that is a strike."""
        worker = running.worker
        is_at_fault = running.is_repeated and self._stragglers.lags(running)
        for assignment in self._assignments.withdraw(worker, was_overtaken=is_at_fault):
            self._note_overlap(assignment.part)
            self._release(assignment.part)

        if is_at_fault and not worker.is_silent:
            fault = f"lagged at {self._states.describe(running.part)}, which others finished first"
            self._health.strike(worker, fault, running.since, may_recover=False)

    def _repeat(self, assignment: Assignment) -> None:
        """Put the items of a lagging worker's task in the backlog again, once, while that worker keeps them too.

        At most two workers have an item, or three if one is silent: an item that hangs must not take them all.
        """
        if assignment.is_repeated:
            return
        max_copies = 2 if assignment.worker.is_silent else 1
        ranges = self._ranges_to_redo(assignment.part, max_copies, with_cases=True)
        if ranges:
            assignment.is_repeated = True
            self._note_overlap(assignment.part)
            self._put_in_pieces(ranges)

    def _release(self, part: range) -> None:
        """Count that a task with these items has ended. Those that nothing else looks after wait again."""
        self._states.remove_copy(part)
        if self._states.are_settled(part):
            return
        for unsettled in reversed(self._ranges_to_redo(part, max_copies=0)):
            self._states.add_copy(unsettled)
            if self._in_parts:
                self._backlog.put_first(unsettled)
            else:
                self._backlog.put_back(unsettled)

    def _put_in_pieces(self, ranges: list[range]) -> None:
        """Put items at the front of the backlog as small tasks. In a map that goes in parts, each range stays whole.

        The last piece goes first, since a worker that lags has done the first ones, and may hang in the next.
        """
        for part in ranges:
            self._states.add_copy(part)
            size = len(part) if self._in_parts else ceil(len(part) / PIECES)
            for start in range(0, len(part), size):
                self._backlog.put_first(part[start : start + size])

    def _ranges_to_redo(self, part: range, max_copies: int, *, with_cases: bool = False) -> list[range]:
        """Return the items of `part` that have no result and at most `max_copies` copies, as ranges.

        An item with a case is left to its second opinion. `with_cases`, that holds only if it has met the time limit.
        """

        def is_wanted(index: int) -> bool:
            case = self._opinions.cases.get(part.start if self._in_parts else index)
            if case and (not with_cases or case.failure.kind is FailureKind.TIMEOUT):
                return False
            return bool(self._states.copies[index] <= max_copies)

        return self._states.unsettled_ranges(part, is_wanted)

    def _note_overlap(self, part: range) -> None:
        """Note that two workers may have these solves at once, and so write over each other."""
        if self._solves:
            self._solves.overlapping.update(part)
