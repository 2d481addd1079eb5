"""Time the POD of a 10 GB Zarr array that xarray wrote, beside Dask's randomized SVD, on two workers of 1 GB each.

    python benchmarks/external_snapshots.py

The array is made from known singular values, which fall by a factor of 10 every 10 modes.
"""

import dask.array
import numpy as np
import xarray
from distributed import Client
from harness import scratch, timed

from osmoscale import engine
from osmoscale.engine.execution.clusters import launched
from osmoscale.engine.execution.clusters.connection import Folders

TRAJECTORIES = 250
STEPS = 100
NODES = 50_000
RANK = 80
SINGULAR_VALUES = 10 ** (-np.arange(RANK) / 10)
TOLERANCE = 0.9e-3  # between two singular values, so that round-off does not decide the number of modes


def write_snapshots(path: str) -> None:
    """Write a field `u` with those singular values and random singular vectors, a trajectory at a time."""
    rng = np.random.default_rng(0)
    left, _ = np.linalg.qr(rng.standard_normal((TRAJECTORIES * STEPS, RANK)))
    right, _ = np.linalg.qr(rng.standard_normal((NODES, RANK)))

    coordinates = dask.array.from_array(left * SINGULAR_VALUES, chunks=(STEPS, RANK))
    values = coordinates.map_blocks(lambda block: block @ right.T, chunks=(STEPS, NODES), dtype=float)
    xarray.Dataset({"u": (("trajectory", "time", "node"), values.reshape(TRAJECTORIES, STEPS, NODES))}).to_zarr(path)


def randomized_svd(client: Client, dataset: xarray.Dataset, count: int, power_iterations: int) -> np.ndarray:
    """Return the first `count` singular values by Dask. The modes are computed too, as they are in our POD."""
    matrix = dataset.u.data.reshape(-1, NODES)
    # compute=True reads the array again where it would otherwise be spilled.
    _, values, modes = dask.array.linalg.svd_compressed(
        matrix, count, n_power_iter=power_iterations, seed=0, compute=True
    )
    return client.compute([values, modes], sync=True)[0]


def show_time(name: str, seconds: float, our_seconds: float, singular_values: np.ndarray) -> None:
    """Print one method's time, also as a multiple of ours, and the largest relative error of its singular values."""
    count = len(singular_values)
    error = np.abs(singular_values / SINGULAR_VALUES[:count] - 1).max()
    print(
        f"{name}: {seconds:.1f} s, {seconds / our_seconds:.2f} times ours; {count} values, right to {error:.1e}",
        flush=True,
    )


def main() -> None:
    """Write the array, and run both methods on the same workers."""
    with scratch() as folder:
        write_snapshots(str(folder / "data.zarr"))
        dataset = xarray.open_zarr(folder / "data.zarr")

        with launched.local(engine.Cluster(workers=2, memory_limit="1GB"), Folders(folder, None)) as connection:
            client = connection.client
            client.wait_for_workers(2)

            with engine.Session(folder / "run", client) as session:
                our_seconds, basis = timed(lambda: engine.pod(session, engine.open_snapshots(dataset), "u", TOLERANCE))
            count = len(basis.modes)
            show_time("osmoscale", our_seconds, our_seconds, basis.singular_values[:count])
            print(f"  peak in a worker: {session.peaks['pod']['worker'] / 1e6:.0f} MB")

            for iterations in (0, 1):
                with client.as_current(), dask.config.set(scheduler=client):
                    seconds, values = timed(randomized_svd, client, dataset, count, iterations)
                show_time(f"svd_compressed with {iterations} power iteration(s)", seconds, our_seconds, values)


if __name__ == "__main__":
    main()
