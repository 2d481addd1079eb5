"""The POD of a 10 GB Zarr array that xarray wrote, beside Dask's randomized SVD, on two workers of 1 GB each.

The array is made from known singular values, which fall by a factor of 10 every 10 modes.
"""

import dask.array
import numpy as np
import xarray
from harness import scratch, timed

from osmoscale import engine
from osmoscale.engine.execution.clusters import launched
from osmoscale.engine.execution.clusters.connection import Folders

TRAJECTORIES, STEPS, NODES, RANK, TOLERANCE = 250, 100, 50_000, 80, 0.9e-3
EXACT = 10 ** (-np.arange(RANK) / 10)


def write(path: str) -> None:
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((rows, RANK)))[0] for rows in (TRAJECTORIES * STEPS, NODES))
    values = dask.array.from_array(left * EXACT, chunks=(STEPS, RANK)).map_blocks(
        lambda block: block @ right.T, chunks=(STEPS, NODES), dtype=float
    )
    xarray.Dataset({"u": (("trajectory", "time", "node"), values.reshape(TRAJECTORIES, STEPS, NODES))}).to_zarr(path)


def line(name: str, seconds: float, ours: float, values: np.ndarray) -> None:
    error = np.abs(values / EXACT[: len(values)] - 1).max()
    print(
        f"{name}: {seconds:.1f} s, {seconds / ours:.2f} times ours; {len(values)} values, right to {error:.1e}",
        flush=True,
    )


if __name__ == "__main__":
    with scratch() as folder:
        write(str(folder / "data.zarr"))
        dataset = xarray.open_zarr(folder / "data.zarr")
        with launched.local(engine.Cluster(workers=2, memory_limit="1GB"), Folders(folder, None)) as connection:
            connection.client.wait_for_workers(2)
            with engine.Session(folder / "run", connection.client) as session:
                ours, basis = timed(lambda: engine.pod(session, engine.open_snapshots(dataset), "u", TOLERANCE))
            count = len(basis.modes)
            line("osmoscale", ours, ours, basis.singular_values[:count])
            print(f"  peak in a worker: {session.peaks['pod']['worker'] / 1e6:.0f} MB")

            def theirs(iterations: int) -> np.ndarray:
                matrix = dataset.u.data.reshape(-1, NODES)
                # compute=True reads the array again where it would otherwise be spilled.
                _, values, modes = dask.array.linalg.svd_compressed(
                    matrix, count, n_power_iter=iterations, seed=0, compute=True
                )
                return connection.client.compute([values, modes], sync=True)[0]

            for iterations in (0, 1):
                with connection.client.as_current(), dask.config.set(scheduler=connection.client):
                    seconds, values = timed(theirs, iterations)
                line(f"svd_compressed with {iterations} power iteration(s)", seconds, ours, values)
