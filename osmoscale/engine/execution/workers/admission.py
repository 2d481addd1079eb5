"""Sending the check to workers, and reading their answers."""

import asyncio
import uuid
from collections.abc import Collection
from concurrent.futures import CancelledError

from distributed import KilledWorker

from osmoscale.engine.execution import task
from osmoscale.engine.execution.link import SchedulerLink, refused
from osmoscale.engine.execution.results import PendingResults
from osmoscale.engine.execution.workers.check import SAME_ENVIRONMENT, WorkerCheck, WorkerReport, refusal
from osmoscale.errors import OsmoscaleError

MAX_DEATHS = 16  # of workers in their check; the run stops at so many if none has answered it
LOST_TASK_ERRORS = (KilledWorker, CancelledError, asyncio.CancelledError)


class Admission:
    """The driver's side of the check: who has been asked, and what has come back.

    The address None stands for no worker in particular. Asking it makes a cluster that scales from zero start one.

    Attributes:
        asked_at: For each address that owes its answer, when it was asked, by the link's clock.
    """

    def __init__(self, link: SchedulerLink, check: WorkerCheck) -> None:
        self.asked_at: dict[str | None, float] = {}
        self._link = link
        self._sealed_check = task.sealed(WorkerCheck.report, check)
        self._answers = PendingResults(link)
        self._deaths = 0
        self._any_has_answered = False

    def close(self) -> None:
        """Stop waiting for all answers."""
        self._answers.close()

    def ask(self, addresses: Collection[str | None]) -> None:
        """Send the check to each of these addresses that does not owe an answer already."""
        for address in set(addresses) - self.asked_at.keys():
            key = f"check-{uuid.uuid4().hex}"
            (future,) = self._link.submit({key: self._sealed_check}, {key: address} if address else {})
            self._answers.add(address, future)
            self.asked_at[address] = self._link.clock()

    def keep_only(self, addresses: Collection[str | None]) -> None:
        """Stop waiting for all but these addresses. The other workers count as having died in their check."""
        for address in self.asked_at.keys() - set(addresses):
            self._answers.drop(address)
            del self.asked_at[address]
            if address:
                self._count_death()

    def collect_reports(self) -> list[WorkerReport]:
        """Return the reports that have come since the last call. Raise if the check cannot be run at all."""
        reports = []
        for address, answer in self._answers.collect():
            del self.asked_at[address]
            if isinstance(answer, ImportError | AttributeError | TypeError):  # it could not unpickle the check
                if address:  # otherwise that worker is asked again by its address, and can then be named
                    raise self._other_installation(address, answer)
            elif isinstance(answer, LOST_TASK_ERRORS):
                self._count_death()
            elif isinstance(answer, BaseException):
                self._link.ask("ncores")  # raises if the scheduler is lost, which explains more than the error does
                raise refused(answer)
            else:
                reports.append(answer)
                self._any_has_answered = True
        return reports

    def _other_installation(self, address: str, error: Exception) -> OsmoscaleError:
        """Return the error for a worker that lacks the driver's osmoscale, and so cannot even tell its name."""
        identities = self._link.ask("identity", n_workers=-1)["workers"]
        name = identities.get(address, {}).get("name", address)
        problem = f"its osmoscale is missing or another ({error}). {SAME_ENVIRONMENT}"
        return OsmoscaleError(refusal(str(name), address, problem))

    def _count_death(self) -> None:
        """Count a worker that died in its check. Raise if many have, and none has answered."""
        self._deaths += 1
        if self._deaths >= MAX_DEATHS and not self._any_has_answered:
            raise OsmoscaleError("Workers keep dying in their first task, which loads the solver. See their logs.")
