"""Where to probe: the corners of the box at which the solver errs most.

Its errors grow with the membrane's speed, which is greatest at the start and costs no time step to find.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from osmoscale.model.parameters import ParameterSpace
from osmoscale.training.osmosis import OsmosisModel

MAX_PROBES, MAX_ON_OTHER_MESH = 3, 2  # which makes about ten solves
MAX_CORNERS = 128  # of more, a random choice is ranked
UNSMOOTHED = 1.15  # the weight of the speed at the least beta
WELL_MIXED = 0.3  # the Péclet number below which diffusion hardly changes the volume's error


class Probe(NamedTuple):
    """The steps' error is estimated at each one, and the mesh's at some."""

    parameters: list[float]
    on_other_mesh: bool


def worst_corners(model: OsmosisModel, _: None = None) -> list[Probe]:
    """The worst first."""
    problem, solver = model.problem, model.solver()
    space, corners = problem.space, _slowly_diffusing_corners(problem.space)
    speed, swelling = np.transpose([solver.initial_motion(corner) for corner in corners])
    alpha, beta, _, _, u_init = space.complete(corners).T[:5]

    # Tension smooths a membrane's features, so at about the same speed less of it errs more.
    hardness = speed * np.where(beta == beta.min(), UNSMOOTHED, 1)

    # A fast membrane leaves a steep layer in u, the more so where there is much solute.
    # Swelling and shrinking err differently, so both get a probe.
    fastest = _first_largest(hardness)
    steepest = _first_largest(hardness * np.abs(u_init)) if u_init.any() else fastest
    contrary = _first_largest(np.abs(swelling - swelling[fastest]))
    chosen = [corners[index] for index in dict.fromkeys([steepest, fastest, contrary])]

    # That layer slows the membrane, so the volume may err more without it.
    if "alpha" in space.names and speed[fastest] * problem.length > WELL_MIXED * alpha[fastest]:
        chosen.append(np.where(np.equal(space.names, "alpha"), space.box[:, 1], corners[fastest]))
    on_both = min(MAX_ON_OTHER_MESH, len({steepest, fastest, contrary}))
    return [Probe(corner.tolist(), place < on_both) for place, corner in enumerate(chosen[:MAX_PROBES])]


def _slowly_diffusing_corners(space: ParameterSpace) -> np.ndarray:
    """(corners, varying), all with the least alpha."""
    ends = [ends[:1] if name == "alpha" else ends for name, ends in zip(space.names, space.box)]
    if np.prod([len(each) for each in ends], dtype=float) <= MAX_CORNERS:
        return np.array(list(product(*ends)))
    rng = np.random.default_rng(0)
    return np.column_stack([rng.choice(each, MAX_CORNERS) for each in ends])


def _first_largest(values: np.ndarray) -> int:
    """Round-off decides no tie."""
    values = np.nan_to_num(values)
    return int(np.argmax(values >= (1 - 1e-6) * values.max()))
