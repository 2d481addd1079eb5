"""Where the work runs, as an object and as command-line flags. Importing this needs no Dask."""

import argparse
import os
from dataclasses import dataclass, fields
from numbers import Real
from typing import Self

from osmoscale.errors import InputError
from osmoscale.labels.numbers import has_unit

MAX_LOCAL_WORKERS = 4096


@dataclass(frozen=True, kw_only=True)
class Cluster:
    """Where a session's workers run. Give at most one way; the default is a local worker for each core.

    Args:
        workers: Start so many local workers.
        scheduler: Use the running Dask scheduler at this address.
        scheduler_file: Use the running Dask scheduler that wrote this file.
        slurm: Submit the workers as SLURM jobs, with this settings file as for --cluster.
        allocation: Start a worker for each task of the SLURM job that this process runs in.
        mpi: Use the ranks of mpiexec.
        memory_limit: The memory of each worker that is started here, as in "2GB".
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
        ways = [self.workers, self.scheduler, self.scheduler_file, self.slurm, self.allocation, self.mpi]
        has_scheduler = bool(self.scheduler or self.scheduler_file)

        if self.workers is not None and not 1 <= self.workers <= MAX_LOCAL_WORKERS:
            raise InputError(f"--workers must be between 1 and {MAX_LOCAL_WORKERS}, not {self.workers}.")
        if sum(bool(way) for way in ways) > 1:
            raise InputError("Give one of --workers, --scheduler, --scheduler-file, --cluster, --allocation, --mpi.")
        if self.memory_limit and (has_scheduler or self.slurm):
            raise InputError("--memory-limit cannot change these workers. Set the memory where they are started.")
        if self.interface and not (self.allocation or self.mpi):
            raise InputError("--interface goes with --allocation or --mpi. For --cluster, set it in that file.")
        if self.dashboard and has_scheduler:
            raise InputError("--dashboard cannot change a running scheduler. Open the dashboard that it serves itself.")
        if not isinstance(self.ranks_per_solve, int) or self.ranks_per_solve < 1:
            raise InputError(f"--ranks-per-solve must be a whole number from 1, not {self.ranks_per_solve!r}.")
        if self.ranks_per_solve > 1 and (has_scheduler or self.mpi):
            raise InputError(
                "--ranks-per-solve needs a core for each rank, and these workers were started with no such reserve. "
                "Use local workers, --cluster or --allocation."
            )

    @staticmethod
    def add_arguments(parser: argparse.ArgumentParser) -> None:
        """Give a script the flags of `osmoscale train` that say where to run.

        Args:
            parser: The script's parser, which gets them as a group of their own.
        """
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
        """Make the cluster that the flags of `add_arguments` ask for.

        Args:
            arguments: What the parser returned. A flag that it lacks keeps its default.

        Returns:
            The cluster, for a `Session` or for `osmoscale.train`.

        Raises:
            InputError: The flags do not go together.
        """
        names = [field.name for field in fields(cls) if field.name in arguments]
        return cls(**{name: getattr(arguments, name) for name in names})


def checked_timeout(seconds: object, name: str = "--solve-timeout") -> float | None:
    """Return a user's time limit for a solve as a positive float, or None for no limit. Messages call it `name`."""
    if seconds is None:
        return None
    if has_unit(seconds) or isinstance(seconds, bool) or not isinstance(seconds, Real) or not float(seconds) > 0:
        raise InputError(f"{name} must be a positive number of seconds, not {seconds!r}. Leave it out for no limit.")
    return float(seconds)
