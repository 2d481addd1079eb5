"""One worker process, as the driver knows it."""

import os
from dataclasses import dataclass

from distributed.comm import get_address_host

from osmoscale.engine.execution.failures import Failure
from osmoscale.engine.execution.workers.check import WorkerReport
from osmoscale.node.vitals import Vitals


@dataclass(eq=False)
class Worker:
    """A process that has passed the check.

    Attributes:
        heard: When it last gave a sign of life, by the link's clock.
        is_draining: It may still be at a task that was taken from it.
        is_silent: It is frozen or cut off, or Dask has paused it.
        is_dismissed: It is gone or retired, and its tasks must go elsewhere.
        death, last_vitals: Why it died and what it was doing, unless the driver ended it.
    """

    report: WorkerReport
    heard: float
    items_passed: int = 0
    is_draining: bool = False
    is_silent: bool = False
    is_dismissed: bool = False
    death: Failure | None = None
    last_vitals: Vitals | None = None

    @property
    def slot(self) -> str:
        """The same for all processes that one nanny starts, one after the other."""
        return self.report.nanny or self.report.id

    @property
    def host(self) -> tuple[str, str]:
        """Name and network address, since containers repeat either."""
        return self.report.host, get_address_host(self.report.address)

    @property
    def takes_tasks(self) -> bool:
        return not (self.is_draining or self.is_silent or self.is_dismissed)

    @property
    def is_in_this_process(self) -> bool:
        return self.report.process.pid == os.getpid() and self.report.process.find() is not None

    @property
    def is_fresh(self) -> bool:
        """It has done too little to have worn out, as by a leak."""
        return self.items_passed <= 1

    def __str__(self) -> str:
        return f"{self.report.name} on {self.report.host}"
