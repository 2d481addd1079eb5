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

SAFE = 0.8  # of the limit, for the steps that are advised
GRADING = 3  # that is advised
USE_BDF2 = f'time.scheme = "{BDF2}" and time.grading = {GRADING}'
SETTLING = 3  # relaxation times of the volume, during which BDF2 must follow it
RINGING = 0.75  # relaxation times: a longer step takes the volume visibly past its rest


def stable_steps(problem: Problem) -> int | None:
    """The problem's own count if that is stable, or else the least that is safely so. None if no count will do."""
    grid, overshoot = problem.grid, _Overshoot(problem, _corners(problem))
    if overshoot(grid).max() <= 1:
        return grid.steps

    def is_safe(steps: int) -> bool:
        return bool(overshoot(replace(grid, steps=steps)).max() <= SAFE)

    needed = bisect_left(range(MAX_STEPS + 1), True, grid.steps, key=is_safe)
    return None if needed > MAX_STEPS or replace(grid, steps=needed).first_step_vanishes else needed


def too_long_steps(problem: Problem) -> str | None:
    """The warning, if the membrane would zigzag somewhere in the box."""
    grid, corners = problem.grid, _corners(problem)
    if (needed := stable_steps(problem)) == grid.steps:
        return None

    overshoot = _Overshoot(problem, corners)
    fix = f"Set time.steps = {needed} or more"
    if not needed:
        fix = "Shorten time.end, or lower " + ("gamma" if grid.grading == 1 else "time.grading")
    graded = replace(grid, scheme=BDF2, grading=GRADING)
    if not graded.first_step_vanishes and overshoot(graded).max() <= SAFE:
        fix += f"; or set {USE_BDF2}"
    worst = " ".join(f"{n}={v:.6g}" for n, v in zip(PHYSICAL, corners[overshoot(grid).argmax()]))
    return (
        f"The time steps are too long at {worst}: the membrane will overshoot and zigzag, "
        f"in the solver and so in the ROM. {fix}."
    )


def _corners(problem: Problem) -> np.ndarray:
    """Of the physical parameters, the largest surface tension first."""
    return np.array(list(product(*(np.unique(problem.space.ranges[name])[::-1] for name in PHYSICAL))))


class _Overshoot:
    """A grid's steps over the longest stable ones, at each corner, where the cell is smallest."""

    def __init__(self, problem: Problem, corners: np.ndarray) -> None:
        mesh, d = problem.mesh, problem.mesh.dimension
        alpha, beta, gamma, u_ext, u_init = corners.T
        # A round, well-mixed cell shrinks through these sizes until it is at rest or the time is up.
        sizes = np.geomspace(1, 1e-2, 1000)[:, None]
        speeds = gamma * (u_ext - u_init / sizes**d) + beta * (d - 1) / (problem.length * sizes)
        with np.errstate(divide="ignore", over="ignore"):
            times = np.cumsum(-np.diff(problem.length * sizes, axis=0) / speeds[:-1].clip(0), axis=0)
        smallest = sizes[(times <= problem.grid.end).sum(axis=0), 0]
        self._alpha = alpha
        self._speed = gamma * np.abs(u_init) / smallest**d
        self._radius = smallest * problem.length
        self._whole = smallest * mesh.volumes().sum() / mesh.boundary.volumes().sum()
        # Linear elements smear the solute over this depth, however slowly it diffuses.
        self._least = smallest * np.median(mesh.boundary.diameters()) / (4 * mesh.degree)

    def __call__(self, grid: TimeGrid) -> np.ndarray:
        longest = grid.lengths[-1]
        if grid.scheme == EULER:
            layer = self._layer(longest)
            return longest * self._speed / (layer * np.tanh(self._whole / layer))

        # To a zigzag, BDF2's step is a quarter as long, and its extrapolation three times as large.
        # The least damped one moves the cell to and fro, which leaves the volume as it is.
        layer = self._layer(longest / 4)
        zigzag = 3 * longest / 4 * self._speed / (layer * np.hypot(1, layer / self._radius))
        rate = self._speed / self._whole
        settled = np.searchsorted(grid.times[1:-1], SETTLING / rate.clip(1e-300))
        return np.maximum(zigzag, rate * grid.lengths[settled] / RINGING)

    def _layer(self, time: float) -> np.ndarray:
        return np.sqrt(self._alpha * time + self._least**2)
