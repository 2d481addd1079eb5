"""The corners of the box at which a mesh is likeliest to tangle. Finding them takes no solve.

A membrane that moves outwards sharpens its bays, and one that moves inwards its tips. Tension rounds both, but draws in
thin arms. So each direction is probed with the least and with the most tension.
"""

import numpy as np

from osmoscale.model.mesh import Mesh
from osmoscale.model.problem import Problem

LOW, HIGH = 0, 1
SWELLING = {"u_ext": LOW, "u_init": HIGH}
SHRINKING = {"u_ext": HIGH, "u_init": LOW}
FASTEST = {"alpha": HIGH, "gamma": HIGH}
CORNERS = (
    FASTEST | SHRINKING | {"beta": LOW},
    FASTEST | SHRINKING | {"beta": HIGH},
    FASTEST | SWELLING | {"beta": LOW},
    FASTEST | SWELLING | {"beta": HIGH},
    # Without diffusion the membrane moves unevenly, and without osmosis tension acts alone.
    FASTEST | SHRINKING | {"beta": HIGH, "alpha": LOW},
    FASTEST | SWELLING | {"beta": LOW, "alpha": LOW},
    FASTEST | SHRINKING | {"beta": HIGH, "gamma": LOW},
)


def hardest_corners(problem: Problem) -> np.ndarray:
    """(corners, varying), all distinct."""
    space, shapes = problem.space, _most_wrinkled(problem)
    rows = [tuple(space.ranges[name][(corner | shapes)[name]] for name in space.names) for corner in CORNERS]
    return np.array(list(dict.fromkeys(rows)), dtype=float)


def _most_wrinkled(problem: Problem) -> dict[str, int]:
    """For each shape in turn, the end of its range that gives the membrane more area for its volume."""
    membrane, fields = problem.mesh.boundary, problem.boundary_shapes()
    facets = membrane.cells[:, : membrane.corners]
    ranges = [np.broadcast_to(problem.space.ranges[name], 2) for name in problem.shapes]

    def wrinkles(weights: np.ndarray) -> float:
        points = membrane.points + np.tensordot([1, *weights], fields, axes=1)
        area = Mesh(points, facets, is_surface=True).volumes().sum()
        volume = abs(np.linalg.det(points[facets] - points.mean(axis=0)).sum())
        return float(area / max(volume, 1e-300) ** (1 - 1 / membrane.dimension))

    weights, ends = np.array([each.mean() for each in ranges]), {}
    for index, name in enumerate(problem.shapes):
        low, high = (wrinkles(np.where(np.arange(len(weights)) == index, end, weights)) for end in ranges[index])
        ends[name] = LOW if low > (1 + 1e-9) * high else HIGH
        weights[index] = ranges[index][ends[name]]
    return ends
