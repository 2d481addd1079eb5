"""Whether the time steps are short enough. A ROM copies what the solver does, so validation cannot tell.

The osmotic term is explicit. A step moves the membrane by Δt γ (u - u_ext), which changes u next to it by that
times u over the depth to which the solute mixes. If Δt γ u / depth passes 1, the step overshoots.
"""

from bisect import bisect_left
from dataclasses import replace
from itertools import islice, product

import numpy as np

from osmoscale.errors import SolveError
from osmoscale.model.mesh import Mesh
from osmoscale.model.parameters import PHYSICAL
from osmoscale.model.problem import Problem
from osmoscale.training.config import MAX_STEPS
from osmoscale.training.osmosis import OsmosisModel, inner_products

SAFE = 0.8  # of the limit, for the steps that are advised
PROBE_STEPS = 100


def too_long_steps(problem: Problem) -> str | None:
    """The warning, if the volume would zigzag somewhere in the box."""
    corners = _corners(problem)
    overshoot = _Overshoot(problem, corners)
    if overshoot(problem.steps).max() <= 1:
        return None
    needed = bisect_left(range(MAX_STEPS + 1), True, problem.steps, key=lambda steps: overshoot(steps).max() <= SAFE)
    worst = " ".join(f"{n}={v:.6g}" for n, v in zip(PHYSICAL, corners[overshoot(problem.steps).argmax()]))
    fix = f"Set time.steps = {needed} or more" if needed <= MAX_STEPS else "Shorten time.end, or lower gamma"
    return (
        f"The time steps are too long at {worst}: the volume will overshoot and zigzag, "
        f"in the solver and so in the ROM, whose reported errors will not show it. {fix}."
    )


def stiffest_corner(problem: Problem) -> np.ndarray:
    """As a row of the varying parameters, with the shapes in the middle of their ranges."""
    corners = _corners(problem)
    named = dict(zip(PHYSICAL, corners[_Overshoot(problem, corners)(problem.steps).argmax()]))
    return np.array([named.get(name, middle) for name, middle in zip(problem.space.names, problem.space.middle)])


def time_step_error(problem: Problem, parameters: np.ndarray) -> dict[str, float] | None:
    """The largest relative errors up to `time`: twice the change at half the step, as the order is 1."""
    products, steps, largest = inner_products(problem), min(PROBE_STEPS, problem.steps), np.zeros(3)
    coarse, fine = (
        OsmosisModel(each).solver()(parameters) for each in (problem, replace(problem, steps=2 * problem.steps))
    )

    def relative(field: str, change: np.ndarray, whole: np.ndarray) -> float:
        squares = [each.ravel() @ (products[field] @ each.ravel()) for each in (change, whole)]
        return float(np.sqrt(abs(squares[0]) / max(squares[1], 1e-300)))

    try:
        for a, b in zip(islice(coarse, steps + 1), islice(fine, 0, None, 2)):
            volumes = [
                Mesh(problem.mesh.points + s["displacement"], problem.mesh.cells).volumes().sum() for s in (a, b)
            ]
            errors = [
                relative("concentration", a["concentration"] - b["concentration"], b["concentration"]),
                relative(
                    "displacement", a["displacement"] - b["displacement"], problem.centred_points + b["displacement"]
                ),
                abs(volumes[0] / volumes[1] - 1),
            ]
            largest = np.maximum(largest, errors)
    except SolveError:
        return None
    names = "concentration", "transformation", "volume"
    return dict(zip(names, (2 * largest).tolist())) | {"time": steps * problem.time_step}


def _corners(problem: Problem) -> np.ndarray:
    """Of the physical parameters, the largest surface tension first."""
    return np.array(list(product(*(np.unique(problem.space.ranges[name])[::-1] for name in PHYSICAL))))


class _Overshoot:
    """Δt γ u / depth at each corner, for a number of steps, where the cell is smallest."""

    def __init__(self, problem: Problem, corners: np.ndarray) -> None:
        mesh, d = problem.mesh, problem.mesh.dimension
        alpha, beta, gamma, u_ext, u_init = corners.T
        # A round, well-mixed cell shrinks through these sizes until it is at rest or the time is up.
        sizes = np.geomspace(1, 1e-2, 1000)[:, None]
        speeds = gamma * (u_ext - u_init / sizes**d) + beta * (d - 1) / (problem.length * sizes)
        with np.errstate(divide="ignore", over="ignore"):
            times = np.cumsum(-np.diff(problem.length * sizes, axis=0) / speeds[:-1].clip(0), axis=0)
        smallest = sizes[(times <= problem.end).sum(axis=0), 0]
        self._alpha, self._end, self._speed = alpha, problem.end, gamma * np.abs(u_init) / smallest**d
        self._whole = smallest * mesh.volumes().sum() / mesh.boundary.volumes().sum()
        # Linear elements smear the solute over this depth, however slowly it diffuses.
        self._least = smallest * np.median(mesh.boundary.diameters()) / (4 * mesh.degree)

    def __call__(self, steps: int) -> np.ndarray:
        time_step = self._end / steps
        layer = np.sqrt(self._alpha * time_step + self._least**2)
        return time_step * self._speed / (layer * np.tanh(self._whole / layer))
