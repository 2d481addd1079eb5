"""Time the POD of the displacement and the EI of c5 against pyMOR's, on the same snapshots and the same two cores.

    python benchmarks/against_pymor.py

The snapshots are those of the paper's 3⁴ grid. We read the store, evaluate c5 as we go, and write checkpoints;
pyMOR is handed its data in memory. It needs about 8 GB.
"""

from math import ceil

import numpy as np
from harness import scratch, timed
from pymor.algorithms.ei import ei_greedy
from pymor.algorithms.hapod import dist_vectorarray_hapod, inc_vectorarray_hapod
from pymor.algorithms.pod import pod
from pymor.core.logger import set_log_levels
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.numpy import NumpyVectorSpace
from scipy import sparse
from threadpoolctl import threadpool_limits

from osmoscale import engine
from osmoscale.engine.internal import interpolate, selection_of
from osmoscale.model.forms import Form
from osmoscale.training.campaign import Campaign
from osmoscale.training.config import read_config
from osmoscale.training.osmosis import OsmosisModel, inner_products
from osmoscale.training.reduction.sampled_coefficients import CoefficientFamily

TOLERANCE = 1e-3
OMEGA = 0.9  # HAPOD's trade-off between its own cost and the number of modes


class Diffusion(CoefficientFamily):
    """The coefficients in the cell, cut down to c5."""

    @property
    def forms(self) -> list[Form]:
        return [Form.DIFFUSION]


def all_values(family: CoefficientFamily, snapshots: engine.Snapshots) -> np.ndarray:
    """Return c5 for every snapshot, with all its components at all quadrature points: (snapshots, points)."""
    part = family.part(np.arange(family.sites))
    tile_count = ceil(family.sites / family.tile)

    rows = []
    for index in range(len(snapshots)):
        trajectory = selection_of(snapshots).trajectory(index)
        inputs = part.read(trajectory, np.arange(trajectory.store.steps)).T.copy()
        tiles = [part.values(inputs, tile, ["c5"])[0] for tile in range(tile_count)]
        rows.append(np.concatenate(tiles, axis=1).reshape(-1, inputs.shape[1]).T)
    return np.ascontiguousarray(np.vstack(rows))


def show_time(name: str, seconds: float, our_seconds: float, result: str) -> None:
    """Print one method's time, also as a multiple of ours, and what it found."""
    print(f"{name}: {seconds:.2f} s, {seconds / our_seconds:.1f} times ours; {result}", flush=True)


def compare_pods(
    basis: engine.Basis, our_seconds: float, fields: np.ndarray, product: sparse.csr_array, trajectories: int
) -> None:
    """Time pyMOR's plain POD and two of its HAPODs on `fields`, (snapshots, values). A trajectory is one slice."""
    data = NumpyVectorSpace.from_numpy(fields.T)
    operator = NumpyMatrixOperator(product)
    count = len(basis.modes)
    show_time("osmoscale POD", our_seconds, our_seconds, f"{count} modes")

    seconds, (modes, exact) = timed(pod, data, product=operator, rtol=TOLERANCE)
    gap = np.abs(basis.singular_values[:count] / exact[:count] - 1).max()
    show_time("pyMOR pod", seconds, our_seconds, f"{len(modes)} modes, singular values within {gap:.1e} of ours")

    # HAPOD takes a root-mean-square error: here that of our basis, which lets it drop far more than we do.
    error = np.sqrt(np.sum(basis.singular_values[count:] ** 2) / len(data))
    for name, hapod in (("incremental", inc_vectorarray_hapod), ("distributed", dist_vectorarray_hapod)):
        seconds, (modes, singular_values, _) = timed(hapod, trajectories, data, error, OMEGA, product=operator)
        gap = np.abs(singular_values[:count] / exact[:count] - 1).max()
        result = f"{len(modes)} modes, singular values within {gap:.1e} of pod's"
        show_time(f"pyMOR {name} HAPOD", seconds, our_seconds, result)


def compare_greedies(our_points: np.ndarray, our_seconds: float, values: np.ndarray) -> None:
    """Time pyMOR's EI greedy in the sup norm on `values`, (snapshots, points), which it may overwrite."""
    show_time("osmoscale EI", our_seconds, our_seconds, f"{len(our_points)} points")

    data = NumpyVectorSpace.from_numpy(values.T)
    seconds, (points, _, _) = timed(ei_greedy, data, "sup", rtol=TOLERANCE, copy=False)
    show_time("pyMOR ei_greedy", seconds, our_seconds, f"{len(points)} points")


def main() -> None:
    """Make the snapshots and reduce them with the engine. Then load them all, and let pyMOR do the same."""
    set_log_levels({"pymor": "ERROR"})
    campaign = Campaign.from_config(read_config(None))
    product = inner_products(campaign.problem)["displacement"]
    diffusion = Diffusion(campaign.problem, on_membrane=False)

    with scratch() as folder:
        with engine.Session(folder, engine.Cluster(workers=2)) as session:
            snapshots = engine.run_solver(session, OsmosisModel(campaign.problem), campaign.table)
            pod_seconds, basis = timed(engine.pod, session, snapshots, "displacement", TOLERANCE, product)
            digests = {"c5": diffusion.mark}
            ei_seconds, interpolants = timed(interpolate, session, snapshots, [diffusion], {"c5": TOLERANCE}, digests)
        fields = np.vstack([snapshots.read(index, "displacement") for index in range(len(snapshots))])
        values = all_values(diffusion, snapshots)

    compare_pods(basis, pod_seconds, fields.reshape(len(fields), -1), product, len(snapshots))
    compare_greedies(interpolants["c5"].points, ei_seconds, values)


if __name__ == "__main__":
    with threadpool_limits(2):
        main()
