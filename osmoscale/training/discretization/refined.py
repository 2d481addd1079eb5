"""The volume at one set of parameters, from solves that are refined in time and in space."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from osmoscale.errors import SolveError
from osmoscale.model.mesh import Mesh
from osmoscale.model.problem import Problem
from osmoscale.model.quadrature import Quadrature
from osmoscale.model.round_meshes import round_mesh
from osmoscale.model.time_grid import BDF2, TimeGrid
from osmoscale.training.discretization.other_mesh import order_in_space
from osmoscale.training.full_order import FullOrder

# The fine time grid takes BDF2 steps.
MORE_STEPS = 4  # times as many as the problem has
LEAST_STEPS = 200
FINE_GRADING = 3.0

MAX_FINE_NODES = 40_000  # about how many the finer mesh may have


class Refined(NamedTuple):
    """The volume over time, and what finer steps and a finer mesh make of it.

    Attributes:
        as_trained: The volume with the problem's own mesh and steps, (steps + 1,).
        fine_grid: A time grid with more steps, of second order.
        in_time: The volume on the `fine_grid`, (its steps + 1,).
        mesh_ratio: The volume that ever finer meshes tend to, over `as_trained`: (steps + 1,). None if it is unknown.
        reason: Why there is no `mesh_ratio`, as a clause; or empty.
    """

    as_trained: np.ndarray
    fine_grid: TimeGrid
    in_time: np.ndarray
    mesh_ratio: np.ndarray | None
    reason: str


def refined_volumes(problem: Problem, parameters: np.ndarray) -> Refined:
    """Solve in this process as in training, with finer steps, and on a finer mesh.

    Raises:
        SolveError: If the solver fails on the problem's own mesh.
    """
    grid = problem.grid
    fine_grid = TimeGrid(grid.end, max(MORE_STEPS * grid.steps, LEAST_STEPS), BDF2, FINE_GRADING)
    as_trained, in_time = _volumes(problem, parameters, [grid, fine_grid])

    mesh = problem.mesh
    if 2**mesh.dimension * len(mesh.points) > MAX_FINE_NODES:
        return Refined(as_trained, fine_grid, in_time, None, "a finer mesh would be too large")
    try:
        (in_space,) = _volumes(replace(problem, mesh=_finer_mesh(problem)), parameters, [grid])
    except SolveError:
        return Refined(as_trained, fine_grid, in_time, None, "the solver fails on a finer mesh")

    richardson = 1 / (1 - 2.0 ** -order_in_space(problem))
    mesh_ratio = 1 + richardson * (in_space / as_trained - 1)
    return Refined(as_trained, fine_grid, in_time, mesh_ratio, "")


def _volumes(problem: Problem, parameters: np.ndarray, grids: list[TimeGrid]) -> list[np.ndarray]:
    """Return the volume at the steps of each time grid.

    No field is kept, so a large mesh takes no more memory than its solver.
    """
    solver = FullOrder(problem).solver
    rule = Quadrature(problem.mesh)
    weights = rule.weights.sum(axis=1)

    def volumes_on(grid: TimeGrid) -> np.ndarray:
        states = solver(parameters, grid)
        return np.array([weights @ rule.jacobian(problem.mesh.points + state["displacement"]) for state in states])

    return [volumes_on(grid) for grid in grids]


def _finer_mesh(problem: Problem) -> Mesh:
    """Return a mesh of the same cell and degree, with half the spacing."""
    mesh = problem.mesh
    linear = Mesh(mesh.points[: mesh.vertex_count], mesh.cells[:, : mesh.corners])
    finer = linear.subdivided()
    if problem.is_round:  # subdividing would keep the coarse polygon
        finer = round_mesh(mesh.dimension, len(finer.points), problem.radius)
    return finer.quadratic() if mesh.degree == 2 else finer
