"""The check that every worker passes before it gets a task, late joiners too."""

import hashlib
import os
import socket
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import NamedTuple

from distributed import get_worker

from osmoscale.engine.execution import task
from osmoscale.engine.execution.broadcast import Broadcast
from osmoscale.engine.execution.staleness import outdated
from osmoscale.engine.storage.location import obstacle
from osmoscale.engine.storage.objects import Objects
from osmoscale.host.runtime import isolate_mpi
from osmoscale.node.vitals import Process

Check = Callable[[], str | None]  # runs on a worker, and returns what that lacks for the model, if anything
SAME_ENVIRONMENT = "Start the workers from the driver's environment."

_problems: dict[str, str | None] = {}  # what this process has found, by the token of the check


@cache
def installation() -> str:
    """Return a digest of osmoscale's source as this process first saw it, since a version number does not see edits."""
    package = Path(__file__).parents[3]
    sources = sorted(package.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:10]


class Demands(NamedTuple):
    """What a session asks of each worker, beside having the same osmoscale.

    Attributes:
        objects: The store, which the worker must be able to read and write.
        probe_key: The key of an object that the driver has just put there.
        model_check: The session's own check, if it has one.
        module_digests: The digests of the user's modules, as the driver has loaded them.
    """

    objects: Objects
    probe_key: str
    model_check: Check | None
    module_digests: dict[str, str]


@dataclass(frozen=True)
class WorkerReport:
    """What a worker says of itself in answer to the check.

    Attributes:
        id: Dask's id for it, which differs from process to process.
        address, name: Its address and its name in Dask, which a later process may have too.
        host: The name of its node.
        nanny: The address of its nanny, if it has one.
        memory: Its memory limit in bytes, if it has one.
        process: By which another process of its node can find it.
        problem: Why it cannot take part, or None if it has passed.
    """

    id: str
    address: str
    name: str
    host: str
    nanny: str | None
    memory: int | None
    process: Process
    problem: str | None


@dataclass(frozen=True)
class WorkerCheck:
    """One session's check. It is made on the driver, and its methods run on the workers.

    Attributes:
        demands: The session's `Demands`. They are unpickled only on a worker that has the same osmoscale.
        source: The digest of the driver's osmoscale.
        token: Tells this check from those of other sessions.
    """

    demands: Broadcast
    source: str = field(default_factory=installation)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def report(self) -> WorkerReport:
        """Check this worker, as a task. That waits for the task before it, and so also shows that it is free."""
        worker = get_worker()
        with task.lock:
            problem = self._problem()
            if not problem:
                task.prepare_process()

        return WorkerReport(
            id=worker.id,
            address=worker.address,
            name=str(worker.name),
            host=os.environ.get("SLURMD_NODENAME") or socket.gethostname(),
            nanny=worker.nanny,
            memory=worker.memory_manager.memory_limit,
            process=task.this_process(worker),
            problem=problem,
        )

    def _problem(self) -> str | None:
        """Return why this process cannot take part, or None. It looks once a session, and remembers what it found."""
        if self.token not in _problems:
            try:
                _problems[self.token] = self._find_problem()
            except Exception as error:
                _problems[self.token] = f"{type(error).__name__}: {error}"
        return _problems[self.token]

    def _find_problem(self) -> str | None:
        """Return the first that is amiss of osmoscale, the user's modules, the store and the model's needs."""
        if installation() != self.source:
            return f"its osmoscale is {installation()}, the driver's is {self.source}. {SAME_ENVIRONMENT}"

        isolate_mpi()  # before the demands are unpickled, which may import MPI
        demands: Demands = self.demands.content
        problem = outdated(demands.module_digests)
        if not problem:
            problem = obstacle(demands.objects, demands.probe_key)
        if problem:
            return problem
        return demands.model_check() if demands.model_check else None


def refusal(name: str, address: str, problem: str) -> str:
    """Return the line that tells the user why a worker cannot take part."""
    where = "" if name == address else f" at {address}"
    return f"Worker {name}{where} cannot take part: {problem}"
