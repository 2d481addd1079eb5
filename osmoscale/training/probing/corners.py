"""The corners of the box at which a mesh is likeliest to tangle. Finding them takes no solve.

A membrane that moves outwards sharpens its bays, and one that moves inwards its tips. Tension rounds both, but draws in
thin arms. So each direction is probed with the least and with the most tension.
"""

import numpy as np

from osmoscale.model.problem import Problem

# A corner gives each parameter an end of its range, as an index into [low, high].
LOW = 0
HIGH = 1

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
    """Return up to nine distinct corners to probe, (corners, varying).

    Each shape is at its strongest. One whose range has both signs is probed at its other end too.
    """
    space = problem.space
    strongest = {}
    opposite = {}
    for name in problem.shapes:
        if name in space.names:
            low, high = space.ranges[name]
            strong_end, weak_end = (HIGH, LOW) if abs(high) >= abs(low) else (LOW, HIGH)
            strongest[name] = strong_end
            opposite[name] = weak_end if low * high < 0 else strong_end

    corners = [corner | strongest for corner in CORNERS]
    corners += [FASTEST | direction | {"beta": LOW} | opposite for direction in (SHRINKING, SWELLING)]

    # Corners that differ only in fixed parameters give the same row.
    rows = [tuple(space.ranges[name][corner[name]] for name in space.names) for corner in corners]
    return np.array(list(dict.fromkeys(rows)), dtype=float)
