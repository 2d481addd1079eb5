"""Where a validation measures: at random inside the box, and on its faces, edges and corners."""

from math import ceil

import numpy as np

from osmoscale import engine
from osmoscale.engine.internal import first_alike, on_faces
from osmoscale.model.parameters import ParameterSpace

MAX_CORNERS = 32  # of the training set, that a validation measures at
AT_AN_END = 1e-12  # of a parameter's range: within this of an end, it counts as there


def random_parameters(space: ParameterSpace, count: int, seed: int, attempt: int = 0) -> np.ndarray:
    """Return `count` parameters that are uniform in the box: (count, varying).

    Each `attempt` has a random stream of its own, apart from that of a training set with the same seed.
    """
    unit_cube = [[0, 1]] * len(space.names)
    points = engine.sample(unit_cube, "random", count, seed=_derived_seed(seed, attempt), corners=False)
    return space.from_unit(points)


def parameters_on_faces(space: ParameterSpace, count: int, seed: int) -> np.ndarray:
    """Return parameters on the faces, to go with `count` random ones inside the box.

    A third as many are drawn, and at least one of each kind: on a face, on an edge, and so on down to a corner.
    """
    dimension = len(space.names)
    points = on_faces(dimension, max(dimension, ceil(count / 3)), _derived_seed(seed, 0, 0))
    return space.from_unit(points)


def corners_among(space: ParameterSpace, table: np.ndarray) -> np.ndarray:
    """Return at most `MAX_CORNERS` rows of `table` that are corners of the box. The table's order does not matter."""
    from_centre = np.abs(space.to_unit(table) - 0.5)
    is_corner = (np.abs(from_centre - 0.5) < AT_AN_END).all(axis=1)
    corners = np.unique(table[is_corner], axis=0)
    return np.random.default_rng(0).permutation(corners)[:MAX_CORNERS]


def new_rows(table: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the rows of `table` that equal no row of `known`, up to round-off."""
    first_occurrences = first_alike(np.vstack([known, table]))[len(known) :]
    return table[first_occurrences >= len(known)]


def _derived_seed(seed: int, *key: int) -> int:
    """Return the seed of a random stream that is independent of `seed`'s own, and of that of any other `key`."""
    return int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1)[0])
