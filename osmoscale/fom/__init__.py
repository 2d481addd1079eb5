"""The full-order model: the only package that imports DOLFINx or PETSc. It is loaded where a solve needs it."""

import os

import numpy as np

from osmoscale.host.runtime import LEADER, isolate_mpi

_is_led = LEADER in os.environ
isolate_mpi(alone=not _is_led)

# The order matters: mpi4py finds libmpi for the others, and PETSc must wait for no ranks but those of this solver.
from mpi4py import MPI  # noqa: E402, I001
import petsc4py  # noqa: E402

RANKS = MPI.COMM_WORLD if _is_led else MPI.COMM_SELF  # that share a solve
petsc4py.init(comm=RANKS)


def scalar_type() -> np.dtype:
    """The numbers that this build of DOLFINx and PETSc computes with."""
    import dolfinx

    return np.dtype(dolfinx.default_scalar_type)
