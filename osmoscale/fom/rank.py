"""`python -m osmoscale.fom.rank`, under an MPI launcher: one rank of a solver, which answers its leader's requests.

The leader is the process that started the ranks, through `training.ranks`. Between requests a rank waits on a socket,
since one that waits in MPI keeps its core busy.
"""

import os
from contextlib import suppress
from multiprocessing.connection import Client
from typing import Any

from osmoscale.errors import OsmoscaleError, SolveError
from osmoscale.fom import RANKS
from osmoscale.host.runtime import LEADER, die_with_parent


class _Requests:
    """What a leader can ask for, by the name of the method. All ranks do the same, and come to the same result."""

    def __init__(self) -> None:
        self._solver: Any = None  # until `build`
        self._states: Any = None  # until `start`

    def count(self) -> int:
        """Return the number of ranks that MPI has joined with this one, itself included."""
        return RANKS.size

    def build(self, problem: Any) -> None:
        """Make the solver that the further requests use."""
        from osmoscale.fom.solver import Solver

        self._solver = Solver(problem)

    def shapes(self) -> Any:
        """Return `Solver.shapes`."""
        return self._solver.shapes

    def extend(self, boundary_fields: Any) -> Any:
        """Return what `Solver.extend` does."""
        return self._solver.extend(boundary_fields)

    def initial_motion(self, parameters: Any) -> Any:
        """Return what `Solver.initial_motion` does."""
        return self._solver.initial_motion(parameters)

    def start(self, parameters: Any, grid: Any) -> None:
        """Begin a trajectory, whose states `step` then computes one by one."""
        self._states = self._solver(parameters, grid)

    def step(self) -> Any:
        """Return the trajectory's next state, or None after the last."""
        return next(self._states, None)


def main() -> None:
    """Answer requests until the leader hangs up. The first rank sends the result, and the others None."""
    die_with_parent()
    requests = _Requests()
    with suppress(EOFError, ConnectionError), Client(os.environ[LEADER]) as leader:
        while True:
            name, *arguments = leader.recv()
            try:
                answer = getattr(requests, name)(*arguments)
            except SolveError as error:
                answer = error
            except Exception as error:  # perhaps on this rank alone, and then the others wait for it
                leader.send(OsmoscaleError(f"Rank {RANKS.rank} of a solver raised {type(error).__name__}: {error}"))
                raise
            leader.send(answer if RANKS.rank == 0 else None)
    os._exit(0)  # MPI_Finalize would wait for ranks that may be gone


if __name__ == "__main__":
    main()
