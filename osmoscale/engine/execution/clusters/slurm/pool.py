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

# How the state of a job that has ended begins.
ENDED = ("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_ME", "PREEMPTED", "TIMEOUT")
NOT_SHOWN = "not shown by squeue"
ABSENCE = 180.0  # seconds without a worker, after which a job that started and is not shown is given up
SETTLING = 10.0  # seconds within which a submission without an answer shows up, if it went through
SPARE_ENDINGS = 2  # jobs beyond the pool's size that may end without a worker joining, before the run stops


@dataclass
class _Job:
    """What is known of one job that has a place in the pool."""

    state: str = "SUBMITTED"
    was_shown: bool = False  # by squeue, at any time
    last_sign: float | None = None  # when its log appeared, or it last had a worker


class JobPool:
    """Keeps `size` jobs of one `script` in the `queue`, as long as `poll` is called. They log in the folder `logs`.

    Another thread keeps the first four attributes up to date, and reads the last.

    Attributes:
        joined: How many workers have ever joined.
        names: The names of the workers that are there.
        retired_workers: Those of the names whose workers are retired.
        retired_nodes: The nodes that new jobs are kept off.
        state: The jobs' states and any trouble with SLURM, in words.
    """

    def __init__(self, queue: JobQueue, script: str, size: int, logs: Path) -> None:
        self._queue = queue
        self._script = script
        self._size = size
        self._logs = logs
        self._jobs: dict[str, _Job] = {}  # by number
        self._ended: set[str] = set()  # the numbers of those that have lost their place
        self._unanswered_since: float | None = None  # when a submission got no answer
        self._joined_at_last_poll = 0
        self._endings_since_joining = 0

        self.joined = 0
        self.names: list[str] = []
        self.retired_workers: set[str] = set()
        self.retired_nodes: set[str] = set()
        self.state = "submitting jobs"

    @property
    def has_unanswered_submission(self) -> bool:
        """Whether a submission may have made a job that is not known yet. No other is made meanwhile."""
        return self._unanswered_since is not None

    def poll(self, is_stopping: Callable[[], bool]) -> bool:
        """Look at the queue once, and submit jobs for the free places. Return whether a job has come or gone."""
        if self.joined > self._joined_at_last_poll:
            self._joined_at_last_poll = self.joined
            self._endings_since_joining = 0

        numbers_before = set(self._jobs)
        trouble = None
        if self._jobs or self.has_unanswered_submission:
            shown = self._queue.states()
            if shown is None:
                trouble = "squeue does not answer"
            else:
                self._update(shown)

        while len(self._jobs) < self._size and not (self.has_unanswered_submission or trouble or is_stopping()):
            trouble = self._submit()

        self.state = self._describe(trouble)
        return set(self._jobs) != numbers_before

    def _describe(self, trouble: str | None) -> str:
        """Return how many jobs are in each state, and any `trouble`, in words."""
        counts = Counter(job.state for job in self._jobs.values())
        phrases = [f"{count} job(s) {state}" for state, count in counts.items()]
        if trouble:
            phrases.append(trouble)
        return ", ".join(phrases)

    def _update(self, shown: dict[str, str]) -> None:
        """Take in the states that squeue has `shown`, by job number, and free the places of jobs that have ended."""
        for number in shown.keys() - self._jobs.keys() - self._ended:  # one whose answer was lost
            self._jobs[number] = _Job()
            self._unanswered_since = None

        with_workers = _job_numbers(self.names)
        with_unretired_workers = _job_numbers(set(self.names) - self.retired_workers)
        for number in self._jobs.keys() & (with_workers - with_unretired_workers):
            self._queue.cancel(number)  # all its workers are retired; it is replaced once it has ended

        for number, job in list(self._jobs.items()):
            has_workers = number in with_workers
            self._update_job(number, job, shown.get(number), has_workers)
            if job.state.startswith(ENDED) or (_seems_gone(job, has_workers) and self._queue.cancel(number)):
                self._free_place(number)

        is_overdue = self._unanswered_since is not None and time.monotonic() - self._unanswered_since > SETTLING
        if is_overdue and self._rule_out_unknown_job():
            self._unanswered_since = None

    def _update_job(self, number: str, job: _Job, shown_state: str | None, has_workers: bool) -> None:
        """Note a job's state, if squeue shows one, and any other sign that it runs."""
        if shown_state is None:
            job.state = NOT_SHOWN
        else:
            job.state = shown_state
            job.was_shown = True

        if has_workers or (job.last_sign is None and shown_state is None and self._log_path(number).exists()):
            job.last_sign = time.monotonic()

    def _rule_out_unknown_job(self) -> bool:
        """Return whether it is certain that the unanswered submission has left no job.

        If squeue shows our jobs, it would show that one too. If we have none, nothing is lost by cancelling all.
        """
        if self._jobs:
            return any(job.state != NOT_SHOWN for job in self._jobs.values())
        return self._queue.cancel()

    def _free_place(self, number: str) -> None:
        """Forget a job that has ended, so that another is submitted. Raise if they keep ending with no worker."""
        del self._jobs[number]
        self._ended.add(number)
        self._endings_since_joining += 1
        if self._endings_since_joining > self._size + SPARE_ENDINGS and not self.names:
            raise OsmoscaleError(
                "SLURM jobs keep ending without a worker joining. Check the prologue and the interfaces. "
                + log_tail(self._log_path(number))
            )
        say(f"SLURM job {number} has ended; submitting another.")

    def _submit(self) -> str | None:
        """Submit one job. Return None, or what went wrong if that is worth another try.

        Raises:
            OsmoscaleError: SLURM refuses the very first job, so the settings are wrong.
        """
        answer = self._queue.submit(self._script, self.retired_nodes)
        # A site's filter may print more than the number.
        numbers = re.findall(r"^(?:Submitted batch job )?(\d+)\b", answer.output, re.MULTILINE)
        if answer.ok and numbers:
            self._jobs[numbers[-1]] = _Job()
            return None

        if answer.ok or answer.is_transient:
            self._unanswered_since = time.monotonic()
        elif not (self._jobs or self._ended):
            raise OsmoscaleError(f"{answer.error}\nCheck the cluster settings; --dry-run shows the script.")

        trouble = answer.error.splitlines()[-1] if answer.error else "sbatch gave no job number"
        say(f"Will try again: {trouble}")
        return trouble

    def _log_path(self, number: str) -> Path:
        return self._logs / f"job-{number}.log"


def _seems_gone(job: _Job, has_workers: bool) -> bool:
    """Return whether a job without workers has vanished from squeue, or has run unshown and long given no sign."""
    if job.state != NOT_SHOWN or has_workers:
        return False
    if job.was_shown:
        return True
    return job.last_sign is not None and time.monotonic() - job.last_sign > ABSENCE


def _job_numbers(worker_names: Iterable[str]) -> set[str]:
    """Return the numbers of the jobs that these workers run in. A job's workers are named job-NUMBER-INDEX."""
    return {name.split("-")[1] for name in worker_names if name.startswith("job-")}
