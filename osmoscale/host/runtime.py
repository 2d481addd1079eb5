"""Process settings under which MPI and PETSc behave inside a worker."""

import ctypes
import os
import signal
import sys
from collections.abc import Mapping

# Variables of the environment.
LAUNCHER_PREFIXES = ("PMI_", "PMIX_", "OMPI_COMM_WORLD_", "SLURM_STEP")  # of those that mpiexec and srun set
RANKS_PER_SOLVE = "OSMOSCALE_RANKS_PER_SOLVE"  # set for the workers that lead several ranks
LEADER = "OSMOSCALE_LEADER"  # set for those ranks: the socket of their worker

PR_SET_PDEATHSIG = 1  # Linux's option of prctl for the signal that a process gets when its parent dies
_prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None


def isolate_mpi(*, alone: bool = True) -> None:
    """Make this process an MPI rank that opens no port, and by default a lone one. Call it before importing MPI."""
    # PETSc's handlers would abort the worker when a socket closes.
    options = os.environ.get("PETSC_OPTIONS", "")
    if "-no_signal_handler" not in options:
        os.environ["PETSC_OPTIONS"] = f"{options} -no_signal_handler".strip()

    os.environ.setdefault("UCX_TLS", "self,sm")  # shared memory, and no network
    if alone and "mpi4py.MPI" not in sys.modules:
        forget_launcher()


def ranks_per_solve() -> int:
    """Return the number of MPI ranks that this worker was started to lead."""
    return int(os.environ.get(RANKS_PER_SOLVE, 1))


def die_with_parent() -> None:
    """Have this process killed when its parent dies, on Linux alone. It may be called between a fork and an exec."""
    if _prctl:
        _prctl(PR_SET_PDEATHSIG, signal.SIGKILL)


def is_first_rank() -> bool:
    """Tell whether this process is rank 0, or has no launcher. The environment says so, and MPI need not start."""
    return all(os.environ.get(name, "0") == "0" for name in ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK"))


def without_launcher(environment: Mapping[str, str]) -> dict[str, str]:
    """Return the `environment` without the variables that mpiexec or srun left in it.

    A child that finds them dies in MPI_Init. With Open MPI 4, the id of a SLURM step is enough for that.
    """
    return {name: value for name, value in environment.items() if not name.startswith(LAUNCHER_PREFIXES)}


def forget_launcher() -> None:
    """Remove the variables of mpiexec and srun from this process's own environment."""
    for name in os.environ.keys() - without_launcher(os.environ).keys():
        del os.environ[name]
