"""What a session tells while it works: stages, bars, what it waits for, and what befalls its workers."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from osmoscale.engine.execution.journal import Journal
from osmoscale.engine.execution.workers.check import WorkerReport
from osmoscale.host import incidents
from osmoscale.host.progress import Bar, StageLines, say

FIRST_NOTICE, NEXT_NOTICE = 10.0, 30.0  # seconds of waiting before the user is told why, and told again
PRINTED = 30  # notices; the log has all


class Progress:
    """On stderr and in the `journal`. `confirm` raises if another driver has taken over.

    Attributes:
        seconds: Of each stage so far.
    """

    def __init__(self, journal: Journal, confirm: Callable[[], None] = lambda: None) -> None:
        self.seconds: dict[str, float] = {}
        self.current_stage: str | None = None
        self._journal, self._confirm = journal, confirm
        self._lines = StageLines(self._write)
        self._bar: Bar | None = None
        self._notices = 0
        self._notice_due = time.monotonic() + FIRST_NOTICE

    def say(self, line: str) -> None:
        if not self.current_stage:
            self._lines.flush()
        self._write(line)

    def notice(self, line: str) -> None:
        """A line of which a large cluster may cause thousands."""
        self._notices += 1
        (self.say if self._notices <= PRINTED else self.log)(line)
        if self._notices == PRINTED:
            say("Further notices about workers and slow solves go to the log alone.")

    def log(self, line: str) -> None:
        self._journal.log(line)

    def close(self) -> None:
        self._lines.flush()

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        self._confirm()
        self._lines.begin(name)
        self.current_stage = name
        self._journal.update(stage=name, activity=None, seconds_left=None)
        start, outcome = time.perf_counter(), None
        try:
            yield
            self._confirm()
        except BaseException as error:
            outcome = "failed after" if isinstance(error, Exception) else "stopped after"
            raise
        finally:
            seconds = time.perf_counter() - start
            self.current_stage = self._bar = None
            self.seconds[name] = self.seconds.get(name, 0.0) + seconds
            self._lines.end(name, seconds)
            if outcome:
                self._lines.flush(outcome)

    def bar(self, label: str, total: int) -> Bar:
        self._journal.update(activity=label, done=0, total=total, rate=0.0, seconds_left=None)
        self._bar = Bar(label, total, self.log, self.current_stage)
        return self._bar

    def advance(self, bar: Bar, count: int) -> None:
        bar.advance(count)
        self._journal.update(done=bar.done, rate=bar.rate, seconds_left=bar.seconds_left)

    def tick(self, workers: int | None, waiting: str | None) -> None:
        """Every second or so, with the number of `workers` if it is known, and why none can work if so."""
        self._confirm()
        changes: dict[str, object] = {"waiting": waiting}
        if workers is not None:
            changes["workers"] = workers
        if self._bar and self._bar.done < self._bar.total:
            changes |= {"rate": self._bar.rate, "seconds_left": None if waiting else self._bar.seconds_left}
        self._journal.update(**changes)

        if not waiting:
            self._notice_due = time.monotonic() + FIRST_NOTICE
        elif time.monotonic() > self._notice_due:
            self._notice_due = time.monotonic() + NEXT_NOTICE
            self.say(f"Waiting for workers: {waiting}.")

    def slow(self, lines: list[str]) -> None:
        self._journal.update(slow=lines[: incidents.LISTED])

    def incident(self, event: str, worker: WorkerReport, cause: str) -> None:
        """The worker is "lost" or "retired"."""
        self.notice(self._record(event, worker.name, worker.host, cause))

    def host_retired(self, name: str, address: str, workers: int) -> None:
        self.say(self._record("host retired", None, name, f"all its {workers} workers at {address} were at fault"))

    def _record(self, event: str, worker: str | None, host: str, cause: str) -> str:
        incident = {"event": event, "worker": worker, "host": host, "stage": self.current_stage}
        incident["cause"] = cause.rstrip(".")
        self._journal.add_incident(incident)
        return incidents.describe(incident)

    def _write(self, line: str) -> None:
        self.log(line)
        say(line)
