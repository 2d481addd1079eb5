"""Process settings under which MPI and PETSc behave inside a worker."""

import ctypes
import os
import signal
import sys
from collections.abc import Mapping

LAUNCHER_PREFIXES = ("PMI_", "PMIX_", "OMPI_COMM_WORLD_", "SLURM_STEP")
RANKS_PER_SOLVE = "OSMOSCALE_RANKS_PER_SOLVE"  # set for the workers that lead several ranks
LEADER = "OSMOSCALE_LEADER"  # set for those ranks: the socket of their worker
PR_SET_PDEATHSIG = 1

_prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None


def isolate_mpi(*, alone: bool = True) -> None:
    """Make this process an MPI rank that opens no port, and by default a lone one. Call it before importing MPI."""
    # PETSc's handlers would abort the worker when a socket closes.
    options = os.environ.get("PETSC_OPTIONS", "")
    if "-no_signal_handler" not in options:
        os.environ["PETSC_OPTIONS"] = f"{options} -no_signal_handler".strip()
    os.environ.setdefault("UCX_TLS", "self,sm")
    if alone and "mpi4py.MPI" not in sys.modules:
        forget_launcher()


def ranks_per_solve() -> int:
    return int(os.environ.get(RANKS_PER_SOLVE, 1))


def die_with_parent() -> None:
    """On Linux. It may be called between a fork and an exec."""
    if _prctl:
        _prctl(PR_SET_PDEATHSIG, signal.SIGKILL)


def is_first_rank() -> bool:
    """Also without a launcher. It is told by the environment, so MPI need not start."""
    return all(os.environ.get(name, "0") == "0" for name in ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK"))


def without_launcher(environment: Mapping[str, str]) -> dict[str, str]:
    """Less what mpiexec or srun left: a child that finds it dies in MPI_Init, with Open MPI 4 even on a step's id."""
    return {name: value for name, value in environment.items() if not name.startswith(LAUNCHER_PREFIXES)}


def forget_launcher() -> None:
    for name in os.environ.keys() - without_launcher(os.environ).keys():
        del os.environ[name]
