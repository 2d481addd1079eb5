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
    """Returns the factor for the results, if it returns."""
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
    return int(str(get_worker().name).rpartition("-")[2])


@dataclass(frozen=True)
class Ailing:
    """Its one parameter is the row. The faults are given by the worker's number, and by row."""

    workers: dict = field(default_factory=dict)
    rows: dict = field(default_factory=dict)
    seconds: float = SECONDS
    parameter_names = ("row",)

    @property
    def fields(self):
        return {"u": {"time": 2, "node": 3}}

    def exact(self, row):
        return row + np.arange(6.0).reshape(2, 3) / 7

    def factor(self, row):
        time.sleep(0 if self.workers.get(number_of_this_worker()) == "nan" else self.seconds)
        return misbehave(self.workers.get(number_of_this_worker())) * misbehave(self.rows.get(row))

    def solver(self):
        def solve(parameters):
            row = int(parameters[0])
            for u in self.exact(row) * self.factor(row):
                yield {"u": u}

        return solve


def freeze_once(flag, item):
    if not flag.exists():
        flag.touch()
        misbehave("freezes")
    return item


def compute_in_c(_, seconds):
    start = time.perf_counter()
    sum(range(10**7))
    return sum(range(int(10**7 * seconds / (time.perf_counter() - start)))) > 0


def table(count):
    return np.arange(count, dtype=float)[:, None]


def assert_all_but(snapshots, count, *bad_rows):
    """The failures are those rows, and all others hold their exact solutions."""
    assert [failure["trajectory"] for failure in snapshots.failures] == list(bad_rows)
    assert snapshots.rows == [row for row in range(count) if row not in bad_rows]
    for index, row in enumerate(snapshots.rows):
        np.testing.assert_array_equal(snapshots.read(index, "u"), Ailing().exact(row))


@contextmanager
def local(folder, workers=3, **options):
    with engine.Session(folder, engine.Cluster(workers=workers, **options)) as session:
        yield session


def status(folder):
    return json.loads((folder / "status.json").read_text())


def log(folder):
    return (folder / "log.txt").read_text()
