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

DEATHS = 16  # of workers in their check, before any has passed it
LOST = (KilledWorker, CancelledError, asyncio.CancelledError)


class Admission:
    """`asked` holds since when, by the link's clock, each address has owed its answer."""

    def __init__(self, link: SchedulerLink, check: WorkerCheck) -> None:
        self._link = link
        self._call = task.sealed(WorkerCheck.report, check)
        self._answers = PendingResults(link)
        self._deaths = 0
        self._any_has_answered = False
        self.asked: dict[str | None, float] = {}

    def close(self) -> None:
        self._answers.close()

    def ask(self, addresses: Collection[str | None]) -> None:
        """None is no worker in particular, which makes a cluster that scales from zero start one."""
        for address in set(addresses) - self.asked.keys():
            key = f"check-{uuid.uuid4().hex}"
            (future,) = self._link.submit({key: self._call}, {key: address} if address else {})
            self._answers.add(address, future)
            self.asked[address] = self._link.clock()

    def keep_only(self, addresses: Collection[str | None]) -> None:
        for address in self.asked.keys() - set(addresses):
            self._answers.drop(address)
            del self.asked[address]
            if address:
                self._count_death()

    def reports(self) -> list[WorkerReport]:
        """Those that have come."""
        reports = []
        for address, answer in self._answers.collect():
            del self.asked[address]
            if isinstance(answer, ImportError | AttributeError | TypeError):
                if address:
                    raise self._other_installation(address, answer)
            elif isinstance(answer, LOST):
                self._count_death()
            elif isinstance(answer, BaseException):
                self._link.ask("ncores")  # a lost scheduler explains more than the error does
                raise refused(answer)
            else:
                reports.append(answer)
                self._any_has_answered = True
        return reports

    def _other_installation(self, address: str, error: Exception) -> OsmoscaleError:
        identity = self._link.ask("identity", n_workers=-1)["workers"].get(address, {})
        problem = f"its osmoscale is missing or another ({error}). {SAME_ENVIRONMENT}"
        return OsmoscaleError(refusal(str(identity.get("name", address)), address, problem))

    def _count_death(self) -> None:
        self._deaths += 1
        if self._deaths >= DEATHS and not self._any_has_answered:
            raise OsmoscaleError("Workers keep dying in their first task, which loads the solver. See their logs.")
