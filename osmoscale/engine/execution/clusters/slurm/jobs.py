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

FASTEST, SLOWEST = 3.0, 60.0  # seconds between two looks at the queue


@contextmanager
def jobs(settings: SlurmSettings, dashboard: bool, folders: Folders) -> Iterator[Connection]:
    if not shutil.which("sbatch"):
        raise InputError("--cluster needs SLURM, but sbatch is not on the PATH. Run this on a login node.")
    interface = settings.driver_interface or settings.interface
    if (host := own_address(interface)) == LOOPBACK and not interface:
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
    """Polls the pool, ever more rarely while nothing happens. A slow controller then holds up no task."""

    def __init__(self, pool: JobPool) -> None:
        super().__init__(name="osmoscale-slurm", daemon=True)
        self._pool, self._pause = pool, FASTEST
        self._stopping = threading.Event()
        self._error: Exception | None = None

    def run(self) -> None:
        try:
            while not self._stopping.is_set():
                has_changed = self._pool.poll(self._stopping.is_set)
                self._pause = FASTEST if has_changed else min(2 * self._pause, SLOWEST)
                polled = time.monotonic()
                while time.monotonic() - polled < self._pause and not self._stopping.wait(FASTEST / 10):
                    pass
        except Exception as error:
            self._error = error

    def tend(self, joined: int, names: list[str]) -> str:
        if self._error:
            raise self._error
        if len(names) < len(self._pool.names):  # a job may have ended
            self._pause = FASTEST
        self._pool.joined, self._pool.names = joined, names
        return self._pool.state

    def release(self, workers: set[str], hosts: set[str]) -> None:
        self._pool.retired, self._pool.retired_nodes = workers, hosts
        self._pause = FASTEST

    def stop(self) -> bool:
        """Whether no submission can still be on its way."""
        self._stopping.set()
        if self.is_alive():
            self.join(5)
        return not self.is_alive() and not self._pool.has_doubt


@contextmanager
def _cancelling(queue: JobQueue, watcher: JobWatcher, note: Path) -> Iterator[None]:
    """Cancel the jobs on every way out. If the driver's whole node is lost, `note` lets the next driver do it."""
    if left := read_json(note):
        replace(queue, name=str(left.get("name")), cluster=left.get("cluster")).cancel()
    write_json(note, {"name": queue.name, "cluster": queue.cluster})
    watchdog, is_done = queue.watchdog(), False
    try:
        yield
    finally:
        try:
            is_settled = watcher.stop()
            if queue.cancel():
                is_done = _drains(queue) and is_settled
            else:
                say(f"SLURM does not answer. The jobs are cancelled once it does, or by: {queue.cancel_line}")
        finally:
            assert watchdog.stdin
            if is_done:
                watchdog.communicate(b"\n")
                with suppress(OSError):
                    if read_json(note).get("name") == queue.name:
                        note.unlink()
            watchdog.stdin.close()


def _drains(queue: JobQueue) -> bool:
    for pause in (0.5, 1, 2, 4, 4):
        time.sleep(pause)
        states = queue.states()
        if states is None or all(state.startswith(ENDED) for state in states.values()):
            return states is not None
    return False
