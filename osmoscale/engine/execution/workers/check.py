"""The check that every worker passes before it gets a task, late joiners too."""

import hashlib
import os
import socket
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from distributed import get_worker

from osmoscale.engine.execution import task
from osmoscale.engine.execution.broadcast import Broadcast
from osmoscale.engine.execution.staleness import outdated
from osmoscale.engine.storage.location import obstacle
from osmoscale.host.runtime import isolate_mpi
from osmoscale.node.vitals import Process

Check = Callable[[], str | None]
SAME_ENVIRONMENT = "Start the workers from the driver's environment."

_verdicts: dict[str, str | None] = {}


@cache
def installation() -> str:
    """A digest of osmoscale's source as this process first saw it, since a version number does not see edits."""
    sources = sorted(Path(__file__).parents[3].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:10]


@dataclass(frozen=True)
class WorkerReport:
    """What a worker says of itself. `problem` is why it cannot take part, and `id` differs from process to process."""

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
    """`demands` holds the store, the key of an object just put there, the model's check, and the code's marks."""

    demands: Broadcast
    source: str = field(default_factory=installation)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def report(self) -> WorkerReport:
        """As a task. It waits for the one before it, and so also shows that the worker is free."""
        worker = get_worker()
        with task.lock:
            if not (problem := self._problem()):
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
        """A process looks once a session."""
        if self.token not in _verdicts:
            try:
                _verdicts[self.token] = self._inspect()
            except Exception as error:
                _verdicts[self.token] = f"{type(error).__name__}: {error}"
        return _verdicts[self.token]

    def _inspect(self) -> str | None:
        if installation() != self.source:
            return f"its osmoscale is {installation()}, the driver's is {self.source}. {SAME_ENVIRONMENT}"
        isolate_mpi()
        objects, key, check, marks = self.demands.content
        return outdated(marks) or obstacle(objects, key) or (check() if check else None)


def refusal(name: str, address: str, problem: str) -> str:
    return f"Worker {name}{'' if name == address else f' at {address}'} cannot take part: {problem}"
