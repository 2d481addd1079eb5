"""Tables of parameters that sample a box: on a grid, scattered, or on its faces."""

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
    """Return a table of parameters that samples a box.

    Args:
        box: The (low, high) of each parameter, as an array (parameters, 2) or by name.
        method: "grid", "sobol", "lhs" (a Latin hypercube) or "random". A longer "sobol" or "random" table begins
            with the shorter one.
        count: For "grid", the number of points on each axis. Otherwise the total.
        seed: What all methods but "grid" draw from.
        corners: Whether those methods begin with the box's corners, which are part of `count`.
        density: "uniform"; or "arcsine", which crowds the points towards the faces, where a reduced model is worst.
        scale: "linear" or "log", for all parameters or for each. "log" spreads the points evenly over the decades.

    Returns:
        A plain array (n, parameters). If `box` has names, a warning tells the order of the columns.

    Raises:
        InputError: A choice is unknown, a log scale has a range that is not positive, or there would be more than
            100,000 points, or fewer than the corners.
    """
    names, ends = _ranges(box)
    dimension = len(ends)
    if method not in METHODS:
        raise InputError(f"Unknown sampling {method!r}. {suggestion(method, METHODS)}")
    if density not in DENSITIES:
        raise InputError(f"Unknown density {density!r}. {suggestion(density, DENSITIES)}")
    is_log = _log_scales(scale, names, ends)
    if dimension == 0:
        return np.empty((1, 0))
    _check_count(method, count, dimension, corners)

    if method == "grid":
        unit = _grid(dimension, count)
    else:
        first = _grid(dimension, 2) if corners else np.empty((0, dimension))
        unit = np.vstack([first, _scattered(method, dimension, count - len(first), seed)])
    if density == "arcsine":
        unit = 0.5 + 0.5 * np.sin(np.pi * (unit - 0.5))  # (1 - cos πx) / 2, but exact in the middle
    return in_box(unit, ends, is_log)


def on_faces(dimension: int, count: int, seed: int) -> np.ndarray:
    """Return random points of the unit cube, in turn on its faces, its edges and so on to its corners.

    Repeats are dropped, so there may be fewer than `count`. A longer set begins with the shorter one.
    """
    draws = np.random.default_rng(seed).random((count, 2, dimension))
    points = draws[:, 0]
    shuffled_axes = draws[:, 1].argsort(axis=1)

    # Point i has 1 + i % dimension of its coordinates at an end of their range.
    is_at_an_end = shuffled_axes <= np.arange(count)[:, None] % dimension
    points = np.where(is_at_an_end, points.round(), points)

    _, distinct = np.unique(points, axis=0, return_index=True)
    return points[np.sort(distinct)]


def _ranges(box: Any) -> tuple[list[str], np.ndarray]:
    """Return the parameters' names, if a user's box has any, and their ends (parameters, 2)."""
    by_name = named_ranges(box)
    if by_name is None:
        names = []
        ends = unnamed_ranges(box)
    else:
        names = list(by_name)
        ends = as_array(by_name, names).T
    if ends is None or ends.shape[1] != 2:
        raise InputError("box must give (low, high) for each parameter, as in [[0, 1], [2, 5]].")

    if names:
        message = (
            f"sample returns a plain array, whose columns are {names} in this order. "
            "To go on by name, take dict(zip(names, table.T))."
        )
        warnings.warn(message, OsmoscaleWarning, stacklevel=3)
    return names, ends


def _log_scales(scale: str | Sequence[str], names: list[str], ends: np.ndarray) -> np.ndarray:
    """Check a user's `scale` against the box, and return whether each parameter's is logarithmic, (parameters,)."""
    dimension = len(ends)
    by_name = named_row(scale)
    if by_name is not None:
        if by_name.keys() != set(names):
            raise InputError(f"scale has the names {list(by_name)}, but box has {names}. Name both alike.")
        scale = [by_name[name] for name in names]

    scales = [scale] * dimension if isinstance(scale, str) else list(scale)
    if len(scales) != dimension or set(scales) - set(SCALES):
        raise InputError(f'scale must be "linear" or "log", once or for each of {dimension} parameters; not {scale!r}.')

    is_log = np.array([choice == "log" for choice in scales], dtype=bool)
    if (ends[is_log] <= 0).any():
        raise InputError("A log scale needs a positive range. Raise its lower end, or use a linear scale.")
    return is_log


def _check_count(method: str, count: int, dimension: int, corners: bool) -> None:
    """Raise `InputError` if `count` gives no points, too many, or too few to hold the corners."""
    is_grid = method == "grid"
    total = count**dimension if is_grid else count
    if not 1 <= total <= MAX_TRAJECTORIES:
        asked = f"{count} points on each of {dimension} axes" if is_grid else f"count = {count}"
        raise InputError(
            f"The limit is 1 to {MAX_TRAJECTORIES:,} trajectories, and {asked} would make {total:,}. "
            'Ask for fewer; in many dimensions use sampling = "sobol".'
        )
    if not is_grid and corners and count < 2**dimension:
        raise InputError(
            f"count = {count} cannot hold the box's {2**dimension} corners. Raise count, or set corners = false."
        )


def _grid(dimension: int, points: int) -> np.ndarray:
    """Return a grid of the unit cube with so many `points` on each axis, (n, dimension). One point is its centre."""
    axis = np.linspace(0, 1, points) if points > 1 else np.array([0.5])
    indices = np.indices((points,) * dimension).reshape(dimension, -1).T
    return axis[indices]


def _scattered(method: str, dimension: int, count: int, seed: int) -> np.ndarray:
    """Return points of the unit cube by any method but "grid", (count, dimension)."""
    rng = np.random.default_rng(seed)
    if method == "random" or count == 0:
        return rng.random((count, dimension))

    from scipy.stats import qmc  # takes half a second, which no worker should pay

    if method == "lhs":
        return qmc.LatinHypercube(dimension, rng=rng).random(count)
    exponent = (count - 1).bit_length()  # SciPy warns unless Sobol points come in a power of two
    return qmc.Sobol(dimension, rng=rng).random_base2(exponent)[:count]
