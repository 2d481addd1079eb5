"""The solver on several MPI ranks of this node, behind the interface of the solver in this process."""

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

LAUNCHER = "OSMOSCALE_MPIEXEC"
ATTEMPTS = 3  # at one request or one trajectory
SOCKET_PATH = 70  # characters of a folder, below which a socket's name still fits


class _Died(Exception):
    """A rank or the launcher is gone."""


def launcher() -> list[str]:
    """The command that starts ranks on this node. MPICH's gforker opens no port, and knows nothing of SLURM."""
    try:
        given = shlex.split(os.environ.get(LAUNCHER, ""))
    except ValueError as error:
        raise OsmoscaleError(f"{LAUNCHER} is no command line ({error}). Correct it.") from None
    if given:
        if not shutil.which(given[0]):
            raise OsmoscaleError(f"{LAUNCHER} names {given[0]!r}, which is no program there. Correct it.")
        return given
    places = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    if not (found := shutil.which("mpiexec.gforker", path=places)):
        raise OsmoscaleError(
            f"--ranks-per-solve needs mpiexec.gforker, which is missing. Set {LAUNCHER} to the launcher of the MPI "
            "that DOLFINx uses, with the options that keep its ranks on one node."
        )
    return [found]


class LedSolver:
    """Its ranks start with the first request, and end with it or with this process. If one dies, all start again."""

    def __init__(self, problem: Problem, ranks: int) -> None:
        self.problem, self._size = problem, ranks
        self._ranks: _Ranks | None = None

    @cached_property
    def shapes(self) -> np.ndarray:
        return self._insist("shapes")

    def extend(self, boundary_fields: np.ndarray) -> np.ndarray:
        return self._insist("extend", boundary_fields)

    def initial_motion(self, parameters: np.ndarray) -> tuple[float, float]:
        return self._insist("initial_motion", parameters)

    def __call__(self, parameters: np.ndarray, grid: TimeGrid | None = None) -> Iterator[dict[str, np.ndarray]]:
        """A solve that is tried again passes over the states that it has given."""
        given = 0
        for ranks in self._attempts(SolveError):
            with suppress(_Died):
                ranks.ask("start", parameters, grid)
                for step in count():
                    if (state := ranks.ask("step")) is None:
                        return
                    if step == given:
                        given += 1
                        yield state

    def ready(self) -> "LedSolver":
        """With its ranks at hand, so that no solve is timed with their start."""
        self._insist("count")
        return self

    def _insist(self, *request: Any) -> Any:
        for ranks in self._attempts(OsmoscaleError):
            with suppress(_Died):
                return ranks.ask(*request)

    def _attempts(self, error: type[OsmoscaleError]) -> Iterator["_Ranks"]:
        """Living ranks, for as long as the caller comes back for more; and at last that `error`."""
        for _ in range(ATTEMPTS):
            with suppress(_Died):
                if not self._ranks or not self._ranks.close.alive:
                    self._ranks = _Ranks(self._size)
                    self._ranks.ask("build", self.problem)
                yield self._ranks
            print("A rank of the solver died. The ranks start again.", file=sys.stderr, flush=True)
        raise error(
            f"The solver's ranks died {ATTEMPTS} times in a row. They may run out of memory, or the launcher fails: "
            "see the workers' logs, and run the same command again."
        )


class _Ranks:
    """One start of the launcher. Each rank connects to a socket in a folder that only this user can enter."""

    def __init__(self, size: int) -> None:
        self._connections: list[Connection] = []
        parent = tempfile.gettempdir() if len(tempfile.gettempdir()) < SOCKET_PATH else "/tmp"
        with tempfile.TemporaryDirectory(dir=parent) as folder, socket.socket(socket.AF_UNIX) as server:
            server.bind(f"{folder}/leader")
            server.listen(size)
            command = [*launcher(), "-n", str(size), sys.executable, "-P", "-m", "osmoscale.fom.rank"]
            variables = without_launcher(os.environ) | ONE_THREAD | {LEADER: server.getsockname()}
            process = subprocess.Popen(command, stdin=subprocess.DEVNULL, env=variables, preexec_fn=die_with_parent)
            self.close = weakref.finalize(self, _end, process, self._connections)
            while len(self._connections) < size:
                if wait([server], timeout=0.2):
                    self._connections.append(Connection(server.accept()[0].detach()))
                elif process.poll() is not None:
                    self.close()
                    raise _Died
        if (joined := self.ask("count")) != size:
            self.close()
            raise OsmoscaleError(
                f"{command[0]} started {size} processes, but they form groups of {joined}: it belongs to another MPI "
                f"than DOLFINx uses. Set {LAUNCHER} to the right one."
            )

    def ask(self, *request: Any) -> Any:
        """The first rank's answer, once all have done. Any failure but the solve's own ends them."""
        answers: list[Any] = []
        try:
            for connection in self._connections:
                connection.send(request)
            waiting: list[Any] = list(self._connections)
            while waiting:
                ready: Any = wait(waiting)[0]
                waiting.remove(ready)
                answers.append(ready.recv())
                if isinstance(answers[-1], Exception) and not isinstance(answers[-1], SolveError):
                    raise answers[-1]
        except BaseException as error:
            self.close()
            if isinstance(error, EOFError | OSError):
                raise _Died from None
            raise
        answer = next((each for each in answers if each is not None), None)
        if isinstance(answer, SolveError):
            raise answer
        return answer


def _end(process: subprocess.Popen[bytes], connections: list[Connection]) -> None:
    with suppress(psutil.Error):
        for child in psutil.Process(process.pid).children(recursive=True) if process.poll() is None else ():
            with suppress(psutil.Error):
                child.kill()
    for connection in connections:
        connection.close()
    with suppress(subprocess.TimeoutExpired):
        process.wait(2)  # in which the launcher collects them
    process.kill()
    process.wait()
