"""One worker process, as the driver knows it."""

import os
from dataclasses import dataclass
from typing import NamedTuple

from distributed.comm import get_address_host

from osmoscale.engine.execution.failures import Failure
from osmoscale.engine.execution.workers.check import WorkerReport
from osmoscale.node.vitals import Vitals


class Host(NamedTuple):
    """A machine, told by both its name and its network address, since containers repeat either."""

    name: str
    address: str


@dataclass(eq=False)
class Worker:
    """A process that has answered the check.

    Attributes:
        report: What it said of itself in that answer.
        last_heard: When it last gave a sign of life, by the link's clock.
        calls_passed: How many calls have passed in it, in all maps.
        is_draining: It may still be at a task that was taken from it.
        is_silent: It is frozen or cut off, or Dask has paused it.
        is_dismissed: It is gone or retired, and its tasks must go elsewhere.
        death, last_vitals: Why it died or froze, and what it was doing. A restart for another reason sets neither.
    """

    report: WorkerReport
    last_heard: float
    calls_passed: int = 0
    is_draining: bool = False
    is_silent: bool = False
    is_dismissed: bool = False
    death: Failure | None = None
    last_vitals: Vitals | None = None

    @property
    def slot(self) -> str:
        """A name that is the same for all processes that one nanny starts, one after the other."""
        return self.report.nanny or self.report.id

    @property
    def host(self) -> Host:
        """The machine that it runs on."""
        return Host(self.report.host, get_address_host(self.report.address))

    @property
    def takes_tasks(self) -> bool:
        """Whether it may be given a task."""
        return not (self.is_draining or self.is_silent or self.is_dismissed)

    @property
    def is_in_this_process(self) -> bool:
        """Whether it is a thread of the driver, and no process of its own."""
        return self.report.process.pid == os.getpid() and self.report.process.find() is not None

    @property
    def is_fresh(self) -> bool:
        """Whether it has done too little to have worn out, as by a leak."""
        return self.calls_passed <= 1

    def __str__(self) -> str:
        return f"{self.report.name} on {self.report.host}"
