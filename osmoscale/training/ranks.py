"""The solver on several MPI ranks of this node, behind the interface of the solver in this process.

The worker leads the ranks and is none of them. It sends them requests, which `osmoscale.fom.rank` answers.
"""

import os
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import count
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from osmoscale.errors import OsmoscaleError, SolveError
from osmoscale.host.runtime import LEADER, die_with_parent, without_launcher
from osmoscale.model.problem import Problem
from osmoscale.model.time_grid import TimeGrid
from osmoscale.node.settings import ONE_THREAD

LAUNCHER = "OSMOSCALE_MPIEXEC"  # the environment variable that names another launcher, with its options
ATTEMPTS = 3  # at one request or one trajectory
SOCKET_PATH = 70  # characters of a folder's path, below which the name of a socket in it still fits
POLL_SECONDS = 0.2  # between two looks at the launcher, while the ranks connect
COLLECT_SECONDS = 2  # that the launcher gets to collect its killed ranks


class _Died(Exception):
    """A rank or the launcher is gone."""


def launcher() -> list[str]:
    """Return the command that starts ranks on this node.

    The default is MPICH's gforker, which opens no port and knows nothing of SLURM.
    """
    try:
        command = shlex.split(os.environ.get(LAUNCHER, ""))
    except ValueError as error:
        raise OsmoscaleError(f"{LAUNCHER} is no command line ({error}). Correct it.") from None
    if command:
        if not shutil.which(command[0]):
            raise OsmoscaleError(f"{LAUNCHER} names {command[0]!r}, which is no program there. Correct it.")
        return command

    search_path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    gforker = shutil.which("mpiexec.gforker", path=search_path)
    if not gforker:
        raise OsmoscaleError(
            f"--ranks-per-solve needs mpiexec.gforker, which is missing. Set {LAUNCHER} to the launcher of the MPI "
            "that DOLFINx uses, with the options that keep its ranks on one node."
        )
    return [gforker]


class MpiSolver:
    """A solver that runs on MPI ranks, which this process leads.

    The ranks start with the first request, and end with this object or this process. If one dies, all start again.
    """

    def __init__(self, problem: Problem, ranks: int) -> None:
        self.problem = problem
        self._size = ranks
        self._ranks: _Ranks | None = None

    @cached_property
    def shapes(self) -> np.ndarray:
        """The problem's boundary shapes, extended into the cell: (1 + shapes, nodes, d)."""
        return self._ask_with_restarts("shapes")

    def extend(self, boundary_fields: np.ndarray) -> np.ndarray:
        """Extend fields from the membrane into the cell: from (n, boundary nodes, d) to (n, nodes, d)."""
        return self._ask_with_restarts("extend", boundary_fields)

    def initial_motion(self, parameters: np.ndarray) -> tuple[float, float]:
        """Return the membrane's root-mean-square speed at the start, and the volume's relative rate of growth."""
        return self._ask_with_restarts("initial_motion", parameters)

    def __call__(self, parameters: np.ndarray, grid: TimeGrid | None = None) -> Iterator[dict[str, np.ndarray]]:
        """Yield the states of one trajectory, on the problem's time grid or another.

        If the ranks die, the solve starts again, and passes over the states that it has yielded.
        """
        yielded = 0
        for ranks in self._attempts(SolveError):
            with suppress(_Died):
                ranks.ask("start", parameters, grid)
                for step in count():
                    state = ranks.ask("step")
                    if state is None:
                        return
                    if step == yielded:
                        yielded += 1
                        yield state

    def ready(self) -> "MpiSolver":
        """Start the ranks, so that no solve is timed with their start; and return this solver."""
        self._ask_with_restarts("count")
        return self

    def _ask_with_restarts(self, *request: Any) -> Any:
        """Return the ranks' answer to a request. If they die, new ones are asked."""
        for ranks in self._attempts(OsmoscaleError):
            with suppress(_Died):
                return ranks.ask(*request)

    def _attempts(self, error: type[OsmoscaleError]) -> Iterator["_Ranks"]:
        """Yield living ranks for each attempt, and raise that `error` after the last.

        The caller leaves the loop when it has succeeded, so coming back for more means that the ranks have died.
        """
        for _ in range(ATTEMPTS):
            with suppress(_Died):
                if not self._ranks or not self._ranks.are_open:
                    self._ranks = _Ranks(self._size)
                    self._ranks.ask("build", self.problem)
                yield self._ranks
            print("A rank of the solver died. The ranks start again.", file=sys.stderr, flush=True)

        raise error(
            f"The solver's ranks died {ATTEMPTS} times in a row. They may run out of memory, or the launcher fails: "
            "see the workers' logs, and run the same command again."
        )


class _Ranks:
    """The ranks from one start of the launcher, with a connection to each.

    They connect to a socket in a folder that only this user can enter.
    """

    def __init__(self, size: int) -> None:
        self._connections: list[Connection] = []
        parent = tempfile.gettempdir() if len(tempfile.gettempdir()) < SOCKET_PATH else "/tmp"
        with tempfile.TemporaryDirectory(dir=parent) as folder, socket.socket(socket.AF_UNIX) as server:
            server.bind(f"{folder}/leader")
            server.listen(size)

            command = [*launcher(), "-n", str(size), sys.executable, "-P", "-m", "osmoscale.fom.rank"]
            variables = without_launcher(os.environ) | ONE_THREAD | {LEADER: server.getsockname()}
            process = subprocess.Popen(command, stdin=subprocess.DEVNULL, env=variables, preexec_fn=die_with_parent)
            self._finalizer = weakref.finalize(self, _end_ranks, process, self._connections)
            self._accept(size, server, process)

        joined = self.ask("count")
        if joined != size:
            self.close()
            raise OsmoscaleError(
                f"{command[0]} started {size} processes, but they form groups of {joined}: it belongs to another MPI "
                f"than DOLFINx uses. Set {LAUNCHER} to the right one."
            )

    @property
    def are_open(self) -> bool:
        """Whether `close` has not been called yet. It is called as soon as a rank's death is noticed."""
        return self._finalizer.alive

    def close(self) -> None:
        """End the ranks and their launcher, unless that is done already."""
        self._finalizer()

    def ask(self, *request: Any) -> Any:
        """Send a request to all ranks, wait for all of them, and return the answer of rank 0.

        A `SolveError` leaves the ranks running. Any other failure ends them, and a lost connection raises `_Died`.
        """
        try:
            for connection in self._connections:
                connection.send(request)
            answers = self._receive_all()
        except BaseException as error:
            self.close()
            if isinstance(error, EOFError | OSError):
                raise _Died from None
            raise

        for answer in answers:
            if isinstance(answer, SolveError):
                raise answer
            if answer is not None:  # the other ranks answer None
                return answer
        return None

    def _accept(self, size: int, server: socket.socket, process: subprocess.Popen[bytes]) -> None:
        """Wait until so many ranks have connected. Raise `_Died` if the launcher's `process` ends before that."""
        while len(self._connections) < size:
            if wait([server], timeout=POLL_SECONDS):
                rank_socket, _ = server.accept()
                self._connections.append(Connection(rank_socket.detach()))
            elif process.poll() is not None:
                self.close()
                raise _Died

    def _receive_all(self) -> list[Any]:
        """Return an answer from each rank, in the order in which they come.

        An error that is not the solve's own is raised at once, since the other ranks may wait for that one for ever.
        """
        answers = []
        waiting: list[Any] = list(self._connections)
        while waiting:
            ready: Any = wait(waiting)[0]
            waiting.remove(ready)
            answer = ready.recv()
            if isinstance(answer, Exception) and not isinstance(answer, SolveError):
                raise answer
            answers.append(answer)
        return answers


def _end_ranks(process: subprocess.Popen[bytes], connections: list[Connection]) -> None:
    """Kill the ranks, close the connections to them, and end the launcher's `process`."""
    if process.poll() is None:
        with suppress(psutil.Error):
            for child in psutil.Process(process.pid).children(recursive=True):
                with suppress(psutil.Error):
                    child.kill()

    for connection in connections:
        connection.close()

    with suppress(subprocess.TimeoutExpired):
        process.wait(COLLECT_SECONDS)
    process.kill()
    process.wait()
