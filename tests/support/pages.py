"""The code blocks of the manual's pages, and running them as a reader would."""

import re
import shlex


def blocks(page):
    """Each as (language, code)."""
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run_commands(lines, cli, client):
    for line in lines.splitlines():
        program, *arguments = shlex.split(line)
        assert program == "osmoscale"
        if arguments[0] in ("train", "validate") and "--cluster" not in arguments:
            arguments += ["--scheduler", client.scheduler.address]  # spares starting workers
        status, _, errors = cli(*arguments)
        assert status == 0, errors
