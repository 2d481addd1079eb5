"""The ways in which an item can fail on a worker, each with the words that users get."""

import signal
import traceback
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import cloudpickle

from osmoscale.errors import OsmoscaleError
from osmoscale.host.progress import size
from osmoscale.node.vitals import Vitals

MORE_MEMORY = "give workers more, by --memory-limit or by memory in the cluster file"


class Kind(Enum):
    ERROR = auto()  # an exception that is no verdict on a parameter: a bug, or a store that fails
    NOT_FINITE = auto()  # a result that holds NaN or infinity, and may be right
    SOLVE = auto()
    TIMEOUT = auto()
    MEMORY = auto()
    CRASH = auto()
    FREEZE = auto()
    KILL = auto()  # by a signal from outside
    LOSS = auto()  # of the whole job or node


@dataclass(frozen=True)
class Failure:
    """`cause` reads on after a colon. `error` and `traceback` are an `ERROR`'s, `value` is a `NOT_FINITE`'s."""

    kind: Kind
    cause: str
    step: int | None = None
    error: BaseException | None = None
    traceback: str = ""
    value: Any = None


class FailedSolve(Exception):
    """Raised in a task for what a parameter may be to blame for."""

    def __init__(self, cause: str, step: int | None = None, kind: Kind = Kind.SOLVE) -> None:
        super().__init__(cause)
        self.failure = Failure(kind, cause, step)


def overtime(limit: float, place: str | None = None) -> str:
    where = f" (in {place})" if place else ""
    return f"it outlasted its time limit of {limit:g} s{where}; raise --solve-timeout, or timeout=, if it was only slow"


def of_exception(error: BaseException, worker: str, memory: int | None) -> Failure:
    """On the worker of that name and `memory` limit."""
    if isinstance(error, FailedSolve):
        return error.failure
    if isinstance(error, MemoryError):
        return Failure(Kind.MEMORY, f"it ran out of memory ({_limit(memory)}); {MORE_MEMORY}")

    cause = f"{type(error).__name__}: {error}"
    trace = "".join(traceback.format_exception(error))
    if not (isinstance(error, OsmoscaleError | OSError) and _travels(error)):
        place = traceback.extract_tb(error.__traceback__)[-1]
        error = OsmoscaleError(f"A task on worker {worker} raised {cause} ({place.filename}, line {place.lineno}).")
    return Failure(Kind.ERROR, cause, error=error, traceback=trace)


def of_death(vitals: Vitals | None, memory: int | None, *, had_nanny: bool) -> Failure:
    """Of a worker with that `memory` limit. Without `vitals`, no process of its node has answered."""
    if vitals and vitals.exceeded_limit:
        return Failure(Kind.TIMEOUT, overtime(vitals.exceeded_limit, vitals.stuck_at))
    if vitals and vitals.outgrew_memory:
        return Failure(Kind.MEMORY, f"it outgrew its memory ({_limit(memory)}); {MORE_MEMORY}")
    if had_nanny and not (vitals and vitals.will_restart):
        return Failure(Kind.LOSS, "its job ended or its node was lost, as when walltime or the job's memory runs out")
    if vitals and vitals.state != "gone":
        return Failure(Kind.LOSS, "it lost its connection to the scheduler")
    if not vitals or vitals.exit_code is None:
        return Failure(Kind.CRASH, "its process died; see the workers' logs")
    if vitals.exit_code >= 0:
        return Failure(Kind.CRASH, f"its process exited with status {vitals.exit_code}; see the workers' logs")

    number = -vitals.exit_code
    if number == signal.SIGKILL:
        return Failure(Kind.KILL, f"its process was killed; if that was for memory ({_limit(memory)}), {MORE_MEMORY}")
    if number == signal.SIGTERM:
        return Failure(Kind.KILL, "its process was terminated")
    return Failure(Kind.CRASH, f"its process crashed ({signal.strsignal(number)}); see the workers' logs")


def _limit(memory: int | None) -> str:
    return f"the limit is {size(memory)}" if memory else "Dask sets it no limit"


def _travels(error: BaseException) -> bool:
    try:
        cloudpickle.loads(cloudpickle.dumps(error))
    except Exception:
        return False
    return True
