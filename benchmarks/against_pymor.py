"""The POD of Ψ and the EI of c5 at 3⁴, against pyMOR on the same snapshots and the same two cores.

We read the store, evaluate c5 as we go, and write checkpoints; pyMOR is handed its data in memory.
It needs about 8 GB.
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
from threadpoolctl import threadpool_limits

from osmoscale import engine
from osmoscale.engine.internal import interpolate, selection_of
from osmoscale.model.forms import Form
from osmoscale.training.campaign import Campaign
from osmoscale.training.config import read_config
from osmoscale.training.osmosis import OsmosisModel, inner_products
from osmoscale.training.reduction.sampled_coefficients import Coefficients

TOLERANCE = 1e-3


class Diffusion(Coefficients):
    @property
    def forms(self) -> list[Form]:
        return [Form.DIFFUSION]


def all_values(family: Coefficients, snapshots: engine.Snapshots) -> np.ndarray:
    """(snapshots, points)."""
    part, rows = family.part(np.arange(family.sites)), []
    for index in range(len(snapshots)):
        trajectory = selection_of(snapshots).trajectory(index)
        inputs = part.read(trajectory, np.arange(trajectory.store.steps)).T.copy()
        tiles = [part.values(inputs, tile, ["c5"])[0] for tile in range(ceil(family.sites / family.tile))]
        rows.append(np.concatenate(tiles, axis=1).reshape(-1, inputs.shape[1]).T)
    return np.ascontiguousarray(np.vstack(rows))


def main() -> None:
    set_log_levels({"pymor": "ERROR"})
    campaign = Campaign.from_config(read_config(None))
    product, in_cell = inner_products(campaign.problem)["displacement"], Diffusion(campaign.problem, on_membrane=False)
    with scratch() as folder:
        with engine.Session(folder, engine.Cluster(workers=2)) as session:
            snapshots = engine.run_solver(session, OsmosisModel(campaign.problem), campaign.table)
            pod_seconds, basis = timed(engine.pod, session, snapshots, "displacement", TOLERANCE, product)
            ei_seconds, interpolants = timed(interpolate, session, snapshots, [in_cell], {"c5": TOLERANCE}, "")
        fields = np.vstack([snapshots.read(index, "displacement") for index in range(len(snapshots))])
        fields, values = fields.reshape(len(fields), -1), all_values(in_cell, snapshots)

    def line(name: str, seconds: float, ours: float, result: str) -> None:
        print(f"{name}: {seconds:.2f} s, {seconds / ours:.1f} times ours; {result}", flush=True)

    data, operator, count = (
        NumpyVectorSpace.from_numpy(fields.T),
        NumpyMatrixOperator(product),
        len(basis.modes),
    )
    line("osmoscale POD", pod_seconds, pod_seconds, f"{count} modes")
    seconds, (modes, exact) = timed(pod, data, product=operator, rtol=TOLERANCE)
    gap = np.abs(basis.singular_values[:count] / exact[:count] - 1).max()
    line("pyMOR pod", seconds, pod_seconds, f"{len(modes)} modes, singular values within {gap:.1e} of ours")
    # HAPOD takes a root-mean-square error: here that of our basis, which lets it drop far more than we do.
    error = np.sqrt(np.sum(basis.singular_values[count:] ** 2) / len(data))
    for name, hapod in (("incremental", inc_vectorarray_hapod), ("distributed", dist_vectorarray_hapod)):
        seconds, (modes, found, _) = timed(hapod, len(snapshots), data, error, 0.9, product=operator)
        gap = np.abs(found[:count] / exact[:count] - 1).max()
        line(
            f"pyMOR {name} HAPOD",
            seconds,
            pod_seconds,
            f"{len(modes)} modes, singular values within {gap:.1e} of pod's",
        )

    line("osmoscale EI", ei_seconds, ei_seconds, f"{len(interpolants['c5'].points)} points")
    seconds, (points, _, _) = timed(ei_greedy, NumpyVectorSpace.from_numpy(values.T), "sup", rtol=TOLERANCE, copy=False)
    line("pyMOR ei_greedy", seconds, ei_seconds, f"{len(points)} points")


if __name__ == "__main__":
    with threadpool_limits(2):
        main()
