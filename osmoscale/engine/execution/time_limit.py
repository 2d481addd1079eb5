"""Ending a solve that takes too long, from inside its worker, so that it ends even if the driver is gone."""

import faulthandler
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

from osmoscale.engine.execution.failures import FailedSolve, Kind, overtime
from osmoscale.engine.execution.task import current_note

GRACE = 1.0  # seconds in which a solver that is merely slow may come back, and so spare its worker


class TimeLimit:
    """The `seconds` that all `counting` blocks of one solve have together. None is no limit."""

    def __init__(self, seconds: float | None) -> None:
        self._seconds = seconds
        self._began = time.time()
        self.used = 0.0

    @contextmanager
    def counting(self) -> Iterator[None]:
        """At the limit, the programs that the solve has started are killed. After the grace, so is this process.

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
                raise FailedSolve(overtime(self._seconds), kind=Kind.TIMEOUT) from None

    @contextmanager
    def _alarms(self) -> Iterator[None]:
        if self._seconds is None:
            yield
            return
        left = min(self._seconds - self.used, 1e8)  # the most that the timers take
        note = current_note()
        note.write(limit=self._seconds)
        timer = threading.Timer(left, self._kill_programs)
        timer.start()
        # Its thread is in C and needs no interpreter lock, which stuck C code may hold.
        faulthandler.dump_traceback_later(left + GRACE, exit=True, file=note.descriptor)
        try:
            yield
        finally:
            faulthandler.cancel_dump_traceback_later()
            timer.cancel()

    def _kill_programs(self) -> None:
        for child in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                if child.create_time() > self._began - 1:  # the system's clock for this is coarse
                    child.kill()
