"""Calls to SLURM. Each has a time-out, and none is steered by the user's SQUEUE_ or SCANCEL_ variables."""

import os
import re
import shlex
import subprocess
from collections.abc import Collection
from dataclasses import dataclass
from itertools import takewhile
from typing import Self

from osmoscale.engine.execution.clusters.slurm.settings import SlurmSettings

TIMEOUT = 60.0
# What a busy or restarting controller causes. The request may have gone through all the same.
PASSING = re.compile(r"timed out|unable to contact|temporarily|zero bytes|connect|try again|standby", re.IGNORECASE)
# Filters; options that change what one sbatch does; and what a surrounding job would pass on to ours.
UNWANTED = re.compile(r"SQUEUE_|SCANCEL_|SBATCH_(ARRAY|WAIT$|OUTPUT|ERROR|CLUSTERS)|SLURM_(?!CONF|JWT|SACK)")
# Cancels the jobs unless it is sent a line: it outlives a driver that is killed or can start no process.
WATCHDOG = """
read -r _ && exit
for _ in $(seq 60); do {cancel} && sleep 5 && {cancel} && exit; sleep 60; done
"""


@dataclass(frozen=True)
class CommandResult:
    ok: bool
    output: str
    error: str

    @property
    def may_pass(self) -> bool:
        return bool(PASSING.search(self.error))


def call(command: list[str], script: str = "", environment: dict[str, str] | None = None) -> CommandResult:
    try:
        done = subprocess.run(
            command,
            input=script,
            env=environment,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=TIMEOUT,
            start_new_session=True,  # out of the reach of Ctrl-C
        )
    except subprocess.TimeoutExpired:
        return CommandResult(False, "", f"{command[0]} timed out after {TIMEOUT:.0f} s")
    except OSError as error:
        return CommandResult(False, "", f"{command[0]} could not be run ({error.strerror}); will try again")
    return CommandResult(done.returncode == 0, done.stdout, done.stderr.strip())


@dataclass(frozen=True)
class JobQueue:
    """The jobs of one `name`. They are found by it, so that one is cancelled even if sbatch's answer was lost."""

    name: str
    cluster: str | None
    environment: dict[str, str]
    export: str
    excluded: str | None

    @classmethod
    def of(cls, name: str, settings: SlurmSettings, secrets: dict[str, str]) -> Self:
        """`secrets` are variables that must reach the jobs, and must not stand in their script."""
        environment = {name: value for name, value in os.environ.items() if not UNWANTED.match(name)} | secrets
        if settings.memory_option or settings.has_memory_directive:  # the two kinds of request exclude each other
            environment = {name: value for name, value in environment.items() if not name.startswith("SBATCH_MEM_PER")}
        export = settings.directive("--export") or environment.get("SBATCH_EXPORT") or "ALL"
        if secrets and "ALL" not in export.upper().split(","):
            kept = [] if export.upper() in ("NONE", "NIL") else [export]
            export = ",".join([*kept, *secrets, *(name for name in environment if name.startswith("AWS_"))])
        return cls(name, settings.cluster, environment, export, settings.directive("--exclude", "-x"))

    def submit(self, script: str, avoided_nodes: Collection[str] = ()) -> CommandResult:
        """The script's options are repeated on the command line, since SBATCH_ variables override its lines."""
        lines = takewhile(lambda line: line.startswith("#"), script.splitlines())
        directives = [line.removeprefix("#SBATCH ") for line in lines if line.startswith("#SBATCH ")]
        options = [word for directive in directives for word in shlex.split(directive, comments=True)]
        options += ["--parsable", f"--job-name={self.name}", f"--export={self.export}"]
        if avoided_nodes:
            options.append(f"--exclude={','.join(filter(None, [self.excluded, *sorted(avoided_nodes)]))}")
        return call(["sbatch", *self._where, *options], script, self.environment)

    def states(self) -> dict[str, str] | None:
        """By job, of hidden partitions and lately ended jobs too; None without an answer."""
        options = ["--all", "--states=all", "--noheader", "--format=%i %T (%r)"]
        answer = call(["squeue", *self._selection, *options], environment=self.environment)
        return dict(re.findall(r"^ *(\d+) +(.*?) *$", answer.output, re.MULTILINE)) if answer.ok else None

    def cancel(self, job: str | None = None) -> bool:
        """One job, or all. True if SLURM has taken the order, or no longer knows the job."""
        answer = call(["scancel", *([*self._where, job] if job else self._selection)], environment=self.environment)
        return answer.ok or bool(re.search("invalid job id|already complet", answer.error, re.IGNORECASE))

    @property
    def cancel_line(self) -> str:
        return shlex.join(["scancel", *self._selection])

    def watchdog(self) -> subprocess.Popen[bytes]:
        return subprocess.Popen(
            ["/bin/sh", "-c", WATCHDOG.format(cancel=self.cancel_line)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=self.environment,
            start_new_session=True,
        )

    @property
    def _where(self) -> list[str]:
        return [f"--clusters={self.cluster}"] if self.cluster else []

    @property
    def _selection(self) -> list[str]:
        return [*self._where, f"--name={self.name}", f"--user={os.getuid()}"]
