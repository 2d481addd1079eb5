#!/bin/sh
# Make .venv with a Python that the DOLFINx wheel supports, or say what is missing.
set -eu
fail() {
    echo "$1" >&2
    exit 1
}

[ "$(uname -sm)" = "Linux x86_64" ] ||
    fail "The DOLFINx wheel is for x86-64 Linux. Elsewhere, use conda: see cluster/environment.yml."
compiler=${CC:-cc}
command -v "${compiler%% *}" >/dev/null ||
    fail "DOLFINx needs a C compiler, and $compiler is missing. Install one (Debian: gcc), or set CC."
.venv/bin/python -c "import pip, sys; sys.exit(sys.version_info < (3, 12))" 2>/dev/null && exit
python=$(sh "$(dirname "$0")/find-python.sh" "v >= (3, 12)") ||
    fail "Training needs Python 3.12 or later with its venv module; ${PYTHON:+PYTHON=$PYTHON is not that, and }none was found. Install one, then: make PYTHON=/path/to/python"
"$python" -m venv --clear .venv
