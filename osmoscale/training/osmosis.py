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
from osmoscale.training.ranks import LedSolver

if TYPE_CHECKING:
    from osmoscale.fom.solver import Solver

_solvers: dict[str, "Solver | LedSolver"] = {}


@dataclass(frozen=True, eq=False)
class OsmosisModel:
    problem: Problem

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return self.problem.space.names

    @property
    def fields(self) -> dict[str, dict[str, int]]:
        mesh, steps = self.problem.mesh, self.problem.grid.steps
        nodal = {"time": steps + 1, "node": len(mesh.points)}
        on_boundary = {"step": steps, "boundary_node": len(mesh.boundary_nodes)}
        return {
            "concentration": nodal,
            "displacement": {**nodal, "component": mesh.dimension},
            "boundary_velocity": {**on_boundary, "component": mesh.dimension},
        }

    @property
    def arrays(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        mesh = self.problem.mesh
        return {
            "points": (("node", "component"), mesh.points),
            "cells": (("cell", "cell_node"), mesh.cells),
            "time": (("time",), self.problem.grid.times),
            "boundary_node": (("boundary_node",), mesh.boundary_nodes),
        }

    @cached_property
    def settings(self) -> dict[str, Any]:
        problem, mesh = self.problem, self.problem.mesh
        unit = _last_digit(mesh)
        centre = [float(f"{round(x / unit) * unit:.10g}") for x in problem.centre or ()]
        return {
            "mesh": mesh_label(mesh, is_round=problem.is_round),
            "mesh.degree": mesh.degree,
            **({"mesh.centre": centre} if centre else {}),
            **{f"mesh.{key}": value for key, value in problem.motion.items()},
            **time_settings(problem.grid),
            **{f"parameters.{name}": problem.space.fixed.get(name, "varying") for name in problem.space.ranges},
            **{f"shapes.{name}": Formula(text).canonical for name, text in problem.shapes.items()},
        }

    def solver(self) -> "Solver | LedSolver":
        """The same one for all calls in a process, as long as all that it is built from is the same to the last bit."""
        problem, mesh = self.problem, self.problem.mesh
        key = digest(list(self.settings.items()), mesh.points, mesh.cells, problem.radius, problem.centre)
        if key not in _solvers:
            _solvers.clear()
            _solvers[key] = new_solver(problem)
        return _solvers[key]


def new_solver(problem: Problem) -> "Solver | LedSolver":
    """In this process, or on the ranks that this worker leads."""
    if (ranks := ranks_per_solve()) > 1:
        return LedSolver(problem, ranks).ready()
    from osmoscale.fom.solver import Solver

    return Solver(problem)


def mesh_label(mesh: Mesh, *, is_round: bool) -> str:
    """By which a store knows its mesh."""
    unit = _last_digit(mesh)
    mark = digest(np.rint(mesh.points / unit).astype(np.int64), np.sort(mesh.cells, axis=1), f"{unit:.0e}")
    kind = ("disk", "ball")[mesh.dimension - 2] if is_round else "file"
    return f"{kind} with {len(mesh.points)} nodes ({mark[:10]})"


def _last_digit(mesh: Mesh) -> float:
    """That positions are rounded to, because the built-in meshes may differ in the last bit between machines."""
    return 10.0 ** (np.ceil(np.log10(np.abs(mesh.points).max()) - 1e-9) - 9)


def time_settings(grid: TimeGrid) -> dict[str, Any]:
    """Without the keys that have their defaults, which stores of the paper's scheme have never had."""
    values = {field.name: (getattr(grid, field.name), field.default) for field in fields(grid)}
    return {f"time.{name}": value for name, (value, default) in values.items() if value != default}


def grid_of(settings: dict[str, Any]) -> TimeGrid:
    """That of a store with these `settings`."""
    return TimeGrid(**{key.removeprefix("time."): value for key, value in settings.items() if key.startswith("time.")})


def inner_products(problem: Problem) -> dict[str, sparse.csr_array]:
    """H¹, (H¹)^d and (L²(Γ))^d on the reference mesh, for the flattened fields."""
    mesh = problem.mesh
    h1, components = Quadrature(mesh).h1_product(problem.length), sparse.eye_array(mesh.dimension)
    on_boundary = Quadrature(mesh.boundary).l2_product() / problem.length ** (mesh.dimension - 1)
    return {
        "concentration": h1,
        "displacement": sparse.kron(h1, components, format="csr"),
        "boundary_velocity": sparse.kron(on_boundary, components, format="csr"),
    }
