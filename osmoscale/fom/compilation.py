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

COMPILER_VARIABLES = ("CC", "CFLAGS", "CPPFLAGS", "LDFLAGS", "LDSHARED")


def compile_forms(*forms: Any) -> list[Any]:
    """Return the DOLFINx form of each UFL form. Only those that the shared cache lacks are compiled."""
    shared = _shared_cache()
    with tempfile.TemporaryDirectory(prefix="osmoscale-forms-", ignore_cleanup_errors=True) as folder:
        private = Path(folder)
        with suppress(OSError):
            _fetch_libraries(shared, private)

        options = {"cache_dir": private, "cffi_extra_compile_args": ["-O2", "-g0", "-fno-math-errno"]}
        compiled = [dolfinx.fem.form(form, jit_options=options, jit_comm=MPI.COMM_SELF) for form in forms]

        with suppress(OSError):  # a read-only home only costs time
            _publish_libraries(private, shared)
    return compiled


def compile_trial_form() -> None:
    """Compile a tiny form without any cache, to find out whether the compiler works."""
    measure = ufl.dx(domain=dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 1))
    with tempfile.TemporaryDirectory(prefix="osmoscale-forms-", ignore_cleanup_errors=True) as folder:
        dolfinx.fem.form(ufl.as_ufl(2.0) * measure, jit_options={"cache_dir": Path(folder)})


def _shared_cache() -> Path:
    """Return the folder of the finished libraries for this DOLFINx, this Python and this toolchain."""
    caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return caches / "osmoscale" / f"dolfinx-{dolfinx.__version__}-{sys.implementation.cache_tag}-{_toolchain()}"


def _fetch_libraries(shared: Path, private: Path) -> None:
    """Copy the shared libraries to where the form compiler will find them."""
    for library in shared.glob("*.so"):
        shutil.copy(library, private)
        # These two files tell the compiler that the library is there and complete.
        module = library.name.partition(".")[0]
        for suffix in (".c", ".c.cached"):
            (private / (module + suffix)).touch()


def _publish_libraries(private: Path, shared: Path) -> None:
    """Add the new libraries to the shared cache. Each appears there whole, or not at all."""
    for library in private.glob("*.so"):
        if not (shared / library.name).exists():
            with replacing(shared / library.name) as file:
                file.write(library.read_bytes())


def _toolchain() -> str:
    """Return a digest of all that decides where compiled code can run. Nodes that share a home may differ in it."""
    compiler = shutil.which((os.environ.get("CC") or "cc").split()[0])
    settings = [os.environ.get(name) for name in COMPILER_VARIABLES]
    traits = [platform.machine(), platform.libc_ver(), compiler, *settings, _processor()]
    return hashlib.sha256(repr(traits).encode()).hexdigest()[:12]


def _processor() -> str:
    """Return the processor's instruction sets, which -march=native would use; or else its name."""
    with suppress(OSError):
        if match := re.search(r"^(flags|Features)\s*:(.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE):
            return match[2]
    return platform.processor()
