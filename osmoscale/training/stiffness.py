"""Whether the time steps are short enough to be stable. A ROM copies what the solver does, so validation cannot tell.

The osmotic term is explicit. A step moves the membrane by Δt γ (u - u_ext), which changes u next to it by that
times u over the depth to which the solute mixes. If Δt γ u / depth passes 1, an Euler step overshoots.
BDF2 takes the mean concentration implicitly, so only what diffusion leaves uneven limits its late steps.
"""

from bisect import bisect_left
from dataclasses import replace
from itertools import product

import numpy as np

from osmoscale.model.parameters import PHYSICAL
from osmoscale.model.problem import Problem
from osmoscale.model.time_grid import BDF2, EULER, TimeGrid
from osmoscale.training.config import MAX_STEPS

SAFE = 0.8  # the share of the stability limit that advised steps may reach
GRADING = 3  # the `time.grading` that is advised
USE_BDF2 = f'time.scheme = "{BDF2}" and time.grading = {GRADING}'
SETTLING = 3  # relaxation times of the volume, during which BDF2 must follow it
RINGING = 0.75  # relaxation times: a longer step takes the volume visibly past its rest


def stable_steps(problem: Problem) -> int | None:
    """Return a number of time steps that is stable in the whole box, or None if no campaign can have enough.

    It is the problem's own if that is stable, and otherwise the least that is safely so.
    """
    grid = problem.grid
    overshoot = _Overshoot(problem, _corners(problem))
    if overshoot(grid).max() <= 1:
        return grid.steps

    def is_safe(steps: int) -> bool:
        return bool(overshoot(replace(grid, steps=steps)).max() <= SAFE)

    needed = bisect_left(range(MAX_STEPS + 1), True, lo=grid.steps, key=is_safe)  # the first that is safe
    if needed > MAX_STEPS or replace(grid, steps=needed).first_step_vanishes:
        return None
    return needed


def too_long_steps(problem: Problem) -> str | None:
    """Return a warning with its remedy if the membrane would zigzag somewhere in the box, or else None."""
    grid = problem.grid
    needed = stable_steps(problem)
    if needed == grid.steps:
        return None

    if needed:
        fix = f"Set time.steps = {needed} or more"
    elif grid.grading == 1:
        fix = "Shorten time.end, or lower gamma"
    else:
        fix = "Shorten time.end, or lower time.grading"

    corners = _corners(problem)
    overshoot = _Overshoot(problem, corners)
    graded = replace(grid, scheme=BDF2, grading=GRADING)
    if not graded.first_step_vanishes and overshoot(graded).max() <= SAFE:
        fix += f"; or set {USE_BDF2}"

    worst_corner = corners[overshoot(grid).argmax()]
    place = " ".join(f"{name}={value:.6g}" for name, value in zip(PHYSICAL, worst_corner))
    return (
        f"The time steps are too long at {place}: the membrane will overshoot and zigzag, "
        f"in the solver and so in the ROM. {fix}."
    )


def _corners(problem: Problem) -> np.ndarray:
    """Return the corners of the physical parameters' box, (corners, 5).

    Each parameter runs from high to low, so of corners that are equally bad, the largest surface tension comes first.
    """
    ends = [np.unique(problem.space.ranges[name])[::-1] for name in PHYSICAL]
    return np.array(list(product(*ends)))


def _smallest_sizes(problem: Problem, corners: np.ndarray) -> np.ndarray:
    """Return the least radius that the cell reaches at each corner, as a share of its first: (corners,).

    The cell is taken as round and well mixed. It then shrinks until it is at rest or the time is up.
    """
    d = problem.mesh.dimension
    _, beta, gamma, u_ext, u_init = corners.T
    sizes = np.geomspace(1, 1e-2, 1000)[:, None]

    inward_speeds = gamma * (u_ext - u_init / sizes**d) + beta * (d - 1) / (problem.length * sizes)
    distances = -np.diff(problem.length * sizes, axis=0)
    with np.errstate(divide="ignore", over="ignore"):  # a size that is never reached takes for ever
        arrival_times = np.cumsum(distances / inward_speeds[:-1].clip(0), axis=0)

    last_reached = (arrival_times <= problem.grid.end).sum(axis=0)
    return sizes[last_reached, 0]


class _Overshoot:
    """The ratio of a time grid's steps to the longest stable ones, at each corner. Above 1, the membrane zigzags.

    It is taken when the cell is smallest, and its concentration u so is largest.
    """

    def __init__(self, problem: Problem, corners: np.ndarray) -> None:
        mesh = problem.mesh
        alpha, _, gamma, _, u_init = corners.T
        size = _smallest_sizes(problem, corners)

        self._alpha = alpha
        self._speed = gamma * np.abs(u_init) / size**mesh.dimension  # γ u
        self._radius = size * problem.length
        # The depth of a well-mixed cell is its volume over its membrane's area.
        self._whole_depth = size * mesh.volumes().sum() / mesh.boundary.volumes().sum()
        # The elements smear the solute over this depth, however slowly it diffuses.
        self._least_depth = size * np.median(mesh.boundary.diameters()) / (4 * mesh.degree)

    def __call__(self, grid: TimeGrid) -> np.ndarray:
        """Return the ratio for `grid`, (corners,)."""
        longest = grid.lengths[-1]
        if grid.scheme == EULER:
            layer = self._layer(longest)
            depth = layer * np.tanh(self._whole_depth / layer)  # the layer, or the whole cell if that is thinner
            return longest * self._speed / depth

        # To a zigzag, BDF2's step is a quarter as long, and its extrapolation three times as large.
        # The least damped one moves the cell to and fro, which leaves the volume as it is.
        layer = self._layer(longest / 4)
        zigzag = 3 * longest / 4 * self._speed / (layer * np.hypot(1, layer / self._radius))

        # While the volume settles, the steps must also be short beside its relaxation time.
        relaxation_rate = self._speed / self._whole_depth
        settling_time = SETTLING / relaxation_rate.clip(1e-300)
        last_settling_step = np.searchsorted(grid.times[1:-1], settling_time)
        ringing = relaxation_rate * grid.lengths[last_settling_step] / RINGING
        return np.maximum(zigzag, ringing)

    def _layer(self, time: float) -> np.ndarray:
        """Return the depth to which the solute diffuses from the membrane in that time, (corners,)."""
        return np.sqrt(self._alpha * time + self._least_depth**2)
