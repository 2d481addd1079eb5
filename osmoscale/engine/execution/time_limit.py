"""Ending a solve that takes too long, from inside its worker, so that it ends even if the driver is gone."""

import faulthandler
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

from osmoscale.engine.execution.failures import FailedSolve, FailureKind, timeout_cause
from osmoscale.engine.execution.task import current_note

GRACE = 1.0  # seconds in which a solver that is merely slow may come back, and so spare its worker
LONGEST_TIMER = 1e8  # seconds: the most that the timers take


class TimeLimit:
    """The time that all `counting` blocks of one solve have together: so many `seconds`, or without them no limit.

    Attributes:
        used: The seconds that the finished blocks have taken.
    """

    def __init__(self, seconds: float | None) -> None:
        self._seconds = seconds
        self._began = time.time()
        self.used = 0.0

    @contextmanager
    def counting(self) -> Iterator[None]:
        """Count the block's time towards the limit.

        At the limit, the programs that the solve has started are killed. `GRACE` seconds later, so is this process.

        Raises:
            FailedSolve: The block ended after the limit.
        """
        start = time.perf_counter()
        try:
            with self._alarms():
                yield
        finally:
            self.used += time.perf_counter() - start
            if self._seconds is not None and self.used >= self._seconds:
                raise FailedSolve(timeout_cause(self._seconds), kind=FailureKind.TIMEOUT) from None

    @contextmanager
    def _alarms(self) -> Iterator[None]:
        """Keep two timers set during the block: one kills the solve's programs, and the other ends this process."""
        if self._seconds is None:
            yield
            return

        seconds_left = min(self._seconds - self.used, LONGEST_TIMER)
        note = current_note()
        note.write(limit=self._seconds)

        timer = threading.Timer(seconds_left, self._kill_programs)
        timer.start()
        # The thread of faulthandler is in C and needs no interpreter lock, which stuck C code may hold.
        # It leaves the traceback in the note, where the nanny finds it.
        faulthandler.dump_traceback_later(seconds_left + GRACE, exit=True, file=note.descriptor)
        try:
            yield
        finally:
            faulthandler.cancel_dump_traceback_later()
            timer.cancel()

    def _kill_programs(self) -> None:
        """Kill the descendants of this process that have started since the solve began."""
        for child in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                if child.create_time() > self._began - 1:  # the system knows that time only to a second
                    child.kill()
