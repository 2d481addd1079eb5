"""Calls to SLURM. Each has a time-out, and none is steered by the user's SQUEUE_ or SCANCEL_ variables."""

import os
import re
import shlex
import subprocess
from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

from osmoscale.engine.execution.clusters.slurm.settings import SlurmSettings

TIMEOUT = 60.0  # seconds for one command
# What a busy or restarting controller causes. The request may have gone through all the same.
TRANSIENT_ERROR = re.compile(
    r"timed out|unable to contact|temporarily|zero bytes|connect|try again|standby", re.IGNORECASE
)
# Filters; options that change what one sbatch does; and what a surrounding job would pass on to ours.
UNWANTED_VARIABLE = re.compile(r"SQUEUE_|SCANCEL_|SBATCH_(ARRAY|WAIT$|OUTPUT|ERROR|CLUSTERS)|SLURM_(?!CONF|JWT|SACK)")
# Cancels the jobs unless it is sent a line: it outlives a driver that is killed or can start no process.
WATCHDOG = """
read -r _ && exit
for _ in $(seq 60); do {cancel} && sleep 5 && {cancel} && exit; sleep 60; done
"""


@dataclass(frozen=True)
class CommandResult:
    """Whether a command has succeeded, its standard output, and its error message."""

    ok: bool
    output: str
    error: str

    @property
    def is_transient(self) -> bool:
        """Whether the error is one that may be over at the next try."""
        return bool(TRANSIENT_ERROR.search(self.error))


def call(command: list[str], script: str = "", environment: dict[str, str] | None = None) -> CommandResult:
    """Run a command with `script` as its input. One that hangs or cannot start gives a transient error."""
    try:
        process = subprocess.run(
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
    return CommandResult(process.returncode == 0, process.stdout, process.stderr.strip())


@dataclass(frozen=True)
class JobQueue:
    """The jobs of one run, as SLURM's commands reach them.

    Attributes:
        name: The name of all these jobs. They are found by it, so one is cancelled even if sbatch's answer was lost.
        cluster: The SLURM cluster that they go to, if not the local one.
        environment: The variables that the commands run with.
        export: The value of sbatch's --export, which says which of those reach the jobs.
        excluded: The nodes that the user's directives exclude.
    """

    name: str
    cluster: str | None
    environment: dict[str, str]
    export: str
    excluded: str | None

    @classmethod
    def of(cls, name: str, settings: SlurmSettings, secrets: dict[str, str]) -> Self:
        """Return the queue for `settings`. `secrets` are variables that must reach the jobs, but not their script."""
        environment = _environment(settings, secrets)
        export = _export(settings, environment, secrets)
        return cls(name, settings.cluster, environment, export, settings.directive("--exclude", "-x"))

    def submit(self, script: str, avoided_nodes: Collection[str] = ()) -> CommandResult:
        """Submit one job. Its script's options are repeated as arguments, since SBATCH_ variables override a script."""
        options = _script_options(script)
        options += ["--parsable", f"--job-name={self.name}", f"--export={self.export}"]
        if avoided_nodes:
            nodes = [node for node in (self.excluded, *sorted(avoided_nodes)) if node]
            options.append(f"--exclude={','.join(nodes)}")
        return call(["sbatch", *self._cluster_options, *options], script, self.environment)

    def states(self) -> dict[str, str] | None:
        """Return states such as "PENDING (Priority)" by job number, or None if squeue does not answer.

        Jobs in hidden partitions are among them, and so are those that have lately ended.
        """
        options = ["--all", "--states=all", "--noheader", "--format=%i %T (%r)"]
        answer = call(["squeue", *self._selection, *options], environment=self.environment)
        if not answer.ok:
            return None
        return dict(re.findall(r"^ *(\d+) +(.*?) *$", answer.output, re.MULTILINE))

    def cancel(self, job: str | None = None) -> bool:
        """Cancel the job of that number, or all. Return whether SLURM has taken the order, or knows the job no more."""
        selection = [*self._cluster_options, job] if job else self._selection
        answer = call(["scancel", *selection], environment=self.environment)
        return answer.ok or bool(re.search("invalid job id|already complet", answer.error, re.IGNORECASE))

    @property
    def cancel_line(self) -> str:
        """The shell line that cancels all jobs."""
        return shlex.join(["scancel", *self._selection])

    def start_watchdog(self) -> subprocess.Popen[bytes]:
        """Start a shell that cancels all jobs once its input is closed, unless it is first sent a line."""
        return subprocess.Popen(
            ["/bin/sh", "-c", WATCHDOG.format(cancel=self.cancel_line)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=self.environment,
            start_new_session=True,
        )

    @property
    def _cluster_options(self) -> list[str]:
        """The options that send a command to the jobs' cluster."""
        return [f"--clusters={self.cluster}"] if self.cluster else []

    @property
    def _selection(self) -> list[str]:
        """The options by which squeue and scancel select all these jobs, and no others."""
        return [*self._cluster_options, f"--name={self.name}", f"--user={os.getuid()}"]


def _environment(settings: SlurmSettings, secrets: dict[str, str]) -> dict[str, str]:
    """Return this process's environment with the `secrets`, less the variables that would mislead SLURM's commands."""
    environment = {name: value for name, value in os.environ.items() if not UNWANTED_VARIABLE.match(name)}
    environment |= secrets
    if settings.memory_option or settings.has_memory_directive:  # the two kinds of request exclude each other
        environment = {name: value for name, value in environment.items() if not name.startswith("SBATCH_MEM_PER")}
    return environment


def _export(settings: SlurmSettings, environment: dict[str, str], secrets: dict[str, str]) -> str:
    """Return the user's value for --export. Where that would hold back the `secrets`, they and AWS_* are added."""
    export = settings.directive("--export") or environment.get("SBATCH_EXPORT") or "ALL"
    if not secrets or "ALL" in export.upper().split(","):
        return export

    users_variables = [] if export.upper() in ("NONE", "NIL") else [export]
    bucket_variables = [name for name in environment if name.startswith("AWS_")]
    return ",".join([*users_variables, *secrets, *bucket_variables])


def _script_options(script: str) -> list[str]:
    """Return the words of the #SBATCH lines among the comments at the top of a job script."""
    options = []
    for line in script.splitlines():
        if not line.startswith("#"):
            break
        if line.startswith("#SBATCH "):
            options += shlex.split(line.removeprefix("#SBATCH "), comments=True)
    return options
