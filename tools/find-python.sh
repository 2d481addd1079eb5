#!/bin/sh
# Print a Python for which the expression $1 about `v`, its (major, minor) version, holds.
# Each candidate is run, because version managers leave shims on the PATH that fail when called.
suits() {
    "$2" -c "import ensurepip, sys; v = sys.version_info[:2]; sys.exit(not ($1))" >/dev/null 2>&1 && echo "$2"
}

if [ -n "${PYTHON:-}" ]; then
    suits "$1" "$PYTHON"
    exit
fi
for candidate in python3.12 python3.13 python3.14 python3.11 python3 python \
    "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python \
    "$(pyenv root 2>/dev/null)"/versions/3.*/bin/python \
    "$HOME"/.local/share/uv/python/*/bin/python3; do
    suits "$1" "$candidate" && exit
done
exit 1
