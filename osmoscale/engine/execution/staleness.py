"""Telling whether a worker still runs an old version of the user's own modules.

Classes and functions of a module travel by name. After an edit and a reload in a notebook, workers
that imported the module before would go on with what they have.
"""

import hashlib
import os
import sys
import sysconfig
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any

import psutil

LIBRARIES = (sysconfig.get_path("stdlib"), os.path.dirname(os.path.dirname(os.path.dirname(__file__))) + os.sep)
PLAIN = (bool, int, float, complex, str, bytes, type(None))


def code_marks() -> dict[str, str]:
    """A digest of each module that this process has loaded and that is not installed."""
    marks = {}
    for name, module in list(sys.modules.items()):
        path = vars(module).get("__file__") if isinstance(module, ModuleType) else None
        if isinstance(path, str) and name[:2] != "__" and not path.startswith(LIBRARIES) and "-packages" not in path:
            marks[name] = _mark(module)
    return marks


def outdated(marks: dict[str, str]) -> str | None:
    """Why this worker's code is not that of the driver's `marks`. Only files that changed since it started count."""
    started = psutil.Process().create_time() - 1  # which is known to a second
    for name, mark in marks.items():
        with suppress(KeyError, OSError, TypeError):
            module = sys.modules[name]
            if os.stat(module.__file__ or "").st_mtime > started and _mark(module) != mark:
                return (
                    f"it imported another version of the module {name}, which has changed since it started. "
                    "Reload the module here, and restart the workers, as with client.restart()."
                )
    return None


def _mark(module: ModuleType) -> str:
    own = [
        (name, _described(value, module.__name__))
        for name, value in vars(module).items()
        if name[0] != "_" or callable(value)
    ]
    text = "\n".join(sorted(f"{name}={described}" for name, described in own if described))
    return hashlib.sha256(text.encode()).hexdigest()


def _described(value: Any, home: str, depth: int = 0) -> str:
    """Code and constants, without line numbers; nothing for what may change as a program runs."""
    if isinstance(value, PLAIN):
        return repr(value)
    if depth > 8:
        return ""

    def parts(*values: Any) -> str:
        return "(" + "".join([_described(each, home, depth + 1) + "," for each in values]) + ")"

    if isinstance(value, tuple):
        return parts(*value)
    if isinstance(value, CodeType):
        return parts(value.co_code, value.co_consts, value.co_names)
    if isinstance(value, FunctionType) and value.__module__ == home:
        return parts(value.__code__, value.__defaults__)
    if isinstance(value, type) and value.__module__ == home:
        members = sorted((name, each) for name, each in vars(value).items() if name[0] != "_" or callable(each))
        return parts(*members)
    if isinstance(value, property | staticmethod | classmethod):
        return parts(getattr(value, "fget", None) or getattr(value, "__func__", None))
    return ""
