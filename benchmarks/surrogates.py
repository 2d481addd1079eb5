"""Compare the errors of `engine.emulate` with those of a POD with a thin-plate RBF, on others' data.

    python benchmarks/surrogates.py

The data are the four sets of the package smithers (MIT licence). pip fetches that into a scratch folder, and only its
arrays are read. Each set is split ten times, 80 to 20.
"""

import statistics
import subprocess
import sys
import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
from harness import scratch, timed
from scipy.interpolate import RBFInterpolator

import osmoscale
from osmoscale import engine

DATA_SETS = ("graetz", "unsteady_heat", "elastic_block", "navier_stokes")
SPLITS = 10
TOLERANCE = 1e-7  # of our POD


class Outcome(NamedTuple):
    """How both surrogates did on one split. The errors are mean relative ones, on the unseen part."""

    our_error: float
    rbf_error: float
    estimated_error: float  # by our surrogate, from its training samples alone
    seconds: float  # of our training
    regressor: str  # the one that we chose


def fetch_data(folder: Path) -> Path:
    """Install smithers into `folder`, and return the folder of its data sets."""
    command = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", folder, "smithers==0.0.1"]
    subprocess.check_call(command)
    return folder / "smithers" / "dataset" / "datasets"


def mean_error(predicted: np.ndarray, true: np.ndarray) -> float:
    """Return the relative Euclidean error of each sample, averaged over the samples along the first axis."""
    errors = np.linalg.norm((predicted - true).reshape(len(true), -1), axis=1)
    norms = np.linalg.norm(true.reshape(len(true), -1), axis=1)
    return float(np.mean(errors / norms))


def thin_plate_error(parameters: np.ndarray, snapshots: np.ndarray, train: np.ndarray, test: np.ndarray) -> float:
    """Return the RBF's error at the rows `test`, on raw or on scaled parameters, whichever is better.

    It interpolates whole snapshots. That is a POD with all modes, since truncation only costs it accuracy.
    """
    scaled = (parameters - parameters.min(axis=0)) / np.ptp(parameters, axis=0)
    predictions = [RBFInterpolator(points[train], snapshots[train])(points[test]) for points in (parameters, scaled)]
    return min(mean_error(predicted, snapshots[test]) for predicted in predictions)


def try_split(
    session: engine.Session, parameters: np.ndarray, snapshots: np.ndarray, train: np.ndarray, test: np.ndarray
) -> Outcome:
    """Train both surrogates on the rows `train`, and measure them at the rows `test`."""
    box = np.column_stack([parameters.min(axis=0), parameters.max(axis=0)])
    training = engine.open_snapshots({"u": snapshots[train]}, parameters[train], steady=snapshots.ndim == 2)
    seconds, surrogate = timed(engine.emulate, session, training, "u", TOLERANCE, box=box)
    return Outcome(
        our_error=mean_error(surrogate.predict(parameters[test]), snapshots[test]),
        rbf_error=thin_plate_error(parameters, snapshots, train, test),
        estimated_error=surrogate.errors.mean(),
        seconds=seconds,
        regressor=surrogate.info["regressor"],
    )


def median_and_range(values: list[float], digits: int) -> str:
    """Format the values as "median (least to most)"."""
    return f"{statistics.median(values):.{digits}f} ({min(values):.{digits}f} to {max(values):.{digits}f})"


def compare(session: engine.Session, folder: Path) -> None:
    """Print one line for the data set in `folder`, with the medians over its splits."""
    parameters = np.load(folder / "params.npy")
    snapshots = np.load(folder / "snapshots.npy")
    training_count = len(parameters) * 4 // 5

    outcomes = []
    for seed in range(SPLITS):
        train, test = np.split(np.random.default_rng(seed).permutation(len(parameters)), [training_count])
        outcomes.append(try_split(session, parameters, snapshots, train, test))

    our_error = statistics.median(outcome.our_error for outcome in outcomes)
    rbf_error = statistics.median(outcome.rbf_error for outcome in outcomes)
    seconds = statistics.median(outcome.seconds for outcome in outcomes)
    gains = [outcome.rbf_error / outcome.our_error for outcome in outcomes]
    estimates = [outcome.estimated_error / outcome.our_error for outcome in outcomes]
    regressors = Counter(outcome.regressor for outcome in outcomes)
    print(
        f"{folder.name}, {training_count} samples in {parameters.shape[1]} parameter(s): "
        f"ours {our_error:.1e}, RBF {rbf_error:.1e}; gain {median_and_range(gains, 1)}; "
        f"estimate over error {median_and_range(estimates, 2)}; "
        f"{seconds:.0f} s; {dict(regressors)}",
        flush=True,
    )


if __name__ == "__main__":
    warnings.simplefilter("always", osmoscale.OsmoscaleWarning)
    with scratch() as folder, engine.Session(folder / "run", engine.Cluster(workers=2)) as session:
        data = fetch_data(folder / "packages")
        for name in DATA_SETS:
            compare(session, data / name)
