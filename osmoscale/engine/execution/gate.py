"""The check that every worker passes before it takes a task, late joiners too."""

import hashlib
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from osmoscale.engine.execution.parcel import Parcel
from osmoscale.engine.execution.staleness import outdated
from osmoscale.engine.storage.location import obstacle
from osmoscale.host.runtime import isolate_mpi

Check = Callable[[], str | None]
SAME_ENVIRONMENT = "Start the workers from the driver's environment."

_verdicts: dict[str, str | None] = {}


@cache
def installation() -> str:
    """A digest of osmoscale's source as this process first saw it, since a version number does not see edits."""
    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:10]


@dataclass(frozen=True)
class Gate:
    """`demands` holds the store, the key of an object just put there, the model's check, and the code's marks."""

    demands: Parcel
    source: str = field(default_factory=installation)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def problem(self) -> str | None:
        """Why this worker cannot take part. It looks once a session."""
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
