"""A model whose solves go wrong on chosen workers or rows, in all the ways that real ones do."""

import ctypes
import errno
import json
import os
import signal
import subprocess
import time
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
from distributed import get_worker

from osmoscale import SolveError, engine

SECONDS = 0.2  # of a healthy solve


def misbehave(fault):
    """Act out that fault, or nothing for None. If this returns at all, it gives a factor for the results."""
    match fault:
        case "nan":
            return np.nan
        case "diverges":
            raise SolveError("it diverged")
        case "io":
            raise OSError(errno.EIO, "Input/output error")
        case "import":
            raise ImportError("no module named 'mesher'")
        case "no memory":
            raise MemoryError
        case "grows":
            hoard = []
            while True:
                hoard.append(np.ones(2**22))
                time.sleep(0.01)
        case "crashes":
            os.kill(os.getpid(), signal.SIGSEGV)
        case "exits":
            os._exit(7)
        case "freezes":
            os.kill(os.getpid(), signal.SIGSTOP)
        case "hangs":
            time.sleep(3600)
        case "hangs in C":
            ctypes.PyDLL(None).sleep(3600)  # which keeps the interpreter lock
        case "hangs in a program":
            subprocess.run(["sleep", "3600"], check=True)
        case "slow":
            time.sleep(29 * SECONDS)
    return 1.0


def number_of_this_worker():
    """Return the number at the end of this worker's name."""
    return int(str(get_worker().name).rpartition("-")[2])


@dataclass(frozen=True)
class Ailing:
    """A model whose one parameter is the row. Its faults are given by the worker's number, and by row."""

    workers: dict = field(default_factory=dict)
    rows: dict = field(default_factory=dict)
    seconds: float = SECONDS
    parameter_names = ("row",)

    @property
    def fields(self):
        return {"u": {"time": 2, "node": 3}}

    def exact(self, row):
        """Return that row's trajectory, (2, 3)."""
        return row + np.arange(6.0).reshape(2, 3) / 7

    def factor(self, row):
        """Take the time of a solve, act out this worker's and this row's faults, and return the results' factor."""
        worker_fault = self.workers.get(number_of_this_worker())
        time.sleep(0 if worker_fault == "nan" else self.seconds)
        return misbehave(worker_fault) * misbehave(self.rows.get(row))

    def solver(self):
        def solve(parameters):
            row = int(parameters[0])
            for u in self.exact(row) * self.factor(row):
                yield {"u": u}

        return solve


def freeze_once(flag, item):
    """Return the item. The first call of all, which makes the file `flag`, freezes its process."""
    if not flag.exists():
        flag.touch()
        misbehave("freezes")
    return item


def compute_in_c(_, seconds):
    """Work for about so many seconds in one call that keeps the interpreter lock, and return True."""
    start = time.perf_counter()
    sum(range(10**7))
    terms = int(10**7 * seconds / (time.perf_counter() - start))
    return sum(range(terms)) > 0


def table(count):
    """Return the parameters of so many rows of `Ailing`, (count, 1)."""
    return np.arange(count, dtype=float)[:, None]


def assert_all_but(snapshots, count, *bad_rows):
    """Assert that the failures are those rows, and that all others hold their exact solutions."""
    assert [failure["trajectory"] for failure in snapshots.failures] == list(bad_rows)
    assert snapshots.rows == [row for row in range(count) if row not in bad_rows]
    for index, row in enumerate(snapshots.rows):
        np.testing.assert_array_equal(snapshots.read(index, "u"), Ailing().exact(row))


@contextmanager
def local(folder, workers=3, **options):
    """Yield a session with local workers of its own, which a test may harm."""
    with engine.Session(folder, engine.Cluster(workers=workers, **options)) as session:
        yield session


def status(folder):
    """Return a campaign's status.json."""
    return json.loads((folder / "status.json").read_text())


def log(folder):
    """Return the text of a campaign's log."""
    return (folder / "log.txt").read_text()
