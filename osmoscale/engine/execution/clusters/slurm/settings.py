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
Line = Annotated[str, StringConstraints(pattern=r"^-[^\n]*$")]
JOB_MEMORY = 2 * 10**9  # for each core, by default
# With these, one sbatch would not make one job and return.
REFUSED = ("--array", "-a", "--wait", "-W", "--test-only", "--wrap", "--quiet", "-Q")


class SlurmSettings(Section):
    """`cores` and `memory` are per job, and each core is one worker or one of a worker's ranks."""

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
    directives: list[Line] = Field(default_factory=list)
    _ranks: int = 1  # from the command line

    @field_validator("prologue", "directives", mode="before")
    @classmethod
    def _lines(cls, value: Any) -> Any:
        return value.strip().splitlines() if isinstance(value, str) else value

    @model_validator(mode="after")
    def _directives_fit(self) -> Self:
        for option in REFUSED:
            if self.directive(option) is not None:
                raise ValueError(f"directives: {option} cannot be used, since each job is submitted and watched alone.")
        if "," in (self.cluster or "") or self.cluster == "all":
            raise ValueError(f"directives: name one cluster, not {self.cluster!r}.")
        if self.has_memory_directive and self.memory_flag not in (None, "none"):
            raise ValueError("memory_flag and a --mem directive would both ask for memory. Remove one.")
        return self

    def directive(self, *spellings: str) -> str | None:
        """The value of an option among the directives: empty if it has none, and None if it is absent."""
        words = [word for line in self.directives for word in shlex.split(line, comments=True)]
        for word, following in reversed(list(zip(words, [*words[1:], ""]))):
            name, equals, value = word.partition("=")
            if name in spellings:
                return value if equals else following
            if word[:2] in spellings:  # as in -Mname
                return word[2:]
        return None

    @property
    def ranks(self) -> int:
        return self._ranks

    @property
    def workers(self) -> int:
        """Of a job."""
        return self.cores // self._ranks

    def lead_ranks(self, ranks: int) -> None:
        if self.cores % ranks:
            raise InputError(
                f"A job of {self.cores} core(s) does not divide into workers of {ranks} ranks. Change cores."
            )
        self._ranks = ranks

    @property
    def cluster(self) -> str | None:
        """Where the jobs go, if not to the local cluster."""
        variables = os.environ.get("SBATCH_CLUSTERS") or os.environ.get("SLURM_CLUSTERS")
        return self.directive("--clusters", "--cluster", "-M") or variables

    @property
    def memory_option(self) -> str | None:
        """The sbatch option by which the script asks for memory."""
        flag = self.memory_flag or ("none" if self.has_memory_directive else "mem")
        return None if flag == "none" else f"--{flag}"

    @property
    def worker_memory(self) -> int | None:
        """None leaves each worker its share of what the job gets."""
        if self.memory:
            return memory_bytes(self.memory, "memory", self.workers)
        return JOB_MEMORY * self._ranks if self.memory_option else None

    @property
    def has_memory_directive(self) -> bool:
        return self.directive("--mem", "--mem-per-cpu", "--mem-per-gpu") is not None


def read_settings(path: Path, ranks: int = 1) -> SlurmSettings:
    settings = validated(SlurmSettings, read_toml(path), path)
    settings.lead_ranks(ranks)
    _ = settings.worker_memory
    return settings
