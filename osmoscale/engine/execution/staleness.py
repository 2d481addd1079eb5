"""Telling whether a worker still runs an old version of the user's own modules.

Classes and functions of a module travel by name. After an edit and a reload in a notebook, workers
that imported the module before would go on with what they have. So the driver sends a digest of each of its
modules, as it is loaded, and each worker compares those with its own.
"""

import hashlib
import os
import sys
import sysconfig
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any

import psutil

OSMOSCALE_FOLDER = os.path.dirname(os.path.dirname(os.path.dirname(__file__))) + os.sep
LIBRARY_FOLDERS = (sysconfig.get_path("stdlib"), OSMOSCALE_FOLDER)
CONSTANT_TYPES = (bool, int, float, complex, str, bytes, type(None))
MAX_DEPTH = 8  # of nesting, down to which tuples, classes and code are described


def module_digests() -> dict[str, str]:
    """Return the digest of each of the user's modules that this process has loaded, by the module's name."""
    return {name: _digest(module) for name, module in list(sys.modules.items()) if _is_users_module(name, module)}


def outdated(digests: dict[str, str]) -> str | None:
    """Return why this worker's code is not that of the driver's `digests`, or None if it is.

    Only files that have changed since the worker started count.
    """
    started = psutil.Process().create_time() - 1  # which is known to a second
    for name, digest in digests.items():
        with suppress(KeyError, OSError, TypeError):
            module = sys.modules[name]
            has_changed = os.stat(module.__file__ or "").st_mtime > started
            if has_changed and _digest(module) != digest:
                return (
                    f"it imported another version of the module {name}, which has changed since it started. "
                    "Reload the module here, and restart the workers, as with client.restart()."
                )
    return None


def _is_users_module(name: str, module: object) -> bool:
    """Return whether an entry of `sys.modules` has a file that is neither installed nor the main script."""
    if not isinstance(module, ModuleType):
        return False
    path = vars(module).get("__file__")
    if not isinstance(path, str) or name.startswith("__"):
        return False
    return not path.startswith(LIBRARY_FOLDERS) and "-packages" not in path


def _digest(module: ModuleType) -> str:
    """Return a digest of a module's code and constants, as they are in memory."""
    lines = []
    for name, value in _members(module):
        description = _describe(value, module.__name__)
        if description:
            lines.append(f"{name}={description}")
    return hashlib.sha256("\n".join(sorted(lines)).encode()).hexdigest()


def _members(owner: ModuleType | type) -> list[tuple[str, Any]]:
    """Return the names and values in a module or a class, less its private data."""
    return [(name, value) for name, value in vars(owner).items() if name[0] != "_" or callable(value)]


def _describe(value: Any, module_name: str, depth: int = 0) -> str:
    """Return a constant, or code of that module, as text without line numbers.

    The text is empty for other modules' code, and for whatever may change as a program runs.
    """
    if isinstance(value, CONSTANT_TYPES):
        return repr(value)
    if depth > MAX_DEPTH:
        return ""

    def describe_parts(*parts: Any) -> str:
        return "(" + "".join([_describe(part, module_name, depth + 1) + "," for part in parts]) + ")"

    if isinstance(value, tuple):
        return describe_parts(*value)
    if isinstance(value, CodeType):
        return describe_parts(value.co_code, value.co_consts, value.co_names)
    if isinstance(value, FunctionType) and value.__module__ == module_name:
        return describe_parts(value.__code__, value.__defaults__)
    if isinstance(value, type) and value.__module__ == module_name:
        return describe_parts(*sorted(_members(value)))
    if isinstance(value, property | staticmethod | classmethod):
        function = getattr(value, "fget", None) or getattr(value, "__func__", None)
        return describe_parts(function)
    return ""
