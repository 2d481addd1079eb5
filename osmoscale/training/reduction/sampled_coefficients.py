"""The coefficients c1 to c7 of stored trajectories, at all quadrature points."""

from collections.abc import Callable
from functools import cached_property, partial
from math import prod
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from osmoscale.engine import States
from osmoscale.model.coefficients import NAMES, ON_BOUNDARY, SYMMETRIC, Surface, Volume
from osmoscale.model.problem import Problem
from osmoscale.model.quadrature import Quadrature

BLOCK_SITES = 1024  # in one pass, so that the temporaries stay in the cache
METHODS = dict(zip(NAMES, ("mass", "stiffness", "mass", "transport", "stiffness", "curvature", "pressure")))

# The coefficients of the same steps share their deformations, for as long as those steps are in use.
_deformations: WeakKeyDictionary[States, dict[bool, list[Any]]] = WeakKeyDictionary()


class _Block(NamedTuple):
    """Maps from a flattened nodal field to some sites. They make each component contiguous."""

    sites: slice
    tangents: sparse.csr_array  # to (directions, d, sites)
    values: sparse.csr_array  # to (components, points per site, sites): w in the cell, u on the boundary


class SampledCoefficients:
    """A coefficient is flattened from `shape(name)`: (components, points per site, sites)."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def __getstate__(self) -> dict[str, Problem]:
        return {"problem": self.problem}  # workers rebuild the rest faster than it travels

    @cached_property
    def _quadratures(self) -> tuple[Quadrature, Quadrature]:
        return Quadrature(self.problem.mesh), Quadrature(self.problem.mesh.boundary)

    @cached_property
    def _blocks(self) -> tuple[list[_Block], list[_Block]]:
        inside, boundary = self._quadratures
        return _blocks(inside, self.problem.mesh.dimension), _blocks(boundary, 1)

    def quadrature(self, name: str) -> Quadrature:
        return self._quadratures[name in ON_BOUNDARY]

    def shape(self, name: str) -> tuple[int, int, int]:
        rule, d = self.quadrature(name), self.problem.mesh.dimension
        components = {"mass": 1, "stiffness": len(SYMMETRIC[rule.rank]), "curvature": rule.rank * d}
        # Only c4 and c7 vary within a cell of degree 1.
        return (components.get(METHODS[name], d), rule.points_per_site if name in ("c4", "c7") else 1, rule.sites)

    @property
    def sizes(self) -> dict[str, int]:
        return {name: prod(self.shape(name)) for name in NAMES}

    def functions(self) -> dict[str, Callable[[States], np.ndarray]]:
        return {name: partial(self.evaluate, name) for name in NAMES}

    def evaluate(self, name: str, states: States) -> np.ndarray:
        """(steps, size). c4 pairs Ψ^n with w^(n-1), and is zero at step 0."""
        problem, on_boundary, count = self.problem, name in ON_BOUNDARY, len(states.steps)
        values, field = np.empty((*self.shape(name), count)), None
        if name == "c4":
            field = _steps_last(states["displacement"] - states.previous("displacement"))
            field /= problem.time_step
        if name == "c7":
            u_ext = {**problem.space.fixed, **dict(zip(problem.space.names, states.parameters))}["u_ext"]
            field = _steps_last(states["concentration"][:, problem.mesh.boundary_nodes] - u_ext)
        for block, at in zip(self._blocks[on_boundary], self._deformed(states, on_boundary)):
            part = values[:, :, block.sites]
            shape = part.shape[1:] if on_boundary else part.shape
            arguments = [] if field is None else [(block.values @ field).reshape(shape)]
            for index, component in enumerate(getattr(at, METHODS[name])(*arguments)):
                part[index] = component
        return values.reshape(-1, count).T

    def _deformed(self, states: States, on_boundary: bool) -> list[Any]:
        shared = _deformations.setdefault(states, {})
        if on_boundary not in shared:
            mesh, kind = self.problem.mesh, Surface if on_boundary else Volume
            nodes = mesh.boundary_nodes if on_boundary else slice(None)
            positions = _steps_last(states["displacement"][:, nodes] + mesh.points[nodes])
            shape = (mesh.dimension - on_boundary, mesh.dimension, -1, len(states.steps))
            shared[on_boundary] = [kind((b.tangents @ positions).reshape(shape)) for b in self._blocks[on_boundary]]
        return shared[on_boundary]


def _steps_last(field: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(field.reshape(len(field), -1).T)


def _blocks(rule: Quadrature, components: int) -> list[_Block]:
    d = rule.mesh.dimension
    tangents = sparse.kron(rule.derivatives, sparse.eye_array(d), format="csr")
    values = sparse.kron(rule.values, sparse.eye_array(components), format="csr")
    tangent_rows = np.arange(tangents.shape[0]).reshape(rule.sites, -1, d).transpose(1, 2, 0)
    value_rows = np.arange(values.shape[0]).reshape(rule.sites, -1, components).transpose(2, 1, 0)
    parts = (slice(start, start + BLOCK_SITES) for start in range(0, rule.sites, BLOCK_SITES))
    return [_Block(s, tangents[tangent_rows[..., s].ravel()], values[value_rows[..., s].ravel()]) for s in parts]
