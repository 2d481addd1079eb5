"""Process settings under which MPI and PETSc behave inside a worker."""

import os
import sys
from collections.abc import Mapping

LAUNCHER_PREFIXES = ("PMI_", "PMIX_", "OMPI_COMM_WORLD_", "SLURM_STEP")


def isolate_mpi() -> None:
    """Make this process a lone MPI rank that opens no port. Call it before importing MPI or PETSc."""
    # PETSc's handlers would abort the worker when a socket closes.
    options = os.environ.get("PETSC_OPTIONS", "")
    if "-no_signal_handler" not in options:
        os.environ["PETSC_OPTIONS"] = f"{options} -no_signal_handler".strip()
    os.environ.setdefault("UCX_TLS", "self,sm")
    if "mpi4py.MPI" not in sys.modules:
        forget_launcher()


def is_first_rank() -> bool:
    """Also without a launcher. It is told by the environment, so MPI need not start."""
    return all(os.environ.get(name, "0") == "0" for name in ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK"))


def without_launcher(environment: Mapping[str, str]) -> dict[str, str]:
    """Less what mpiexec or srun left: a child that finds it dies in MPI_Init, with Open MPI 4 even on a step's id."""
    return {name: value for name, value in environment.items() if not name.startswith(LAUNCHER_PREFIXES)}


def forget_launcher() -> None:
    for name in os.environ.keys() - without_launcher(os.environ).keys():
        del os.environ[name]
