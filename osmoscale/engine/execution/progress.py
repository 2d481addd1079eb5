"""What a session tells while it works: stages, bars, what it waits for, and what befalls its workers."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from osmoscale.engine.execution.journal import Journal
from osmoscale.engine.execution.workers.check import WorkerReport
from osmoscale.host import incidents
from osmoscale.host.progress import Bar, StageLines, say

FIRST_NOTICE = 10.0  # seconds of waiting before the user is told why
NEXT_NOTICE = 30.0  # seconds until the user is told again
PRINTED_NOTICES = 30  # the log has all


class Progress:
    """Tells of a session's progress on stderr and in the `journal`.

    `confirm` raises if another driver has taken over. It is called around each stage, and at each tick.

    Attributes:
        seconds: The time spent in each stage so far, by its name.
        current_stage: The name of the stage that is under way, if one is.
    """

    def __init__(self, journal: Journal, confirm: Callable[[], None] = lambda: None) -> None:
        self.seconds: dict[str, float] = {}
        self.current_stage: str | None = None
        self._journal = journal
        self._confirm = confirm
        self._stage_lines = StageLines(self._log_and_print)
        self._bar: Bar | None = None
        self._notice_count = 0
        self._waiting_notice_due = time.monotonic() + FIRST_NOTICE

    def say(self, line: str) -> None:
        """Print and log a line. Between stages, the line that closes the last stage comes first."""
        if not self.current_stage:
            self._stage_lines.flush()
        self._log_and_print(line)

    def notice(self, line: str) -> None:
        """Log a line of which a large cluster may cause thousands. Only the first few are printed too."""
        self._notice_count += 1
        if self._notice_count <= PRINTED_NOTICES:
            self.say(line)
        else:
            self.log(line)
        if self._notice_count == PRINTED_NOTICES:
            say("Further notices about workers and slow solves go to the log alone.")

    def log(self, line: str) -> None:
        """Log a line without printing it."""
        self._journal.log(line)

    def close(self) -> None:
        """Write the line that closes the last stage."""
        self._stage_lines.flush()

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Show the block as the stage `name`, and add its time to `seconds[name]`."""
        self._confirm()
        self._stage_lines.begin(name)
        self.current_stage = name
        self._journal.update(stage=name, activity=None, seconds_left=None)

        start = time.perf_counter()
        bad_outcome = None
        try:
            yield
            self._confirm()
        except BaseException as error:
            bad_outcome = "failed after" if isinstance(error, Exception) else "stopped after"
            raise
        finally:
            seconds = time.perf_counter() - start
            self.current_stage = None
            self._bar = None
            self.seconds[name] = self.seconds.get(name, 0.0) + seconds
            self._stage_lines.end(name, seconds)
            if bad_outcome:
                self._stage_lines.flush(bad_outcome)

    def bar(self, label: str, total: int) -> Bar:
        """Return a bar for `total` items, and make it the activity that the status shows."""
        self._journal.update(activity=label, done=0, total=total, rate=0.0, seconds_left=None)
        self._bar = Bar(label, total, self.log, self.current_stage)
        return self._bar

    def advance(self, bar: Bar, count: int) -> None:
        """Count further finished items, on the bar and in the status."""
        bar.advance(count)
        self._journal.update(done=bar.done, rate=bar.rate, seconds_left=bar.seconds_left)

    def tick(self, workers: int | None, waiting: str | None) -> None:
        """Keep the status fresh, and explain a long wait to the user. Call it every second or so.

        Args:
            workers: Their number, if it is known.
            waiting: Why no worker can work, if that is so.
        """
        self._confirm()
        changes: dict[str, object] = {"waiting": waiting}
        if workers is not None:
            changes["workers"] = workers
        if self._bar and self._bar.done < self._bar.total:
            changes["rate"] = self._bar.rate
            changes["seconds_left"] = None if waiting else self._bar.seconds_left
        self._journal.update(**changes)

        if not waiting:
            self._waiting_notice_due = time.monotonic() + FIRST_NOTICE
        elif time.monotonic() > self._waiting_notice_due:
            self._waiting_notice_due = time.monotonic() + NEXT_NOTICE
            self.say(f"Waiting for workers: {waiting}.")

    def list_slow_items(self, lines: list[str]) -> None:
        """Replace the status's list of slow items, which has a line for each."""
        self._journal.update(slow=lines[: incidents.LISTED])

    def incident(self, event: str, worker: WorkerReport, cause: str) -> None:
        """Record and tell that a worker is "lost" or "retired", which is the `event`."""
        self.notice(self._record_incident(event, worker.name, worker.host, cause))

    def host_retired(self, name: str, address: str, workers: int) -> None:
        """Record and tell that a host is retired, with that number of `workers`."""
        cause = f"all its {workers} workers at {address} were at fault"
        self.say(self._record_incident("host retired", None, name, cause))

    def _record_incident(self, event: str, worker: str | None, host: str, cause: str) -> str:
        """Add an incident to the journal, and return it in words."""
        incident = {
            "event": event,
            "worker": worker,
            "host": host,
            "stage": self.current_stage,
            "cause": cause.rstrip("."),
        }
        self._journal.add_incident(incident)
        return incidents.describe(incident)

    def _log_and_print(self, line: str) -> None:
        self.log(line)
        say(line)
