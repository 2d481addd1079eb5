"""Compiling forms in a private folder, and sharing only caches that are finished.

The form compiler's own cache has a lock without an owner: a compile that is killed blocks that
form for good, and a slow one makes the other workers fail.
"""

import hashlib
import os
import platform
import re
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import dolfinx
import ufl
from mpi4py import MPI

from osmoscale.host.files import replacing

TOOLCHAIN = ("CC", "CFLAGS", "CPPFLAGS", "LDFLAGS", "LDSHARED")


def compile_forms(*forms: Any) -> list[Any]:
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    shared = home / "osmoscale" / f"dolfinx-{dolfinx.__version__}-{sys.implementation.cache_tag}-{_toolchain()}"
    with tempfile.TemporaryDirectory(prefix="osmoscale-forms-", ignore_cleanup_errors=True) as name:
        private = Path(name)
        with suppress(OSError):
            for library in shared.glob("*.so"):
                shutil.copy(library, private)
                # These two tell the compiler that the library is there and complete.
                for suffix in (".c", ".c.cached"):
                    (private / (library.name.partition(".")[0] + suffix)).touch()
        options = {"cache_dir": private, "cffi_extra_compile_args": ["-O2", "-g0", "-fno-math-errno"]}
        compiled = [dolfinx.fem.form(form, jit_options=options, jit_comm=MPI.COMM_SELF) for form in forms]
        with suppress(OSError):  # a read-only home only costs time
            for library in private.glob("*.so"):
                if not (shared / library.name).exists():
                    with replacing(shared / library.name) as file:
                        file.write(library.read_bytes())
    return compiled


def compile_trial_form() -> None:
    """Past every cache."""
    measure = ufl.dx(domain=dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 1))
    with tempfile.TemporaryDirectory(prefix="osmoscale-forms-", ignore_cleanup_errors=True) as folder:
        dolfinx.fem.form(ufl.as_ufl(2.0) * measure, jit_options={"cache_dir": Path(folder)})


def _toolchain() -> str:
    """A digest of all that decides where compiled code can run: nodes that share a home may differ in it."""
    compiler = shutil.which((os.environ.get("CC") or "cc").split()[0])
    marks = [platform.machine(), platform.libc_ver(), compiler, *map(os.environ.get, TOOLCHAIN), _processor()]
    return hashlib.sha256(repr(marks).encode()).hexdigest()[:12]


def _processor() -> str:
    """Its instruction sets, which -march=native would use."""
    with suppress(OSError):
        if found := re.search(r"^(flags|Features)\s*:(.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE):
            return found[2]
    return platform.processor()
