"""Compiling forms in a private folder, and sharing only caches that are finished.

The form compiler's own cache has a lock without an owner: a compile that is killed blocks that
form for good, and a slow one makes the other workers fail.
"""

import os
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import dolfinx

from osmoscale.host.files import replacing


def compile_forms(*forms: Any) -> list[Any]:
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    shared = home / "osmoscale" / f"dolfinx-{dolfinx.__version__}-{sys.implementation.cache_tag}"
    with tempfile.TemporaryDirectory(prefix="osmoscale-forms-", ignore_cleanup_errors=True) as name:
        private = Path(name)
        with suppress(OSError):
            for library in shared.glob("*.so"):
                shutil.copy(library, private)
                # These two tell the compiler that the library is there and complete.
                for suffix in (".c", ".c.cached"):
                    (private / (library.name.partition(".")[0] + suffix)).touch()
        options = {"cache_dir": private, "cffi_extra_compile_args": ["-O2", "-g0", "-fno-math-errno"]}
        compiled = [dolfinx.fem.form(form, jit_options=options) for form in forms]
        with suppress(OSError):  # a read-only home only costs time
            for library in private.glob("*.so"):
                if not (shared / library.name).exists():
                    with replacing(shared / library.name) as file:
                        file.write(library.read_bytes())
    return compiled
