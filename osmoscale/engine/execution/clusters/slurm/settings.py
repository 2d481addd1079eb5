"""The keys of a `--cluster` file."""

import os
import shlex
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, StringConstraints, field_validator, model_validator

from osmoscale.engine.execution.clusters.connection import memory_bytes
from osmoscale.errors import InputError
from osmoscale.host.settings import Section, read_toml, validated

Word = Annotated[str, StringConstraints(pattern=r"^[\w.,:+-]+$")]
OptionLine = Annotated[str, StringConstraints(pattern=r"^-[^\n]*$")]

MEMORY_PER_CORE = 2 * 10**9  # bytes for each core, by default
# With these, one sbatch would not make one job and return.
REFUSED_OPTIONS = ("--array", "-a", "--wait", "-W", "--test-only", "--wrap", "--quiet", "-Q")


class SlurmSettings(Section):
    """What the jobs of workers ask SLURM for. `docs/clusters.md` explains each key.

    `cores` and `memory` are per job, and each core is one worker or one of a worker's ranks.
    """

    queue: Word | None = None
    account: Word | None = None
    cores: int = Field(default=1, ge=1, le=4096)
    memory: str | None = None
    memory_flag: Literal["mem", "mem-per-cpu", "none"] | None = None
    walltime: str = Field(default="01:00:00", pattern=r"^(\d+-)?\d+(:\d+){0,2}$")
    jobs: int = Field(default=1, ge=1, le=10_000)
    interface: Word | None = None
    driver_interface: Word | None = None
    worker_interface: Word | None = None
    prologue: list[str] = Field(default_factory=list)
    directives: list[OptionLine] = Field(default_factory=list)
    _ranks: int = 1  # from the command line

    @field_validator("prologue", "directives", mode="before")
    @classmethod
    def _split_into_lines(cls, value: Any) -> Any:
        """Take one text of several lines in the place of a list."""
        return value.strip().splitlines() if isinstance(value, str) else value

    @model_validator(mode="after")
    def _check_directives(self) -> Self:
        """Refuse directives under which the jobs could not be watched, or would ask for memory twice."""
        for option in REFUSED_OPTIONS:
            if self.directive(option) is not None:
                raise ValueError(f"directives: {option} cannot be used, since each job is submitted and watched alone.")
        if "," in (self.cluster or "") or self.cluster == "all":
            raise ValueError(f"directives: name one cluster, not {self.cluster!r}.")
        if self.has_memory_directive and self.memory_flag not in (None, "none"):
            raise ValueError("memory_flag and a --mem directive would both ask for memory. Remove one.")
        return self

    def directive(self, *spellings: str) -> str | None:
        """Return the value of an option where it last stands among the directives, or None if it is absent.

        Unless the value is attached to the option, it is the next word, or empty if no word follows.
        """
        words = [word for line in self.directives for word in shlex.split(line, comments=True)]
        following = ""
        for word in reversed(words):
            name, equals, value = word.partition("=")
            if name in spellings:
                return value if equals else following
            if word[:2] in spellings:  # as in -Mname
                return word[2:]
            following = word
        return None

    @property
    def ranks(self) -> int:
        """The number of MPI ranks that each worker leads."""
        return self._ranks

    @property
    def workers(self) -> int:
        """The number of workers in one job."""
        return self.cores // self._ranks

    def set_ranks(self, ranks: int) -> None:
        """Let each worker lead so many `ranks`. Raise if a job's cores do not divide by that."""
        if self.cores % ranks:
            raise InputError(
                f"A job of {self.cores} core(s) does not divide into workers of {ranks} ranks. Change cores."
            )
        self._ranks = ranks

    @property
    def cluster(self) -> str | None:
        """The SLURM cluster that the jobs go to, if not the local one."""
        from_environment = os.environ.get("SBATCH_CLUSTERS") or os.environ.get("SLURM_CLUSTERS")
        return self.directive("--clusters", "--cluster", "-M") or from_environment

    @property
    def memory_option(self) -> str | None:
        """The sbatch option by which the script asks for memory, or None if it leaves that to others."""
        default = "none" if self.has_memory_directive else "mem"
        flag = self.memory_flag or default
        return None if flag == "none" else f"--{flag}"

    @property
    def worker_memory(self) -> int | None:
        """The bytes for each worker. None leaves each its share of what the job gets."""
        if self.memory:
            return memory_bytes(self.memory, "memory", self.workers)
        return MEMORY_PER_CORE * self._ranks if self.memory_option else None

    @property
    def has_memory_directive(self) -> bool:
        """Whether the user's own directives ask for memory."""
        return self.directive("--mem", "--mem-per-cpu", "--mem-per-gpu") is not None


def read_settings(path: Path, ranks: int = 1) -> SlurmSettings:
    """Read and check a `--cluster` file, for workers that each lead so many `ranks`."""
    settings = validated(SlurmSettings, read_toml(path), path)
    settings.set_ranks(ranks)
    if settings.memory:
        memory_bytes(settings.memory, "memory", settings.workers)  # raises if it is no size, or too small
    return settings
