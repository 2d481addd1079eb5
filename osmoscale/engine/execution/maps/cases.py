"""The record of an item that has failed, and of each worker's attempt at it. `second_opinions` judges it."""

from dataclasses import dataclass, field
from typing import NamedTuple

from osmoscale.engine.execution.failures import Failure, FailureKind
from osmoscale.engine.execution.workers.worker import Worker

# In how many processes an item must fail alike to be convicted. Where chance often has a part, it takes more.
USUAL_FAILURES_TO_CONVICT = 2
FAILURES_TO_CONVICT = {FailureKind.KILL: 3, FailureKind.LOSS: 5}

WEAR = (FailureKind.MEMORY, FailureKind.CRASH, FailureKind.KILL)  # how a process fails that has worn out, as by a leak


class Attempt(NamedTuple):
    """One worker's failure at the items of a case.

    Attributes:
        time: When the driver learned of it, by the link's clock.
        was_healthy: The worker had passed something since the case's first failure, and failed at nothing since.
        was_fresh: Its process had done too little to have worn out.
    """

    worker: Worker
    failure: Failure
    time: float
    was_healthy: bool
    was_fresh: bool


@dataclass(eq=False)
class Case:
    """Items that have failed in one call, and are not yet judged.

    Attributes:
        part: The items. Unless the map goes in parts, there is one.
        first_failure_event: The number of their first failure, where the map's passes and failures are counted in turn.
        attempts: All their failures, the latest last.
    """

    part: range
    first_failure_event: int
    attempts: list[Attempt] = field(default_factory=list)

    @property
    def failure(self) -> Failure:
        """The latest failure."""
        return self.attempts[-1].failure

    @property
    def alike_attempts(self) -> list[Attempt]:
        """The attempts that ended in the same kind of failure as the latest."""
        return [attempt for attempt in self.attempts if attempt.failure.kind is self.failure.kind]

    @property
    def has_enough_failures(self) -> bool:
        """Whether it has failed alike in as many processes as a conviction takes."""
        workers = {attempt.worker for attempt in self.alike_attempts}
        return len(workers) >= FAILURES_TO_CONVICT.get(self.failure.kind, USUAL_FAILURES_TO_CONVICT)

    @property
    def may_be_wear(self) -> bool:
        """Whether worn-out processes could explain the failures, and a nanny could start a fresh one to tell."""
        has_failed_when_fresh = any(attempt.was_fresh for attempt in self.alike_attempts)
        has_nanny = bool(self.attempts[-1].worker.report.nanny)
        return self.failure.kind in WEAR and not has_failed_when_fresh and has_nanny

    @property
    def needs_fresh_process(self) -> bool:
        """Whether it has failed often enough, but not yet in a fresh process."""
        return self.has_enough_failures and self.may_be_wear
