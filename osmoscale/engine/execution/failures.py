"""The ways in which an item can fail on a worker, each with the words that users get."""

import signal
import traceback
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import cloudpickle

from osmoscale.errors import OsmoscaleError
from osmoscale.host.progress import format_bytes
from osmoscale.node.vitals import Vitals

MORE_MEMORY = "give workers more, by --memory-limit or by memory in the cluster file"


class FailureKind(Enum):
    """What went wrong. Two failures of the same kind count as alike."""

    ERROR = auto()  # an exception that is no verdict on a parameter: a bug, or a store that fails
    NOT_FINITE = auto()  # a result that holds NaN or infinity, and may be right
    SOLVE = auto()  # the solver gave up, as on a tangled mesh
    TIMEOUT = auto()  # the solve outlasted its time limit
    MEMORY = auto()  # an allocation failed, or the process outgrew its memory limit
    CRASH = auto()  # the process ended by itself
    FREEZE = auto()  # the process was stopped, or stuck in a task
    KILL = auto()  # the process was ended by a signal from outside
    LOSS = auto()  # the whole job or node is gone, or cut off


@dataclass(frozen=True)
class Failure:
    """One failure of an item on a worker.

    Attributes:
        cause: Words for the user, which read on after a colon.
        step: The time step at which a solve failed, if that is known.
        error, traceback: For an `ERROR`, what the driver is to raise, and the traceback on the worker.
        value: For a `NOT_FINITE`, the result.
    """

    kind: FailureKind
    cause: str
    step: int | None = None
    error: BaseException | None = None
    traceback: str = ""
    value: Any = None


class FailedSolve(Exception):
    """Raised in a task for what a parameter may be to blame for."""

    def __init__(self, cause: str, step: int | None = None, kind: FailureKind = FailureKind.SOLVE) -> None:
        super().__init__(cause)
        self.failure = Failure(kind, cause, step)


def timeout_cause(limit: float, place: str | None = None) -> str:
    """Return the words for a solve that outlasted `limit` seconds, and was at that `place` in the code."""
    where = f" (in {place})" if place else ""
    return f"it outlasted its time limit of {limit:g} s{where}; raise --solve-timeout, or timeout=, if it was only slow"


def of_exception(error: BaseException, worker_name: str, memory_limit: int | None) -> Failure:
    """Return the failure that an exception in a task stands for.

    An `OsmoscaleError` or `OSError` that survives pickling is passed on as it is. Any other is put into words.
    """
    if isinstance(error, FailedSolve):
        return error.failure
    if isinstance(error, MemoryError):
        return Failure(FailureKind.MEMORY, f"it ran out of memory ({_describe_limit(memory_limit)}); {MORE_MEMORY}")

    cause = f"{type(error).__name__}: {error}"
    trace = "".join(traceback.format_exception(error))
    is_passed_on = isinstance(error, OsmoscaleError | OSError) and _survives_pickling(error)
    if not is_passed_on:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        place = f"{frame.filename}, line {frame.lineno}"
        error = OsmoscaleError(f"A task on worker {worker_name} raised {cause} ({place}).")
    return Failure(FailureKind.ERROR, cause, error=error, traceback=trace)


def of_death(vitals: Vitals | None, memory_limit: int | None, *, had_nanny: bool) -> Failure:
    """Return the failure that a worker's death stands for. Without `vitals`, no process of its node has answered."""
    if vitals and vitals.exceeded_limit:
        return Failure(FailureKind.TIMEOUT, timeout_cause(vitals.exceeded_limit, vitals.stuck_at))
    if vitals and vitals.outgrew_memory:
        return Failure(FailureKind.MEMORY, f"it outgrew its memory ({_describe_limit(memory_limit)}); {MORE_MEMORY}")
    if had_nanny and not (vitals and vitals.will_restart):
        return Failure(
            FailureKind.LOSS, "its job ended or its node was lost, as when walltime or the job's memory runs out"
        )
    if vitals and vitals.state != "gone":
        return Failure(FailureKind.LOSS, "it lost its connection to the scheduler")
    if not vitals or vitals.exit_code is None:
        return Failure(FailureKind.CRASH, "its process died; see the workers' logs")
    if vitals.exit_code >= 0:
        return Failure(FailureKind.CRASH, f"its process exited with status {vitals.exit_code}; see the workers' logs")
    return _of_signal(-vitals.exit_code, memory_limit)


def _of_signal(number: int, memory_limit: int | None) -> Failure:
    """Return the failure of a worker that the signal of that `number` has ended."""
    if number == signal.SIGKILL:
        limit = _describe_limit(memory_limit)
        return Failure(FailureKind.KILL, f"its process was killed; if that was for memory ({limit}), {MORE_MEMORY}")
    if number == signal.SIGTERM:
        return Failure(FailureKind.KILL, "its process was terminated")
    return Failure(FailureKind.CRASH, f"its process crashed ({signal.strsignal(number)}); see the workers' logs")


def _describe_limit(memory_limit: int | None) -> str:
    return f"the limit is {format_bytes(memory_limit)}" if memory_limit else "Dask sets it no limit"


def _survives_pickling(error: BaseException) -> bool:
    try:
        cloudpickle.loads(cloudpickle.dumps(error))
    except Exception:
        return False
    return True
