"""The full-order model: the only package that imports DOLFINx or PETSc. It is loaded where a solve needs it.

Start with `solver`, which has the time step. Importing this package starts MPI and PETSc.
"""

import os

import numpy as np

from osmoscale.host.runtime import LEADER, isolate_mpi

_has_leader = LEADER in os.environ  # if this process is one of several ranks of a solver; see `rank`
isolate_mpi(alone=not _has_leader)

# The order matters: mpi4py finds libmpi for the others, and PETSc must wait for no ranks but those of this solver.
from mpi4py import MPI  # noqa: E402, I001
import petsc4py  # noqa: E402

RANKS = MPI.COMM_WORLD if _has_leader else MPI.COMM_SELF  # the communicator of the ranks that share a solve
petsc4py.init(comm=RANKS)


def scalar_type() -> np.dtype:
    """Return the type of the numbers that this build of DOLFINx and PETSc computes with."""
    import dolfinx

    return np.dtype(dolfinx.default_scalar_type)
