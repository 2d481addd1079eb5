"""Where a validation measures: at random inside the box, and on its faces, edges and corners."""

from math import ceil

import numpy as np

from osmoscale import engine
from osmoscale.engine.internal import first_alike, on_faces
from osmoscale.model.parameters import ParameterSpace

MAX_CORNERS = 32


def random_parameters(space: ParameterSpace, count: int, seed: int, attempt: int = 0) -> np.ndarray:
    """Uniform in the box, from a stream apart from that of a training set with the same seed."""
    box = [[0, 1]] * len(space.names)
    return space.from_unit(engine.sample(box, "random", count, seed=_stream(seed, attempt), corners=False))


def parameters_on_faces(space: ParameterSpace, count: int, seed: int) -> np.ndarray:
    """To go with `count` random ones: a third as many, and at least one of each kind."""
    dimension = len(space.names)
    return space.from_unit(on_faces(dimension, max(dimension, ceil(count / 3)), _stream(seed, 0, 0)))


def corners_among(space: ParameterSpace, table: np.ndarray) -> np.ndarray:
    """At most `MAX_CORNERS` of them, in an order of their own."""
    corners = np.unique(table[(np.abs(np.abs(space.to_unit(table) - 0.5) - 0.5) < 1e-12).all(axis=1)], axis=0)
    return np.random.default_rng(0).permutation(corners)[:MAX_CORNERS]


def new_rows(table: np.ndarray, known: np.ndarray) -> np.ndarray:
    return table[first_alike(np.vstack([known, table]))[len(known) :] >= len(known)]


def _stream(seed: int, *key: int) -> int:
    return int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1)[0])
