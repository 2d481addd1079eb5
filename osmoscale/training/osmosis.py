"""The osmosis problem as a model for the engine."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from osmoscale.engine.storage.checkpoints import digest
from osmoscale.host.runtime import ranks_per_solve
from osmoscale.model.formulas import Formula
from osmoscale.model.mesh import Mesh
from osmoscale.model.problem import Problem
from osmoscale.model.quadrature import Quadrature
from osmoscale.model.time_grid import TimeGrid
from osmoscale.training.ranks import MpiSolver

if TYPE_CHECKING:
    from osmoscale.fom.solver import Solver

# The one solver that this process keeps, under a digest of all that it is built from.
_solvers: dict[str, "Solver | MpiSolver"] = {}


@dataclass(frozen=True, eq=False)
class OsmosisModel:
    """A problem behind the engine's interface `Model`: what a store holds of it, and how a worker solves it."""

    problem: Problem

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The parameters that vary, in the order of a table's columns."""
        return self.problem.space.names

    @property
    def fields(self) -> dict[str, dict[str, int]]:
        """The fields of a trajectory, each with its axes and their sizes. The initial state has no velocity."""
        mesh = self.problem.mesh
        steps = self.problem.grid.steps
        nodal = {"time": steps + 1, "node": len(mesh.points)}
        on_boundary = {"step": steps, "boundary_node": len(mesh.boundary_nodes)}
        return {
            "concentration": nodal,
            "displacement": {**nodal, "component": mesh.dimension},
            "boundary_velocity": {**on_boundary, "component": mesh.dimension},
        }

    @property
    def arrays(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """The arrays that all trajectories share, each with the names of its axes."""
        mesh = self.problem.mesh
        return {
            "points": (("node", "component"), mesh.points),
            "cells": (("cell", "cell_node"), mesh.cells),
            "time": (("time",), self.problem.grid.times),
            "boundary_node": (("boundary_node",), mesh.boundary_nodes),
        }

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The settings that determine the trajectories, by which a store knows its problem.

        The ranges are not among them, so a campaign may change its box and keep what it has solved.
        """
        problem = self.problem
        mesh = problem.mesh
        settings: dict[str, Any] = {"mesh": mesh_label(mesh, is_round=problem.is_round), "mesh.degree": mesh.degree}
        if problem.centre:
            unit = _rounding_unit(mesh)
            settings["mesh.centre"] = [float(f"{round(x / unit) * unit:.10g}") for x in problem.centre]

        settings |= {f"mesh.{key}": value for key, value in problem.motion.items()}
        settings |= time_settings(problem.grid)
        settings |= {f"parameters.{name}": problem.space.fixed.get(name, "varying") for name in problem.space.ranges}
        settings |= {f"shapes.{name}": Formula(text).canonical for name, text in problem.shapes.items()}
        return settings

    def solver(self) -> "Solver | MpiSolver":
        """Return the full-order solver.

        All calls in a process share one, as long as all that it is built from is the same to the last bit.
        """
        problem = self.problem
        mesh = problem.mesh
        key = digest(list(self.settings.items()), mesh.points, mesh.cells, problem.radius, problem.centre)
        if key not in _solvers:
            _solvers.clear()
            _solvers[key] = new_solver(problem)
        return _solvers[key]


def new_solver(problem: Problem) -> "Solver | MpiSolver":
    """Build a solver: in this process, or on the MPI ranks that this worker leads."""
    ranks = ranks_per_solve()
    if ranks > 1:
        return MpiSolver(problem, ranks).ready()
    from osmoscale.fom.solver import Solver

    return Solver(problem)


def mesh_label(mesh: Mesh, *, is_round: bool) -> str:
    """Return the text by which a store knows its mesh: its kind, its number of nodes, and a digest."""
    unit = _rounding_unit(mesh)
    rounded_points = np.rint(mesh.points / unit).astype(np.int64)
    mark = digest(rounded_points, np.sort(mesh.cells, axis=1), f"{unit:.0e}")

    round_shape = "disk" if mesh.dimension == 2 else "ball"
    kind = round_shape if is_round else "file"
    return f"{kind} with {len(mesh.points)} nodes ({mark[:10]})"


def _rounding_unit(mesh: Mesh) -> float:
    """Return the power of ten to which positions are rounded in the settings, which leaves nine digits of the largest.

    They are rounded because the built-in meshes may differ in the last bit between machines.
    """
    exponent = np.ceil(np.log10(np.abs(mesh.points).max()) - 1e-9)  # round-off must not lift a radius of 1 to 10
    return 10.0 ** (exponent - 9)


def time_settings(grid: TimeGrid) -> dict[str, Any]:
    """Return a store's settings for `grid`.

    Those that have their defaults are left out, since stores of the paper's scheme do not hold them.
    """
    settings = {}
    for field in fields(grid):
        value = getattr(grid, field.name)
        if value != field.default:
            settings[f"time.{field.name}"] = value
    return settings


def grid_of(settings: dict[str, Any]) -> TimeGrid:
    """Return the time grid of a store with these `settings`."""
    return TimeGrid(**{key.removeprefix("time."): value for key, value in settings.items() if key.startswith("time.")})


def inner_products(problem: Problem) -> dict[str, sparse.csr_array]:
    """Return the matrix of each flattened field's inner product: H¹, (H¹)^d and (L²(Γ))^d on the reference mesh.

    They are scaled by the cell's radius, so that they do not depend on the unit of length.
    """
    mesh = problem.mesh
    h1 = Quadrature(mesh).h1_product(problem.length)
    on_boundary = Quadrature(mesh.boundary).l2_product() / problem.length ** (mesh.dimension - 1)
    components = sparse.eye_array(mesh.dimension)
    return {
        "concentration": h1,
        "displacement": sparse.kron(h1, components, format="csr"),
        "boundary_velocity": sparse.kron(on_boundary, components, format="csr"),
    }
