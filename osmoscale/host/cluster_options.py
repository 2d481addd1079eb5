"""Where the work runs, as an object and as command-line flags. Importing this needs no Dask."""

import argparse
import os
from dataclasses import dataclass, fields
from numbers import Real
from typing import Self

from osmoscale.errors import InputError
from osmoscale.labels.numbers import refuse_units


@dataclass(frozen=True, kw_only=True)
class Cluster:
    """At most one way to run; the default is a local worker for each core.

    Args:
        workers: So many local workers.
        scheduler, scheduler_file: A running Dask scheduler, by its address or by the file that it wrote.
        slurm: A settings file as for --cluster; the workers are then SLURM jobs.
        allocation: A worker for each task of the SLURM job that this process runs in.
        mpi: The ranks of mpiexec.
        memory_limit: For each worker that is started here, as in "2GB".
        interface: The network for `allocation` and `mpi`, as in "ib0".
        dashboard: Serve Dask's dashboard on 127.0.0.1.
        ranks_per_solve: The MPI ranks that each worker leads on its node, for the osmosis solver.

    Raises:
        InputError: These do not go together.
    """

    workers: int | None = None
    scheduler: str | None = None
    scheduler_file: str | os.PathLike[str] | None = None
    slurm: str | os.PathLike[str] | None = None
    allocation: bool = False
    mpi: bool = False
    memory_limit: str | None = None
    interface: str | None = None
    dashboard: bool = False
    ranks_per_solve: int = 1

    def __post_init__(self) -> None:
        elsewhere = [self.scheduler, self.scheduler_file, self.slurm]
        if self.workers is not None and not 1 <= self.workers <= 4096:
            raise InputError(f"--workers must be between 1 and 4096, not {self.workers}.")
        if sum(map(bool, [*elsewhere, self.workers, self.allocation, self.mpi])) > 1:
            raise InputError("Give one of --workers, --scheduler, --scheduler-file, --cluster, --allocation, --mpi.")
        if self.memory_limit and any(elsewhere):
            raise InputError("--memory-limit cannot change these workers. Set the memory where they are started.")
        if self.interface and not (self.allocation or self.mpi):
            raise InputError("--interface goes with --allocation or --mpi. For --cluster, set it in that file.")
        if self.dashboard and (self.scheduler or self.scheduler_file):
            raise InputError("--dashboard cannot change a running scheduler. Open the dashboard that it serves itself.")
        if not isinstance(self.ranks_per_solve, int) or self.ranks_per_solve < 1:
            raise InputError(f"--ranks-per-solve must be a whole number from 1, not {self.ranks_per_solve!r}.")
        if self.ranks_per_solve > 1 and (self.scheduler or self.scheduler_file or self.mpi):
            raise InputError(
                "--ranks-per-solve needs a core for each rank, and these workers were started with no such reserve. "
                "Use local workers, --cluster or --allocation."
            )

    @staticmethod
    def add_arguments(parser: argparse.ArgumentParser) -> None:
        """Give a script the flags of `osmoscale train` that say where to run."""
        add = parser.add_argument_group("where to run (default: a local worker for each core)").add_argument
        add("--workers", type=int, metavar="N", help="start N local workers")
        add("--scheduler", metavar="ADDRESS", help="use a running Dask scheduler")
        add("--scheduler-file", metavar="FILE", help="use the scheduler that wrote FILE")
        add("--cluster", dest="slurm", metavar="SETTINGS.toml", help="submit workers as SLURM jobs")
        add("--allocation", action="store_true", help="start a worker per task of this SLURM allocation")
        add("--mpi", action="store_true", help="use the ranks of mpiexec (at least 3)")
        add("--ranks-per-solve", type=int, default=1, metavar="N", help="each worker leads N MPI ranks")
        add("--memory-limit", metavar="SIZE", help="memory of each started worker, such as 2GB")
        add("--interface", metavar="NAME", help="network interface for --allocation and --mpi, such as ib0")
        add("--dashboard", action="store_true", help="serve Dask's dashboard on 127.0.0.1")

    @classmethod
    def from_arguments(cls, arguments: argparse.Namespace) -> Self:
        """From what a parser with those flags returned."""
        return cls(**{field.name: getattr(arguments, field.name) for field in fields(cls) if field.name in arguments})


def checked_timeout(seconds: object, name: str = "--solve-timeout") -> float | None:
    """The time limit of a solve."""
    if seconds is None:
        return None
    refuse_units(seconds, f"{name}, which counts seconds,")
    if isinstance(seconds, bool) or not isinstance(seconds, Real) or not float(seconds) > 0:
        raise InputError(f"{name} must be a positive number of seconds, not {seconds!r}. Leave it out for no limit.")
    return float(seconds)
