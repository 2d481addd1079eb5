"""Running others' readers and meshers in a process of their own, since a bad input can hang or crash them."""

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

Arrays = dict[str, Any]


class Failure(Exception):
    """With the reason, as a clause."""


def isolated(function: Callable[..., Arrays], seconds: float, **arguments: Any) -> Arrays:
    """Call a module's `function` with arrays, for at most so many `seconds` of processor time."""
    with tempfile.TemporaryDirectory(prefix="osmoscale-") as folder:
        np.savez(Path(folder, "in.npz"), **arguments)
        start = f"import sys; sys.path[:] = sys.argv[5:]; from {__name__} import serve; serve(*sys.argv[1:5])"
        words = function.__module__, function.__name__, folder, str(int(seconds) + 1), *sys.path
        done = subprocess.run([sys.executable, "-c", start, *words], stdin=subprocess.DEVNULL, capture_output=True)
        if done.returncode == -signal.SIGXCPU:
            raise Failure(f"it did not finish in {seconds:.0f} s")
        if done.returncode:
            raise Failure(f"it crashed with status {done.returncode}")
        with np.load(Path(folder, "out.npz"), allow_pickle=False) as archive:
            result = dict(archive)
    if "failure" in result:
        raise Failure(str(result["failure"]))
    return result


def serve(module: str, name: str, folder: str, seconds: str) -> None:
    function = getattr(import_module(module), name)
    used, (_, hard) = resource.getrusage(resource.RUSAGE_SELF), resource.getrlimit(resource.RLIMIT_CPU)
    limit = int(used.ru_utime + used.ru_stime) + int(seconds)
    resource.setrlimit(resource.RLIMIT_CPU, (limit if hard == resource.RLIM_INFINITY else min(limit, hard), hard))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    try:
        with np.load(Path(folder, "in.npz"), allow_pickle=False) as archive:
            result = function(**{key: value if value.ndim else value.item() for key, value in archive.items()})
    except Exception as error:
        text = " ".join(str(error).split()).rstrip(".")[:200]
        result = {"failure": text if isinstance(error, Failure) else f"{type(error).__name__}: {text}".rstrip(": ")}
    np.savez(Path(folder, "out.npz"), **result)
