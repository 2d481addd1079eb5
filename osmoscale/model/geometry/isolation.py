"""Running others' readers and meshers in a process of their own, since a bad input can hang or crash them.

`isolated` starts the process, in which `serve` runs. Arguments and results pass through two files of arrays.
"""

import resource
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

MAX_REASON = 200  # characters of an exception's message that are passed on

Arrays = dict[str, Any]  # by name: arrays, or what NumPy can make arrays of


class Failure(Exception):
    """A reader or a mesher has failed. The message is the reason, as a clause."""


def isolated(function: Callable[..., Arrays], seconds: float, **arguments: Any) -> Arrays:
    """Return what a module's `function` gives for the `arguments`, in a new process.

    Raises `Failure` if it raises, crashes, or takes more than so many `seconds` of processor time.
    """
    with tempfile.TemporaryDirectory(prefix="osmoscale-") as folder:
        np.savez(Path(folder, "in.npz"), **arguments)

        # The command line has the four arguments of `serve`, and then this process's import path.
        program = f"import sys; sys.path[:] = sys.argv[5:]; from {__name__} import serve; serve(*sys.argv[1:5])"
        request = [function.__module__, function.__name__, folder, str(int(seconds) + 1)]
        command = [sys.executable, "-c", program, *request, *sys.path]
        status = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True).returncode
        if status == -signal.SIGXCPU:
            raise Failure(f"it did not finish in {seconds:.0f} s")
        if status != 0:
            raise Failure(f"it crashed with status {status}")

        with np.load(Path(folder, "out.npz"), allow_pickle=False) as archive:
            result = dict(archive)
    if "failure" in result:
        raise Failure(str(result["failure"]))
    return result


def serve(module: str, name: str, folder: str, seconds: str) -> None:
    """Call a function with the arguments in the `folder`, and leave its result there, or its "failure"."""
    function = getattr(import_module(module), name)
    _limit_resources(int(seconds))
    try:
        with np.load(Path(folder, "in.npz"), allow_pickle=False) as archive:
            arguments = {key: value if value.ndim else value.item() for key, value in archive.items()}
        result = function(**arguments)
    except Exception as error:
        result = {"failure": _as_clause(error)}
    np.savez(Path(folder, "out.npz"), **result)


def _limit_resources(seconds: int) -> None:
    """Have the system end this process after so many further `seconds` of processor time, without a core dump."""
    usage = resource.getrusage(resource.RUSAGE_SELF)
    limit = int(usage.ru_utime + usage.ru_stime) + seconds
    _, hard_limit = resource.getrlimit(resource.RLIMIT_CPU)
    if hard_limit != resource.RLIM_INFINITY:
        limit = min(limit, hard_limit)
    resource.setrlimit(resource.RLIMIT_CPU, (limit, hard_limit))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def _as_clause(error: Exception) -> str:
    """Return an exception's message as one short line, after its type unless that is `Failure`."""
    text = " ".join(str(error).split()).rstrip(".")[:MAX_REASON]
    if isinstance(error, Failure):
        return text
    return f"{type(error).__name__}: {text}".rstrip(": ")
