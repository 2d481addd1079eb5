"""Process settings under which MPI and PETSc behave inside a worker."""

import os
import sys


def isolate_mpi() -> None:
    """Make this process a lone MPI rank that opens no port. Call it before importing MPI or PETSc."""
    # PETSc's handlers would abort the worker when a socket closes.
    options = os.environ.get("PETSC_OPTIONS", "")
    if "-no_signal_handler" not in options:
        os.environ["PETSC_OPTIONS"] = f"{options} -no_signal_handler".strip()
    os.environ.setdefault("UCX_TLS", "self,sm")
    if "mpi4py.MPI" not in sys.modules:
        forget_launcher()


def forget_launcher() -> None:
    """Drop what mpiexec or srun left in the environment: a child that finds it dies in MPI_Init."""
    for name in list(os.environ):
        if name.startswith(("PMI_", "PMIX_", "OMPI_COMM_WORLD_")):
            del os.environ[name]
