"""The full-order model: the only package that imports DOLFINx or PETSc. It is loaded where a solve needs it."""

import numpy as np

from osmoscale.host.runtime import isolate_mpi

isolate_mpi()

# The order matters: mpi4py finds libmpi for the others, and PETSc must not wait for other ranks.
from mpi4py import MPI  # noqa: E402, I001
import petsc4py  # noqa: E402

petsc4py.init(comm=MPI.COMM_SELF)


def scalar_type() -> np.dtype:
    """The numbers that this build of DOLFINx and PETSc computes with."""
    import dolfinx

    return np.dtype(dolfinx.default_scalar_type)
