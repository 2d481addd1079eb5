"""The corners of the box at which a mesh is likeliest to tangle. Finding them takes no solve.

A membrane that moves outwards sharpens its bays, and one that moves inwards its tips. Tension rounds both, but draws in
thin arms. So each direction is probed with the least and with the most tension.
"""

import numpy as np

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
    """(corners, varying), all distinct. Each shape is at its strongest; and at both ends if they differ in sign."""
    space = problem.space
    ranges = {name: space.ranges[name] for name in problem.shapes if name in space.names}
    strongest = {name: HIGH if abs(high) >= abs(low) else LOW for name, (low, high) in ranges.items()}
    opposite = {name: 1 - end if np.prod(ranges[name]) < 0 else end for name, end in strongest.items()}
    corners = [corner | strongest for corner in CORNERS]
    corners += [FASTEST | direction | {"beta": LOW} | opposite for direction in (SHRINKING, SWELLING)]
    rows = [tuple(space.ranges[name][corner[name]] for name in space.names) for corner in corners]
    return np.array(list(dict.fromkeys(rows)), dtype=float)
