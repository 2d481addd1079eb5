"""A cluster of SLURM jobs, from the first submission to the last cancellation."""

import shutil
import threading
import time
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from osmoscale.engine.execution.clusters.connection import Connection, Folders
from osmoscale.engine.execution.clusters.scheduler import own_scheduler, require_open_files
from osmoscale.engine.execution.clusters.slurm.commands import JobQueue
from osmoscale.engine.execution.clusters.slurm.pool import ENDED, JobPool
from osmoscale.engine.execution.clusters.slurm.script import job_script, log_folder
from osmoscale.engine.execution.clusters.slurm.settings import SlurmSettings
from osmoscale.errors import InputError, OsmoscaleWarning
from osmoscale.host.files import read_json, write_json
from osmoscale.host.progress import say
from osmoscale.node.keys import private_keys
from osmoscale.node.resources import own_address
from osmoscale.node.settings import LOOPBACK

# Seconds between two looks at the queue.
SHORTEST_PAUSE = 3.0  # after a change
LONGEST_PAUSE = 60.0  # when nothing has happened for long
AFTER_CANCELLING = (0.5, 1, 2, 4, 4)  # while the jobs end


@contextmanager
def jobs(settings: SlurmSettings, dashboard: bool, folders: Folders) -> Iterator[Connection]:
    """Start a scheduler here, and keep jobs of workers in SLURM's queue until the block ends."""
    if not shutil.which("sbatch"):
        raise InputError("--cluster needs SLURM, but sbatch is not on the PATH. Run this on a login node.")

    interface = settings.driver_interface or settings.interface
    host = own_address(interface)
    if host == LOOPBACK and not interface:
        message = "This host's name leads to 127.0.0.1, so jobs on other machines cannot join. Set driver_interface."
        warnings.warn(message, OsmoscaleWarning, stacklevel=1)
    require_open_files(settings.jobs * settings.workers)
    log_folder(folders).mkdir(exist_ok=True)

    with private_keys(folders.shared) as keys, own_scheduler(host, keys.security, dashboard) as client:
        queue = JobQueue.of(f"osmoscale-{uuid.uuid4().hex[:8]}", settings, keys.environment)
        script = job_script(settings, folders, client.scheduler.address, keys.folder)
        watcher = JobWatcher(JobPool(queue, script, settings.jobs, log_folder(folders)))
        with _cancelling(queue, watcher, folders.folder / ".slurm-jobs.json"):
            watcher.start()
            yield Connection(client, tend=watcher.tend, release=watcher.release)


class JobWatcher(threading.Thread):
    """A thread that polls the pool, ever more rarely while nothing happens. A slow controller then holds up no task.

    The driver's thread calls `tend`, `release` and `stop`. The two threads need no lock, since the lists and sets that
    they share are replaced whole, and never changed in place.
    """

    def __init__(self, pool: JobPool) -> None:
        super().__init__(name="osmoscale-slurm", daemon=True)
        self._pool = pool
        self._pause = SHORTEST_PAUSE
        self._stopping = threading.Event()
        self._error: Exception | None = None

    def run(self) -> None:
        """Poll until stopped. An error ends the thread, and is kept for `tend` to raise."""
        try:
            while not self._stopping.is_set():
                has_changed = self._pool.poll(self._stopping.is_set)
                self._pause = SHORTEST_PAUSE if has_changed else min(2 * self._pause, LONGEST_PAUSE)
                self._wait_for_next_poll()
        except Exception as error:
            self._error = error

    def _wait_for_next_poll(self) -> None:
        """Wait out the pause in short steps, since the driver's thread may shorten it meanwhile."""
        start = time.monotonic()
        while time.monotonic() - start < self._pause:
            if self._stopping.wait(SHORTEST_PAUSE / 10):
                return

    def tend(self, joined: int, names: list[str]) -> str:
        """Tell the pool of the workers, and return the jobs' states in words. This is a `Connection.tend`."""
        if self._error:
            raise self._error
        if len(names) < len(self._pool.names):  # a job may have ended
            self._pause = SHORTEST_PAUSE
        self._pool.joined = joined
        self._pool.names = names
        return self._pool.state

    def release(self, workers: set[str], hosts: set[str]) -> None:
        """Tell the pool of the retired workers and hosts, and have it polled soon. This is a `Connection.release`."""
        self._pool.retired_workers = workers
        self._pool.retired_nodes = hosts
        self._pause = SHORTEST_PAUSE

    def stop(self) -> bool:
        """Stop polling. Return whether it is certain that no submission is still on its way."""
        self._stopping.set()
        if self.is_alive():
            self.join(timeout=5)
        return not self.is_alive() and not self._pool.has_unanswered_submission


@contextmanager
def _cancelling(queue: JobQueue, watcher: JobWatcher, note: Path) -> Iterator[None]:
    """Cancel the jobs on every way out of the block.

    If this process is killed, or cannot make sure that they are gone, a watchdog cancels them. If its whole node is
    lost, the file `note` lets the next driver do it.
    """
    _cancel_earlier_jobs(queue, note)
    write_json(note, {"name": queue.name, "cluster": queue.cluster})
    watchdog = queue.start_watchdog()
    all_are_gone = False
    try:
        yield
    finally:
        try:
            none_can_follow = watcher.stop()
            if queue.cancel():
                all_are_gone = _wait_for_jobs_to_end(queue) and none_can_follow
            else:
                say(f"SLURM does not answer. The jobs are cancelled once it does, or by: {queue.cancel_line}")
        finally:
            assert watchdog.stdin
            if all_are_gone:
                watchdog.communicate(b"\n")  # calls it off
                _remove_note(queue, note)
            watchdog.stdin.close()


def _cancel_earlier_jobs(queue: JobQueue, note: Path) -> None:
    """Cancel the jobs that an earlier driver's `note` names, if it has left one."""
    earlier = read_json(note)
    if earlier:
        earlier_queue = replace(queue, name=str(earlier.get("name")), cluster=earlier.get("cluster"))
        earlier_queue.cancel()


def _remove_note(queue: JobQueue, note: Path) -> None:
    """Remove the `note`, unless a later driver has written its own there."""
    with suppress(OSError):
        if read_json(note).get("name") == queue.name:
            note.unlink()


def _wait_for_jobs_to_end(queue: JobQueue) -> bool:
    """Return whether squeue shows, within a few looks, that all jobs have ended."""
    for pause in AFTER_CANCELLING:
        time.sleep(pause)
        states = queue.states()
        if states is None:
            return False
        if all(state.startswith(ENDED) for state in states.values()):
            return True
    return False
