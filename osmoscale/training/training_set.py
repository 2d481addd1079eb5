"""The training set: the parameters that `[training]` asks to be solved."""

from pathlib import Path

import numpy as np

from osmoscale import engine
from osmoscale.engine.internal import MAX_TRAJECTORIES, first_alike
from osmoscale.errors import InputError
from osmoscale.model.tables import read_table
from osmoscale.training.config import Config

FIRST_ROUND = 8  # trajectories at most, where training to a target picks its first ones itself


def training_table(config: Config) -> np.ndarray:
    """Return the training parameters, (trajectories, varying). For a `target_error`, those of the first round."""
    training = config.training
    space = config.space
    is_adaptive = config.reduction.target_error is not None
    if is_adaptive and not space.names:
        raise InputError("reduction.target_error needs a parameter that varies. Give one a range, or set tolerances.")

    if training.file:
        path = Path(training.file)
        table = distinct(read_table(path, space, inside=True), path)
    elif config.picks_first_round:
        table = _spread_corners(config)
    else:
        table = _sampled(config)

    is_limited = is_adaptive or "max_trajectories" in training.model_fields_set
    if is_limited and len(table) > training.max_trajectories:
        raise InputError(
            f"The training set has {len(table)} trajectories, but training.max_trajectories is "
            f"{training.max_trajectories}. Raise it, or start with fewer."
        )
    return table


def distinct(table: np.ndarray, name: object) -> np.ndarray:
    """Return a user's table without the rows that repeat an earlier one, exactly or up to round-off.

    A table with too many rows is refused by its `name`.
    """
    if table.size:
        _, first_rows = np.unique(table, axis=0, return_index=True)
        table = table[np.sort(first_rows)]
    else:  # rows without columns are all alike
        table = table[:1]

    if len(table) > MAX_TRAJECTORIES:
        raise InputError(f"{name} has {len(table):,} rows, over the limit of {MAX_TRAJECTORIES:,}. Use fewer.")
    return table[np.unique(first_alike(table))]


def _spread_corners(config: Config) -> np.ndarray:
    """Return a few well-spread corners of the box, because a ROM is worst where it extrapolates."""
    space = config.space
    count = min(FIRST_ROUND, config.training.max_trajectories)
    unit_cube = [[0, 1]] * len(space.names)
    points = engine.sample(unit_cube, "sobol", count, seed=config.training.seed, corners=False)

    low, high = space.box.T
    nearest_corners = np.where(points < 0.5, low, high)
    return np.unique(nearest_corners, axis=0)


def _sampled(config: Config) -> np.ndarray:
    """Return the grid or the other sample of the box that `training.sampling` names."""
    training = config.training
    space = config.space
    size_key = "points" if training.sampling == "grid" else "count"
    try:
        return engine.sample(
            space.box,
            training.sampling,
            getattr(training, size_key),
            scale=list(space.scales.values()),
            seed=training.seed,
            corners=training.corners,
            density=training.density,
        )
    except InputError as error:
        raise InputError(f"training.{size_key}: {error}") from None
