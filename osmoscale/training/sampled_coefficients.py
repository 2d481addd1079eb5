"""The coefficients c1 to c7 of stored trajectories, at all quadrature points."""

from collections.abc import Callable
from functools import cached_property, partial
from math import prod
from weakref import WeakKeyDictionary

import numpy as np

from osmoscale.engine import States
from osmoscale.model.coefficients import NAMES, ON_BOUNDARY, SYMMETRIC, Components, Surface, Volume
from osmoscale.model.problem import Problem
from osmoscale.model.quadrature import Quadrature

BLOCK_ENTRIES = 2**14  # sites times steps in one pass, so that the temporaries stay in the cache

# All seven coefficients of a block of steps start from the same positions.
_positions: WeakKeyDictionary[States, np.ndarray] = WeakKeyDictionary()


class SampledCoefficients:
    """A coefficient is flattened from `shape(name)`: (components, points per site, sites)."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @cached_property
    def _quadratures(self) -> tuple[Quadrature, Quadrature]:
        return Quadrature(self.problem.mesh), Quadrature(self.problem.mesh.boundary)

    def __getstate__(self) -> dict[str, Problem]:
        return {"problem": self.problem}  # workers rebuild the rest faster than it travels

    def quadrature(self, name: str) -> Quadrature:
        return self._quadratures[name in ON_BOUNDARY]

    def shape(self, name: str) -> tuple[int, int, int]:
        rule, d = self.quadrature(name), self.problem.mesh.dimension
        stiffness = len(SYMMETRIC[rule.rank])
        components = {
            "c1": 1,
            "c2": stiffness,
            "c3": 1,
            "c4": d,
            "c5": stiffness,
            "c6": rule.rank * d,
            "c7": d,
        }
        # Only c4 and c7 vary within a cell of degree 1.
        return components[name], rule.points_per_site if name in ("c4", "c7") else 1, rule.sites

    @property
    def sizes(self) -> dict[str, int]:
        return {name: prod(self.shape(name)) for name in NAMES}

    def functions(self) -> dict[str, Callable[[States], np.ndarray]]:
        return {name: partial(self.evaluate, name) for name in NAMES}

    def evaluate(self, name: str, states: States) -> np.ndarray:
        """(steps, size). c4 pairs Ψ^n with w^(n-1), and is zero at step 0."""
        problem, rule, count = self.problem, self.quadrature(name), len(states.steps)
        if states not in _positions:
            _positions[states] = _steps_last(states["displacement"] + problem.mesh.points)
        positions, field = _positions[states], None
        if name in ON_BOUNDARY:
            positions = positions[problem.mesh.boundary_nodes]
        if name == "c4":
            field = _steps_last(
                (states["displacement"] - states.previous("displacement")) / problem.time_step
            )
        if name == "c7":
            u_ext = {**problem.space.fixed, **dict(zip(problem.space.names, states.parameters))}["u_ext"]
            field = _steps_last(states["concentration"][:, problem.mesh.boundary_nodes] - u_ext)

        values = np.empty((*self.shape(name), count))
        width = max(64, BLOCK_ENTRIES // count)
        for start in range(0, rule.sites, width):
            sites = slice(start, start + width)
            tangents = np.ascontiguousarray(rule.gradient(positions, sites).swapaxes(1, 2))
            at_points = None if field is None else rule.evaluate(field, sites)
            for index, component in enumerate(_components(name, tangents, at_points)):
                values[index, :, sites] = component
        return values.reshape(-1, count).T


def _steps_last(field: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.moveaxis(field, 0, -1))


def _components(name: str, tangents: np.ndarray, field: np.ndarray | None) -> Components:
    at = Surface(tangents) if name in ON_BOUNDARY else Volume(tangents)
    if isinstance(at, Volume) and field is not None:
        return at.transport(np.moveaxis(field, 2, 0))
    if isinstance(at, Surface) and field is not None:
        return at.pressure(field)
    if isinstance(at, Surface) and name == "c6":
        return at.curvature()
    return at.mass() if name in ("c1", "c3") else at.stiffness()
