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
from osmoscale.engine.execution.workers.admission import LOST
from osmoscale.engine.execution.workers.pool import WorkerPool
from osmoscale.engine.execution.workers.worker import Worker
from osmoscale.errors import OsmoscaleError

NOBODY = "tcp://127.0.0.1:1"  # an address that no worker has, and that is never called

_numbers = count()


@dataclass(eq=False)
class Assignment:
    """The items `part` on a worker. A control has none.

    Attributes:
        is_whole: They are the argument of one call, and not of one call each.
        since: When it began or, behind another, was sent; by the link's clock.
        is_lone: Nothing is sent behind it, since it may well fail or hang.
        is_repeated: Its items have been put in the backlog again.
    """

    number: int
    worker: Worker
    part: range
    is_whole: bool
    since: float
    is_lone: bool = False
    is_repeated: bool = False

    def of_call(self, index: int) -> range:
        """The items of the task's `index`th call."""
        return self.part if self.is_whole else self.part[index : index + 1]


class Assignments:
    """Each task is bound to one worker, so that the driver decides who gets what, and knows who had what."""

    def __init__(self, pool: WorkerPool, name: str, job: Broadcast, *, are_whole: bool) -> None:
        self._pool, self._job, self._are_whole = pool, job, are_whole
        self._name = f"{name}-{uuid.uuid4().hex}"
        self._results = PendingResults(pool.link)
        self._unsent: dict[Assignment, bytes] = {}
        self._placeholders: list[Any] | None = None
        self.queues: dict[Worker, list[Assignment]] = {}  # the first of each is running

    def add(self, worker: Worker, part: range, items: Sequence[Any], *, is_lone: bool, doubts: bool) -> None:
        assignment = Assignment(next(_numbers), worker, part, self._are_whole, self._pool.link.clock(), is_lone)
        self.queues.setdefault(worker, []).append(assignment)
        call = task.Task(assignment.number, worker.report.id, self._job, [items] if self._are_whole else items, doubts)
        self._unsent[assignment] = task.sealed(task.run, call)

    def send(self) -> None:
        """Those that were added."""
        if not self._unsent:
            return
        calls = {(self._name, each.number): call for each, call in self._unsent.items()}
        places = {(self._name, each.number): each.worker.report.address for each in self._unsent}
        for assignment, future in zip(self._unsent, self._pool.link.submit(calls, places), strict=True):
            self._results.add(assignment, future)
        self._unsent = {}

    def finished(self) -> Iterator[tuple[Assignment, task.TaskResult]]:
        """Each is removed as it is given."""
        for assignment, answer in sorted(self._results.collect(), key=lambda pair: pair[0].number):
            if assignment not in self.queues.get(assignment.worker, ()):
                continue
            if answer is None or isinstance(answer, KilledWorker):
                self._pool.lose(assignment.worker)
            elif isinstance(answer, BaseException):
                raise self._explained(answer) from answer
            else:
                self._remove(assignment)
                assignment.worker.heard = self._pool.link.clock()
                yield assignment, pickle.loads(answer)

    def withdraw(self, worker: Worker, *, was_overtaken: bool = False) -> list[Assignment]:
        """Take back all that `worker` has."""
        queue = self.queues.pop(worker)
        for assignment in queue:
            self._results.drop(assignment)
        self._pool.drain(worker, was_overtaken=was_overtaken)
        return queue

    def show_demand(self, tasks: int) -> None:
        """An adaptive cluster grows by the tasks that wait in its scheduler, so that many stand in for the backlog."""
        if self._placeholders is None:
            keys = [(self._name, "waiting", index) for index in range(tasks)]
            self._placeholders = self._pool.link.submit(dict.fromkeys(keys, b""), dict.fromkeys(keys, NOBODY))
        while len(self._placeholders) > tasks:
            self._placeholders.pop().release()

    def close(self) -> None:
        self._placeholders = self._placeholders or []
        self.show_demand(0)
        self._results.close()
        for worker in list(self.queues):
            if self._pool.link.client.status == "running":
                self.withdraw(worker)

    def _remove(self, assignment: Assignment) -> None:
        queue = self.queues[assignment.worker]
        queue.remove(assignment)
        if queue:
            queue[0].since = self._pool.link.clock()
        else:
            del self.queues[assignment.worker]

    def _explained(self, error: BaseException) -> OsmoscaleError:
        self._pool.watch(at_once=True)  # a lost scheduler explains more than the error does
        if isinstance(error, LOST):
            return OsmoscaleError("The cluster dropped a task, as on a restart. Run the same command again.")
        return refused(error)
