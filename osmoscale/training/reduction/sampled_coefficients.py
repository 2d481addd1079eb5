"""The forms' coefficients on stored trajectories, at all quadrature points."""

from collections.abc import Callable
from functools import cached_property, partial
from math import prod
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from osmoscale.engine import States
from osmoscale.model.coefficients import Surface, Volume
from osmoscale.model.forms import Form
from osmoscale.model.problem import Problem
from osmoscale.model.quadrature import Quadrature

BLOCK_SITES = 1024  # in one pass, so that the temporaries stay in the cache

# The coefficients of the same steps share their deformations, for as long as those steps are in use.
_deformations: WeakKeyDictionary[States, dict[bool, list[Any]]] = WeakKeyDictionary()


class _Block(NamedTuple):
    """Maps from a flattened nodal field to some sites. They make each component contiguous."""

    sites: slice
    tangents: sparse.csr_array  # to (directions, d, sites)
    values: sparse.csr_array  # to (components, points per site, sites): w in the cell, u on the boundary


class SampledCoefficients:
    """A coefficient is flattened from `shape(form)`: (components, points per site, sites)."""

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

    def quadrature(self, form: Form) -> Quadrature:
        return self._quadratures[form.on_membrane]

    def shape(self, form: Form) -> tuple[int, int, int]:
        rule = self.quadrature(form)
        # Within a cell of degree 1, only a factor varies.
        return form.components(self.problem.mesh.dimension), rule.points_per_site if form.factor else 1, rule.sites

    @property
    def sizes(self) -> dict[Form, int]:
        return {form: prod(self.shape(form)) for form in Form}

    def functions(self) -> dict[str, Callable[[States], np.ndarray]]:
        return {str(form): partial(self.evaluate, form) for form in Form}

    def evaluate(self, form: Form, states: States) -> np.ndarray:
        """(steps, size), as the solver meets them.

        In the cell they are those of the step that led to each state, and on the membrane those of the next step.
        """
        values = np.empty((*self.shape(form), len(states.steps)))
        factor = _steps_last(self._factor(form, states)) if form.factor else None
        for block, at in zip(self._blocks[form.on_membrane], self._deformed(states, form.on_membrane)):
            part = values[:, :, block.sites]
            shape = part.shape[1:] if form.on_membrane else part.shape
            arguments = [] if factor is None else [(block.values @ factor).reshape(shape)]
            for index, component in enumerate(getattr(at, form.name.lower())(*arguments)):
                part[index] = component
        return values.reshape(-1, len(states.steps)).T

    def _factor(self, form: Form, states: States) -> np.ndarray:
        """u - u_ext on the membrane, or the velocity of the mesh, which is zero at step 0: (steps, entries)."""
        space, grid = self.problem.space, self.problem.grid
        if form is Form.OSMOTIC_LOAD:
            u_ext = {**space.fixed, **dict(zip(space.names, states.parameters))}["u_ext"]
            return self._extrapolated(states, "concentration") - u_ext
        last = _rows(states.previous("displacement"))
        before = _rows(states.previous("displacement", 2)) if grid.order == 2 else last
        return grid.weights(states.steps[:, None]).derivative(_rows(states["displacement"]), last, before)

    def _extrapolated(self, states: States, field: str) -> np.ndarray:
        """On the membrane, for the next step: (steps, entries)."""
        grid, nodes = self.problem.grid, self.problem.mesh.boundary_nodes
        last = _rows(states[field][:, nodes])
        before = _rows(states.previous(field)[:, nodes]) if grid.order == 2 else last
        return grid.weights(states.steps[:, None] + 1).extrapolated(last, before)

    def _deformed(self, states: States, on_membrane: bool) -> list[Any]:
        shared = _deformations.setdefault(states, {})
        if on_membrane not in shared:
            mesh = self.problem.mesh.boundary if on_membrane else self.problem.mesh
            moved = self._extrapolated(states, "displacement") if on_membrane else _rows(states["displacement"])
            positions = _steps_last(moved + mesh.points.ravel())
            kind = Surface if on_membrane else Volume
            shape = (mesh.dimension - on_membrane, mesh.dimension, -1, len(states.steps))
            shared[on_membrane] = [kind((b.tangents @ positions).reshape(shape)) for b in self._blocks[on_membrane]]
        return shared[on_membrane]


def _rows(field: np.ndarray) -> np.ndarray:
    return field.reshape(len(field), -1)


def _steps_last(field: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(field.T)


def _blocks(rule: Quadrature, components: int) -> list[_Block]:
    d = rule.mesh.dimension
    tangents = sparse.kron(rule.derivatives, sparse.eye_array(d), format="csr")
    values = sparse.kron(rule.values, sparse.eye_array(components), format="csr")
    tangent_rows = np.arange(tangents.shape[0]).reshape(rule.sites, -1, d).transpose(1, 2, 0)
    value_rows = np.arange(values.shape[0]).reshape(rule.sites, -1, components).transpose(2, 1, 0)
    parts = (slice(start, start + BLOCK_SITES) for start in range(0, rule.sites, BLOCK_SITES))
    return [_Block(s, tangents[tangent_rows[..., s].ravel()], values[value_rows[..., s].ravel()]) for s in parts]
