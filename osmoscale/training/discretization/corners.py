"""Where to probe: the corners of the box at which the solver errs most.

Its errors grow with the membrane's speed, which is greatest at the start and costs no time step to find.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from osmoscale.model.parameters import PHYSICAL, ParameterSpace
from osmoscale.training.osmosis import OsmosisModel

# Together these make about ten solves.
MAX_PROBES = 3
MAX_ON_OTHER_MESH = 2

MAX_CORNERS = 128  # that are ranked. Of a box with more, so many are drawn at random
LEAST_TENSION_WEIGHT = 1.15  # by which a speed counts more at the least beta
WELL_MIXED = 0.3  # the Péclet number below which diffusion hardly changes the volume's error


class ProbedCorner(NamedTuple):
    """A corner at which the steps' error is estimated; and the mesh's too, if it is also solved `on_other_mesh`."""

    parameters: list[float]
    on_other_mesh: bool


def worst_corners(model: OsmosisModel, _: None = None) -> list[ProbedCorner]:
    """Return the few corners at which to probe, the worst first. It runs on a worker, since it needs the solver."""
    problem = model.problem
    space = problem.space
    solver = model.solver()

    corners = _slowly_diffusing_corners(space)
    speed, swelling = np.transpose([solver.initial_motion(corner) for corner in corners])
    alpha, beta, _, _, u_init = space.complete(corners).T[: len(PHYSICAL)]

    # Tension smooths a membrane's features, so at about the same speed less of it errs more.
    hardness = speed * np.where(beta == beta.min(), LEAST_TENSION_WEIGHT, 1)
    fastest = _first_largest(hardness)

    # A fast membrane leaves a steep layer in u, the more so where there is much solute.
    steepest = _first_largest(hardness * np.abs(u_init)) if u_init.any() else fastest

    # Swelling and shrinking err differently, so both get a probe.
    contrary = _first_largest(np.abs(swelling - swelling[fastest]))

    chosen = [corners[index] for index in dict.fromkeys([steepest, fastest, contrary])]  # each once, in this order
    count_on_other_mesh = min(MAX_ON_OTHER_MESH, len(chosen))

    # The layer slows the membrane, so the volume may err more at the largest alpha, where there is none.
    if "alpha" in space.names and speed[fastest] * problem.length > WELL_MIXED * alpha[fastest]:
        is_alpha = np.equal(space.names, "alpha")
        chosen.append(np.where(is_alpha, space.box[:, 1], corners[fastest]))

    return [
        ProbedCorner(corner.tolist(), on_other_mesh=place < count_on_other_mesh)
        for place, corner in enumerate(chosen[:MAX_PROBES])
    ]


def _slowly_diffusing_corners(space: ParameterSpace) -> np.ndarray:
    """Return the corners that have the least alpha, or `MAX_CORNERS` random ones of them: (corners, varying)."""
    ends_by_axis = [ends[:1] if name == "alpha" else ends for name, ends in zip(space.names, space.box)]
    count = np.prod([len(ends) for ends in ends_by_axis], dtype=float)
    if count <= MAX_CORNERS:
        return np.array(list(product(*ends_by_axis)))

    rng = np.random.default_rng(0)
    return np.column_stack([rng.choice(ends, MAX_CORNERS) for ends in ends_by_axis])


def _first_largest(values: np.ndarray) -> int:
    """Return the index of the first value within a millionth of the largest, so that round-off decides no tie."""
    values = np.nan_to_num(values)
    return int(np.argmax(values >= (1 - 1e-6) * values.max()))
