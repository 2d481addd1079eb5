"""The tasks of one map that are with workers."""

import pickle
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

from distributed import KilledWorker

from osmoscale.engine.execution import task
from osmoscale.engine.execution.broadcast import Broadcast
from osmoscale.engine.execution.link import refused
from osmoscale.engine.execution.results import PendingResults
from osmoscale.engine.execution.workers.admission import LOST_TASK_ERRORS
from osmoscale.engine.execution.workers.pool import WorkerPool
from osmoscale.engine.execution.workers.worker import Worker
from osmoscale.errors import OsmoscaleError

NOBODY = "tcp://127.0.0.1:1"  # an address that no worker has, and that is never called

_task_numbers = count()


@dataclass(eq=False)
class Assignment:
    """A task as the driver knows it: some items on a worker.

    Attributes:
        number: The number of the `Task`.
        part: Its items. A control has none.
        is_one_call: The items together are the argument of one call, and not of one call each.
        since: When it began or, if it waits behind another, when it was sent; by the link's clock.
        is_lone: Nothing is sent behind it, since it may well fail or hang.
        is_repeated: It lags, and its items have been put in the backlog again.
    """

    number: int
    worker: Worker
    part: range
    is_one_call: bool
    since: float
    is_lone: bool = False
    is_repeated: bool = False

    @property
    def is_control(self) -> bool:
        """Whether it only tests its worker, and so has none of the map's items."""
        return not self.part

    def part_of_call(self, index: int) -> range:
        """Return the items of the task's `index`th call."""
        return self.part if self.is_one_call else self.part[index : index + 1]


class Assignments:
    """Sends the tasks of the map `name` to workers, and collects their results.

    Each task is bound to one worker, so that the driver decides who gets what, and knows who had what.
    With `in_parts`, a task makes one call for all its items.

    Attributes:
        queues: The tasks of each worker that has any. The first is running.
    """

    def __init__(self, pool: WorkerPool, name: str, function_and_context: Broadcast, *, in_parts: bool) -> None:
        self.queues: dict[Worker, list[Assignment]] = {}
        self._pool = pool
        self._function_and_context = function_and_context
        self._in_parts = in_parts
        self._key_prefix = f"{name}-{uuid.uuid4().hex}"  # of the tasks' keys in Dask
        self._results = PendingResults(pool.link)
        self._unsent: dict[Assignment, bytes] = {}  # with their sealed calls
        self._placeholders: list[Any] | None = None  # the futures of `show_demand`

    def add(self, worker: Worker, part: range, items: Sequence[Any], *, is_lone: bool, requires_finite: bool) -> None:
        """Put a task for `items`, whose indices are `part`, in a worker's queue. It leaves with the next `send`."""
        assignment = Assignment(next(_task_numbers), worker, part, self._in_parts, self._pool.link.clock(), is_lone)
        self.queues.setdefault(worker, []).append(assignment)

        arguments = [items] if self._in_parts else items
        new_task = task.Task(
            assignment.number, worker.report.id, self._function_and_context, arguments, requires_finite
        )
        self._unsent[assignment] = task.sealed(task.run, new_task)

    def send(self) -> None:
        """Submit the tasks that were added since the last call, in one message."""
        if not self._unsent:
            return

        calls = {}
        addresses = {}
        for assignment, call in self._unsent.items():
            key = (self._key_prefix, assignment.number)
            calls[key] = call
            addresses[key] = assignment.worker.report.address

        futures = self._pool.link.submit(calls, addresses)
        for assignment, future in zip(self._unsent, futures, strict=True):
            self._results.add(assignment, future)
        self._unsent = {}

    def finished(self) -> Iterator[tuple[Assignment, task.TaskResult]]:
        """Yield the tasks whose results have arrived, the oldest first. Each leaves its queue as it is yielded.

        A task whose worker has died stays in its queue, and the pool is told of the death.
        """
        for assignment, answer in sorted(self._results.collect(), key=lambda pair: pair[0].number):
            if assignment not in self.queues.get(assignment.worker, ()):  # it was withdrawn
                continue

            if answer is None or isinstance(answer, KilledWorker):
                self._pool.lose(assignment.worker)
            elif isinstance(answer, BaseException):
                raise self._explained(answer) from answer
            else:
                self._remove(assignment)
                assignment.worker.last_heard = self._pool.link.clock()
                yield assignment, pickle.loads(answer)

    def withdraw(self, worker: Worker, *, was_overtaken: bool = False) -> list[Assignment]:
        """Take back and return all tasks of `worker`. If it `was_overtaken`, it is expected to let go of them soon."""
        queue = self.queues.pop(worker)
        for assignment in queue:
            self._results.drop(assignment)
        self._pool.drain(worker, was_overtaken=was_overtaken)
        return queue

    def show_demand(self, task_count: int) -> None:
        """Keep so many placeholders for the backlog in the scheduler. After the first call, their number only falls.

        An adaptive cluster grows by the tasks that wait in its scheduler. These are bound to no worker that exists.
        """
        if self._placeholders is None:
            keys = [(self._key_prefix, "waiting", index) for index in range(task_count)]
            self._placeholders = self._pool.link.submit(dict.fromkeys(keys, b""), dict.fromkeys(keys, NOBODY))
        while len(self._placeholders) > task_count:
            self._placeholders.pop().release()

    def close(self) -> None:
        """Cancel the placeholders, and take back all tasks that are left."""
        while self._placeholders:
            self._placeholders.pop().release()
        self._results.close()
        for worker in list(self.queues):
            if self._pool.link.client.status == "running":
                self.withdraw(worker)

    def _remove(self, assignment: Assignment) -> None:
        """Take a finished task from its worker's queue. The next one there counts as beginning at this time."""
        queue = self.queues[assignment.worker]
        queue.remove(assignment)
        if queue:
            queue[0].since = self._pool.link.clock()
        else:
            del self.queues[assignment.worker]

    def _explained(self, error: BaseException) -> OsmoscaleError:
        """Return the error for the user when Dask, and not the map's function, has failed a task."""
        self._pool.watch(at_once=True)  # raises if the scheduler is lost, which explains more than the error does
        if isinstance(error, LOST_TASK_ERRORS):
            return OsmoscaleError("The cluster dropped a task, as on a restart. Run the same command again.")
        return refused(error)
