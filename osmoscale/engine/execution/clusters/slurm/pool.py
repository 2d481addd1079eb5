"""Keeping a number of jobs in the queue, and never more.

A job's place is given to another only on evidence that it has ended, never just because squeue does not show it.
"""

import re
import time
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from osmoscale.engine.execution.clusters.connection import log_tail
from osmoscale.engine.execution.clusters.slurm.commands import JobQueue
from osmoscale.errors import OsmoscaleError
from osmoscale.host.progress import say

ENDED = ("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_ME", "PREEMPTED", "TIMEOUT")
UNSHOWN = "not shown by squeue"
ABSENCE = 180.0  # seconds without a worker, after which a job that started and is not shown is given up
SETTLING = 10.0  # seconds within which a submission without an answer shows up, if it went through


@dataclass
class _Job:
    state: str = "SUBMITTED"
    was_shown: bool = False
    last_sign: float | None = None  # when its log appeared, or it last had a worker


class JobPool:
    """`poll` is one round of looking and submitting.

    Kept up to date from outside are `joined`, the workers' `names`, those of them that are `retired`, and the
    `retired_nodes`.
    """

    def __init__(self, queue: JobQueue, script: str, size: int, logs: Path) -> None:
        self._queue, self._script, self._size, self._logs = queue, script, size, logs
        self._jobs: dict[str, _Job] = {}
        self._gone: set[str] = set()
        self._doubt: float | None = None  # when a submission got no answer
        self._fruitless = self._counted = 0
        self.joined, self.names = 0, list[str]()
        self.retired: set[str] = set()
        self.retired_nodes: set[str] = set()
        self.state = "submitting jobs"

    @property
    def has_doubt(self) -> bool:
        return self._doubt is not None

    def poll(self, is_stopping: Callable[[], bool]) -> bool:
        """Returns whether anything has changed."""
        if self.joined > self._counted:
            self._counted, self._fruitless = self.joined, 0
        before, trouble = set(self._jobs), None
        if self._jobs or self.has_doubt:
            if (shown := self._queue.states()) is None:
                trouble = "squeue does not answer"
            else:
                self._update(shown)
        while len(self._jobs) < self._size and not (self.has_doubt or trouble or is_stopping()):
            trouble = self._submit()
        counts = Counter(job.state for job in self._jobs.values())
        self.state = ", ".join([*(f"{n} job(s) {state}" for state, n in counts.items()), *filter(None, [trouble])])
        return set(self._jobs) != before

    def _update(self, shown: dict[str, str]) -> None:
        for number in shown.keys() - self._jobs.keys() - self._gone:  # one whose answer was lost
            self._jobs[number], self._doubt = _Job(), None
        working = _jobs_of(self.names)
        for number in self._jobs.keys() & (working - _jobs_of(set(self.names) - self.retired)):
            self._queue.cancel(number)  # all its workers are retired; it is replaced once it has ended
        for number, job in list(self._jobs.items()):
            job.state, job.was_shown = shown.get(number, UNSHOWN), job.was_shown or number in shown
            if number in working or (job.last_sign is None and number not in shown and self._log(number).exists()):
                job.last_sign = time.monotonic()
            if job.state.startswith(ENDED) or (self._seems_gone(job, number in working) and self._queue.cancel(number)):
                self._replace(number)
        if self._doubt is not None and time.monotonic() - self._doubt > SETTLING and self._has_no_unknown_job():
            self._doubt = None

    def _has_no_unknown_job(self) -> bool:
        """Either squeue shows our jobs, and so would show that one too; or nothing is lost by cancelling all."""
        if self._jobs:
            return any(job.state != UNSHOWN for job in self._jobs.values())
        return self._queue.cancel()

    def _seems_gone(self, job: _Job, is_working: bool) -> bool:
        if job.state != UNSHOWN or is_working:
            return False
        return job.was_shown or (job.last_sign is not None and time.monotonic() - job.last_sign > ABSENCE)

    def _replace(self, number: str) -> None:
        del self._jobs[number]
        self._gone.add(number)
        self._fruitless += 1
        if self._fruitless > self._size + 2 and not self.names:
            raise OsmoscaleError(
                "SLURM jobs keep ending without a worker joining. Check the prologue and the interfaces. "
                + log_tail(self._log(number))
            )
        say(f"SLURM job {number} has ended; submitting another.")

    def _submit(self) -> str | None:
        """Returns what went wrong, if it is worth another try."""
        answer = self._queue.submit(self._script, self.retired_nodes)
        # A site's filter may print more than the number.
        if answer.ok and (numbers := re.findall(r"^(?:Submitted batch job )?(\d+)\b", answer.output, re.MULTILINE)):
            self._jobs[numbers[-1]] = _Job()
            return None
        if answer.ok or answer.may_pass:
            self._doubt = time.monotonic()
        elif not (self._jobs or self._gone):
            raise OsmoscaleError(f"{answer.error}\nCheck the cluster settings; --dry-run shows the script.")
        trouble = answer.error.splitlines()[-1] if answer.error else "sbatch gave no job number"
        say(f"Will try again: {trouble}")
        return trouble

    def _log(self, number: str) -> Path:
        return self._logs / f"job-{number}.log"


def _jobs_of(workers: Iterable[str]) -> set[str]:
    return {name.split("-")[1] for name in workers if name.startswith("job-")}
