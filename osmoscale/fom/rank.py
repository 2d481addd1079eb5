"""`python -m osmoscale.fom.rank`, under an MPI launcher: one rank of a solver, which answers its leader's requests.

Between requests it waits on a socket, since a rank that waits in MPI keeps its core busy.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from multiprocessing.connection import Client
from typing import Any

from osmoscale.errors import OsmoscaleError, SolveError
from osmoscale.fom import RANKS
from osmoscale.host.runtime import LEADER, die_with_parent


class _Requests:
    """What a leader can ask. All ranks do the same, and come to the same result."""

    def count(self) -> int:
        return RANKS.size

    def build(self, problem: Any) -> None:
        from osmoscale.fom.solver import Solver

        self._solver = Solver(problem)

    def shapes(self) -> Any:
        return self._solver.shapes

    def extend(self, boundary_fields: Any) -> Any:
        return self._solver.extend(boundary_fields)

    def initial_motion(self, parameters: Any) -> Any:
        return self._solver.initial_motion(parameters)

    def start(self, parameters: Any, grid: Any) -> None:
        self._states: Iterator[Any] = self._solver(parameters, grid)

    def step(self) -> Any:
        return next(self._states, None)


def main() -> None:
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
