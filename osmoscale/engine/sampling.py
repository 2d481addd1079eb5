"""Parameter sets in a box."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from osmoscale.errors import InputError, OsmoscaleWarning, suggestion
from osmoscale.host.spacing import in_box
from osmoscale.labels.columns import named_row
from osmoscale.labels.tables import as_array, named_ranges, unnamed_ranges

METHODS = ("grid", "sobol", "lhs", "random")
DENSITIES = ("uniform", "arcsine")
SCALES = ("linear", "log")
MAX_TRAJECTORIES = 100_000


def sample(
    box: ArrayLike,
    method: str,
    count: int,
    *,
    seed: int = 0,
    corners: bool = True,
    density: str = "uniform",
    scale: str | Sequence[str] = "linear",
) -> np.ndarray:
    """Points (n, parameters) in `box` (parameters, 2).

    `method` is "grid", "sobol", "lhs" (a Latin hypercube) or "random"; the last three draw from `seed`.
    For "grid", `count` is per axis. Otherwise it is the total, and begins with the box's corners
    unless `corners` is false. A longer "sobol" or "random" set begins with the shorter one.
    The `density` "arcsine" crowds the points towards the faces, where a reduced model is worst.
    `scale` is "linear" or "log", for all parameters or for each; "log" spreads them evenly over the decades.

    Raises `InputError` for an unknown choice, a log scale on a range that is not positive, more than 100,000 points,
    or fewer than the corners.
    """
    names, box = _ranges(box)
    dimension = len(box)
    if method not in METHODS:
        raise InputError(f"Unknown sampling {method!r}. {suggestion(method, METHODS)}")
    if density not in DENSITIES:
        raise InputError(f"Unknown density {density!r}. {suggestion(density, DENSITIES)}")
    if (scale_by_name := named_row(scale)) is not None:
        if scale_by_name.keys() != set(names):
            raise InputError(f"scale has the names {list(scale_by_name)}, but box has {names}. Name both alike.")
        scale = [scale_by_name[name] for name in names]
    scales = [scale] * dimension if isinstance(scale, str) else list(scale)
    if len(scales) != dimension or set(scales) - set(SCALES):
        raise InputError(f'scale must be "linear" or "log", once or for each of {dimension} parameters; not {scale!r}.')
    is_log = np.array([each == "log" for each in scales], dtype=bool)
    if (box[is_log] <= 0).any():
        raise InputError("A log scale needs a positive range. Raise its lower end, or use a linear scale.")
    if dimension == 0:
        return np.empty((1, 0))
    total = count**dimension if method == "grid" else count
    if not 1 <= total <= MAX_TRAJECTORIES:
        asked = f"{count} points on each of {dimension} axes" if method == "grid" else f"count = {count}"
        raise InputError(
            f"The limit is 1 to {MAX_TRAJECTORIES:,} trajectories, and {asked} would make {total:,}. "
            'Ask for fewer; in many dimensions use sampling = "sobol".'
        )
    if method == "grid":
        unit = _grid(dimension, count)
    elif corners and count < 2**dimension:
        raise InputError(
            f"count = {count} cannot hold the box's {2**dimension} corners. Raise count, or set corners = false."
        )
    else:
        first = _grid(dimension, 2) if corners else np.empty((0, dimension))
        unit = np.vstack([first, _scattered(method, dimension, count - len(first), seed)])
    if density == "arcsine":
        unit = 0.5 + 0.5 * np.sin(np.pi * (unit - 0.5))  # (1 - cos πx) / 2, but exact in the middle
    return in_box(unit, box, is_log)


def _ranges(box: Any) -> tuple[list[str], np.ndarray]:
    """The parameters' names, if the box has any, and their ends (parameters, 2)."""
    by_name = named_ranges(box)
    names = list(by_name or ())
    ends = unnamed_ranges(box) if by_name is None else as_array(by_name, names).T
    if ends is None or ends.shape[1] != 2:
        raise InputError("box must give (low, high) for each parameter, as in [[0, 1], [2, 5]].")
    if names:
        message = (
            f"sample returns a plain array, whose columns are {names} in this order. "
            "To go on by name, take dict(zip(names, table.T))."
        )
        warnings.warn(message, OsmoscaleWarning, stacklevel=3)
    return names, ends


def on_faces(dimension: int, count: int, seed: int) -> np.ndarray:
    """Random points of the unit cube, in turn on its faces, its edges and so on to its corners, without repeats.

    A longer set begins with the shorter one.
    """
    points, order = np.random.default_rng(seed).random((count, 2, dimension)).swapaxes(0, 1)
    at_an_end = order.argsort(axis=1) <= np.arange(count)[:, None] % dimension
    points = np.where(at_an_end, points.round(), points)
    return points[np.sort(np.unique(points, axis=0, return_index=True)[1])]


def _grid(dimension: int, points: int) -> np.ndarray:
    axis = np.linspace(0, 1, points) if points > 1 else np.array([0.5])
    return axis[np.indices((points,) * dimension).reshape(dimension, -1).T]


def _scattered(method: str, dimension: int, count: int, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    if method == "random" or count == 0:
        return rng.random((count, dimension))
    from scipy.stats import qmc  # takes half a second, which no worker should pay

    if method == "lhs":
        return qmc.LatinHypercube(dimension, rng=rng).random(count)
    return qmc.Sobol(dimension, rng=rng).random_base2((count - 1).bit_length())[:count]
