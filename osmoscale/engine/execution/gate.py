"""The check that every worker passes before it takes a task, late joiners too.

This module travels to the workers by value and imports nothing of osmoscale at the top, so that
it can also report a worker on which osmoscale is missing or different.
"""

import hashlib
import importlib.util
import pickle
import sys
from pathlib import Path
from typing import Any

import cloudpickle
from distributed import WorkerPlugin

cloudpickle.register_pickle_by_value(sys.modules[__name__])


def installation() -> str:
    """A digest of osmoscale's source, since a version number does not see edits."""
    spec = importlib.util.find_spec("osmoscale")
    if spec is None or spec.origin is None:
        return "missing"
    sources = sorted(Path(spec.origin).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:10]


class Gate(WorkerPlugin):
    """`key` names an object that the driver has just put in the store."""

    def __init__(self, topic: str, objects: Any, key: str, check: Any) -> None:
        self.topic, self.key, self.expected = topic, key, installation()
        self.objects, self.check = cloudpickle.dumps(objects), cloudpickle.dumps(check)
        self.problem: str | None = None

    def setup(self, worker: Any) -> None:
        try:
            problem = self._inspect()
        except Exception as error:
            problem = f"{type(error).__name__}: {error}"
        if problem:
            self.problem = f"Worker {worker.name} at {worker.address} cannot take part: {problem}"
        memory = worker.memory_manager.memory_limit
        worker.log_event(self.topic, {"address": worker.address, "memory": memory, "problem": self.problem})

    def _inspect(self) -> str | None:
        if (found := installation()) != self.expected:
            return (
                f"its osmoscale is {found}, the driver's is {self.expected}. "
                "Start the workers from the driver's environment."
            )
        from osmoscale.engine.storage.location import obstacle
        from osmoscale.host.runtime import isolate_mpi

        if problem := obstacle(pickle.loads(self.objects), self.key):
            return problem
        isolate_mpi()
        check = pickle.loads(self.check)
        return check() if check else None
