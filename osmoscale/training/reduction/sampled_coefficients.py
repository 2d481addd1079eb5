"""The forms' coefficients on stored trajectories, at some sites of the mesh: two families of functions for the EI."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from osmoscale.engine.internal import Trajectory
from osmoscale.engine.storage.checkpoints import digest
from osmoscale.model.coefficients import CellDeformation, MembraneDeformation
from osmoscale.model.forms import FIELDS, Form
from osmoscale.model.mesh import Mesh
from osmoscale.model.problem import Problem
from osmoscale.model.quadrature import Quadrature, operator
from osmoscale.model.sliding import facet_laplacian
from osmoscale.training.reduction.perturbation import Perturbation
from osmoscale.version import VERSION

TILE = 256  # sites


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Those on the membrane, or those in the cell. At a site, one has the entries (components, points per site).

    They are as the solver meets them: in the cell those of the step that led to a state, and on the membrane
    those of the next step, with a `perturbation` of its shape if there is one.

    If the states `are_rounded`, the velocity in a very short step is mostly their rounding. So transport then counts in
    proportion to its step's length, as it does in the solver's matrix; which changes no interpolant's span.
    """

    problem: Problem
    on_membrane: bool
    are_rounded: bool = False
    perturbation: Perturbation | None = None
    tile = TILE

    def __reduce__(self) -> tuple[Any, ...]:
        """Workers rebuild the rest faster than it travels."""
        return type(self), (self.problem, self.on_membrane, self.are_rounded, self.perturbation)

    @property
    def forms(self) -> list[Form]:
        return [form for form in self.problem.forms if form.on_membrane == self.on_membrane]

    @cached_property
    def mark(self) -> str:
        """Changes with whatever the values depend on beside the snapshots."""
        directions = [self.perturbation.directions] if self.perturbation else []
        return digest(VERSION, self.problem.mesh.cells, *directions)

    @cached_property
    def widths(self) -> dict[str, int]:
        return {form: form.components(self.problem.mesh.dimension) * self.points_per_site(form) for form in self.forms}

    @property
    def sites(self) -> int:
        return self._whole_rule.sites

    def points_per_site(self, form: Form) -> int:
        """Within a cell of degree 1, only a factor that is a field varies."""
        return self._whole_rule.points_per_site if form.factor in FIELDS else 1

    def quadrature(self, sites: np.ndarray) -> Quadrature:
        return Quadrature(self._mesh, sites)

    def cell_nodes(self, rule: Quadrature) -> np.ndarray:
        """The nodes of one of these rules, as the cell numbers them."""
        return self.problem.mesh.boundary_nodes[rule.nodes] if self.on_membrane else rule.nodes

    def laplacian(self, sites: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """The map to the factor of the sliding load at these `sites`, and the nodes of the cell that it takes."""
        rows = self._laplacian[sites]
        nodes, columns = np.unique(rows.indices, return_inverse=True)
        matrix = sparse.csr_array((rows.data, columns, rows.indptr), shape=(len(sites), len(nodes)))
        return matrix, self.problem.mesh.boundary_nodes[nodes]

    def part(self, sites: np.ndarray) -> "_Part":
        return _Part(self, sites)

    @cached_property
    def _laplacian(self) -> sparse.csr_array:
        return facet_laplacian(self._mesh)

    @cached_property
    def _whole_rule(self) -> Quadrature:
        return Quadrature(self.problem.mesh.boundary if self.on_membrane else self.problem.mesh)

    @cached_property
    def _mesh(self) -> Mesh:
        return _in_compact_order(self._whole_rule.mesh)


def families(problem: Problem, *, are_rounded: bool = False) -> list[Coefficients]:
    """That in the cell, then that on the membrane; so `form.on_membrane` is an index."""
    return [Coefficients(problem, on_membrane, are_rounded) for on_membrane in (False, True)]


class _Part:
    """Its inputs are the nodes' positions, and then the factor: u - u_ext on the membrane, or the mesh's velocity.

    With sliding, the Laplacian of the positions at each site comes last.
    """

    def __init__(self, family: Coefficients, sites: np.ndarray) -> None:
        rule = family.quadrature(sites)
        self._laplacian = family.laplacian(sites) if Form.SLIDING_LOAD in family.forms else None
        self._problem, self._on_membrane, self._rule = family.problem, family.on_membrane, rule
        self._are_rounded = family.are_rounded
        self._perturbation = family.perturbation
        self._nodes = family.cell_nodes(rule)
        self._points = family.problem.mesh.points[self._nodes].ravel()
        self._operators: dict[int, tuple[sparse.csr_array, sparse.csr_array]] = {}

    def read(self, trajectory: Trajectory, steps: np.ndarray) -> np.ndarray:
        grid, space = self._problem.grid, self._problem.space
        if self._on_membrane:
            weights = grid.weights(steps[:, None] + 1)
            u_ext = {**space.fixed, **dict(zip(space.names, trajectory.parameters))}["u_ext"]
            concentrations = _states(trajectory, "concentration", steps, grid.order, self._nodes)
            displacement = self._guess(trajectory, steps, self._nodes)
            factor = weights.extrapolated(concentrations[0], concentrations[-1]) - u_ext
        else:
            displacement, *earlier = _states(trajectory, "displacement", steps, grid.order + 1, self._nodes)
            weights = grid.weights(steps[:, None])
            if self._are_rounded:
                weights = weights._replace(tau=grid.weights(grid.steps).tau)
            factor = weights.derivative(displacement, earlier[0], earlier[-1])
        inputs = [displacement + self._points, factor]
        if self._laplacian:
            inputs.append(self._laplacians(trajectory, steps, *self._laplacian))
        return np.hstack(inputs)

    def _guess(self, trajectory: Trajectory, steps: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """The extrapolated displacement of some `nodes` of the membrane: (steps, nodes × d)."""
        grid = self._problem.grid
        displacements = _states(trajectory, "displacement", steps, grid.order, nodes)
        guess = grid.weights(steps[:, None] + 1).extrapolated(displacements[0], displacements[-1])
        return guess + self._perturbation(trajectory.row, steps, nodes) if self._perturbation else guess

    def _laplacians(
        self, trajectory: Trajectory, steps: np.ndarray, laplacian: sparse.csr_array, nodes: np.ndarray
    ) -> np.ndarray:
        """(steps, sites × d). They take the nodes of the neighbouring facets too."""
        points = self._problem.mesh.points[nodes]
        displacement = self._guess(trajectory, steps, nodes)
        positions = points[:, :, None] + displacement.T.reshape(*points.shape, len(steps))
        return (laplacian @ positions.reshape(len(nodes), -1)).reshape(-1, len(steps)).T

    def values(self, inputs: np.ndarray, tile: int, names: Sequence[str]) -> list[np.ndarray]:
        rule, snapshots = self._rule, inputs.shape[1]
        to_tangents, to_factor = self._operators_of(tile)
        inputs, laplacians = np.split(inputs, [to_tangents.shape[1]])
        tangents = (to_tangents @ inputs).reshape(rule.rank, rule.mesh.dimension, -1, snapshots)
        deformation = MembraneDeformation(tangents) if self._on_membrane else CellDeformation(tangents)
        sites = tangents.shape[2]

        values = []
        for form in map(Form, names):
            coefficient = getattr(deformation, form.name.lower())
            if form is Form.SLIDING_LOAD:
                by_site = laplacians.reshape(rule.sites, -1, snapshots)
                components = coefficient(by_site[tile * TILE : (tile + 1) * TILE].swapaxes(0, 1))
            elif form.factor:
                factor = (to_factor @ inputs).reshape(-1, rule.points_per_site, sites, snapshots)
                components = coefficient(factor[0] if self._on_membrane else factor)
            else:
                components = coefficient()
            values.append(np.array(components).reshape(-1, sites, snapshots))
        return values

    def _operators_of(self, tile: int) -> tuple[sparse.csr_array, sparse.csr_array]:
        """From the inputs to the tangents (rank, d, sites), and to the factor (components, points per site, sites)."""
        if tile not in self._operators:
            rule, sites = self._rule, slice(tile * TILE, (tile + 1) * TILE)
            d, cells = rule.mesh.dimension, rule.cells[sites]
            components = 1 if self._on_membrane else d
            width = (d + components) * len(rule.nodes)
            of_positions = d * cells + np.arange(d, dtype=np.int32)[:, None, None]
            of_factor = d * len(rule.nodes) + components * cells + np.arange(components, dtype=np.int32)[:, None, None]
            self._operators[tile] = (
                operator(rule.slopes[sites].swapaxes(0, 1)[:, None], of_positions, width),
                operator(rule.shapes[sites].swapaxes(0, 1), of_factor[:, None], width),
            )
        return self._operators[tile]


def _states(trajectory: Trajectory, field: str, steps: np.ndarray, count: int, nodes: np.ndarray) -> list[np.ndarray]:
    """The field at `steps`, one step earlier, and so on: `count` arrays (steps, entries)."""
    wanted = steps - np.arange(count)[:, None]
    distinct, places = np.unique(wanted, return_inverse=True)
    values = trajectory.read(field, distinct, nodes).reshape(len(distinct), -1)
    if len(distinct) == len(steps) + count - 1 and (np.diff(steps) == 1).all():  # views will do
        return [values[first : first + len(steps)] for first in reversed(range(count))]
    return [values[each] for each in places.reshape(wanted.shape)]


def _in_compact_order(mesh: Mesh) -> Mesh:
    """With its cells sorted so that a block of them has few nodes.

    Where neighbouring nodes have close numbers, the cells follow those, and a block then reads few pieces of a store.
    """
    vertices = mesh.cells[:, : mesh.corners]
    lowest = vertices.min(axis=1)
    if np.median(vertices.max(axis=1) - lowest) > mesh.vertex_count / 8:
        rank = np.argsort(KDTree(mesh.points.round(9 - int(np.log10(np.ptp(mesh.points))))).indices)
        lowest = rank[vertices].min(axis=1)
    return replace(mesh, cells=mesh.cells[np.argsort(lowest, kind="stable")])
