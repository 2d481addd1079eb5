"""The forms' coefficients on stored trajectories, as the functions that the EI interpolates.

The coefficients are not stored. They are computed from the snapshots whenever the EI asks for them, and only at the
*sites* that it asks for. A site is where a derivative is taken: an element of degree 1, or else one quadrature point.

The engine takes functions in *families* that have the same sites and share their work. There are two: the coefficients
in the cell, and those on the membrane. A *part* is a family at some sites, which it evaluates a *tile* at a time.
"""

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
from osmoscale.model.quadrature import Quadrature, sparse_rows
from osmoscale.model.sliding import facet_laplacian
from osmoscale.training.reduction.perturbation import Perturbation
from osmoscale.version import VERSION

TILE = 256  # sites that are evaluated at once, so that the temporaries stay in the processor's cache


@dataclass(frozen=True, eq=False)
class CoefficientFamily:
    """The family of the coefficients on the membrane, or of those in the cell.

    They are as the solver meets them: in the cell those of the step that led to a state, and on the membrane those of
    the next step. At a site, each has the entries (components, points per site).

    Attributes:
        are_rounded: Whether the states are stored in single precision. The velocity in a very short step is then mostly
            their rounding. So transport counts in proportion to its step's length, as it does in the solver's matrix;
            which changes no interpolant's span.
        perturbation: What is added to the membrane's shape in each state, if anything.
    """

    problem: Problem
    on_membrane: bool
    are_rounded: bool = False
    perturbation: Perturbation | None = None
    tile = TILE

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the fields alone. Workers rebuild the cached properties faster than those travel."""
        return type(self), (self.problem, self.on_membrane, self.are_rounded, self.perturbation)

    @property
    def forms(self) -> list[Form]:
        """The forms whose coefficients are in this family."""
        return [form for form in self.problem.forms if form.on_membrane == self.on_membrane]

    @cached_property
    def mark(self) -> str:
        """A digest of what the values depend on beside the snapshots. The EI's checkpoints hold while it stays."""
        directions = [self.perturbation.directions] if self.perturbation else []
        return digest(VERSION, self.problem.mesh.cells, *directions)

    @cached_property
    def widths(self) -> dict[str, int]:
        """The number of entries that each form's coefficient has at a site."""
        return {form: form.components(self.problem.mesh.dimension) * self.points_per_site(form) for form in self.forms}

    @property
    def sites(self) -> int:
        """The number of sites in the whole cell, or on the whole membrane."""
        return self._whole_rule.sites

    def points_per_site(self, form: Form) -> int:
        """Return at how many points of a site a form's coefficient is taken.

        Within an element of degree 1, a coefficient is constant unless it has a field as its factor.
        """
        return self._whole_rule.points_per_site if form.factor in FIELDS else 1

    def quadrature(self, sites: np.ndarray) -> Quadrature:
        """Return the rule on some of the sites, as this family numbers them."""
        return Quadrature(self._ordered_mesh, sites)

    def cell_nodes(self, rule: Quadrature) -> np.ndarray:
        """Return the nodes of a rule from `quadrature`, by the numbers that they have in the cell's mesh."""
        return self.problem.mesh.boundary_nodes[rule.nodes] if self.on_membrane else rule.nodes

    def laplacian(self, sites: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """Return the membrane's Laplacian at these `sites`, (sites, nodes); and the numbers of its nodes in the cell.

        The Laplacian of Ψ is the factor of the sliding load. It takes the nodes of the neighbouring facets too.
        """
        rows = self._laplacian[sites]
        nodes, columns = np.unique(rows.indices, return_inverse=True)
        matrix = sparse.csr_array((rows.data, columns, rows.indptr), shape=(len(sites), len(nodes)))
        return matrix, self.problem.mesh.boundary_nodes[nodes]

    def part(self, sites: np.ndarray) -> "_Part":
        """Return the family at these ascending sites."""
        return _Part(self, sites)

    @cached_property
    def _laplacian(self) -> sparse.csr_array:
        """The membrane's Laplacian at all sites."""
        return facet_laplacian(self._ordered_mesh)

    @cached_property
    def _whole_rule(self) -> Quadrature:
        """The rule on the whole cell or membrane. Its sites are in the mesh's order, and not in this family's."""
        return Quadrature(self.problem.mesh.boundary if self.on_membrane else self.problem.mesh)

    @cached_property
    def _ordered_mesh(self) -> Mesh:
        """The mesh of the cell or of the membrane, with its cells in the order of this family's sites."""
        return _in_compact_order(self._whole_rule.mesh)


def families(problem: Problem, *, are_rounded: bool = False) -> list[CoefficientFamily]:
    """Return the family in the cell, and then that on the membrane; so `form.on_membrane` is an index into them."""
    return [CoefficientFamily(problem, on_membrane, are_rounded) for on_membrane in (False, True)]


class _Part:
    """A family at some sites. `read` takes the *inputs* from a trajectory, and `values` computes the coefficients.

    The inputs of a state are these, one after the other:

    1. The positions of the sites' nodes, (nodes × d).
    2. The factor at those nodes: u - u_ext on the membrane (nodes), and the mesh's velocity in the cell (nodes × d).
    3. On a membrane with sliding, the Laplacian of the positions at each site, (sites × d).
    """

    def __init__(self, family: CoefficientFamily, sites: np.ndarray) -> None:
        self._problem = family.problem
        self._on_membrane = family.on_membrane
        self._are_rounded = family.are_rounded
        self._perturbation = family.perturbation
        self._rule = family.quadrature(sites)
        self._laplacian = family.laplacian(sites) if Form.SLIDING_LOAD in family.forms else None
        self._nodes = family.cell_nodes(self._rule)
        self._reference_positions = family.problem.mesh.points[self._nodes].ravel()
        self._operators_by_tile: dict[int, tuple[sparse.csr_array, sparse.csr_array]] = {}

    def read(self, trajectory: Trajectory, steps: np.ndarray) -> np.ndarray:
        """Return the inputs at some steps of a trajectory: (steps, inputs)."""
        if self._on_membrane:
            factor = self._excess_concentration(trajectory, steps)
            displacement = self._extrapolated_displacement(trajectory, steps, self._nodes)
        else:
            displacement, factor = self._displacement_and_velocity(trajectory, steps)

        inputs = [displacement + self._reference_positions, factor]
        if self._laplacian:
            inputs.append(self._laplacian_of_positions(trajectory, steps, *self._laplacian))
        return np.hstack(inputs)

    def values(self, inputs: np.ndarray, tile: int, names: Sequence[str]) -> list[np.ndarray]:
        """Return the named coefficients on one tile, each (width, sites, snapshots), from (inputs, snapshots)."""
        rule = self._rule
        snapshots = inputs.shape[1]
        to_tangents, to_factor = self._operators(tile)
        nodal_inputs, laplacians = np.split(inputs, [to_tangents.shape[1]])

        tangents = (to_tangents @ nodal_inputs).reshape(rule.rank, rule.mesh.dimension, -1, snapshots)
        deformation = MembraneDeformation(tangents) if self._on_membrane else CellDeformation(tangents)
        sites = tangents.shape[2]

        values = []
        for name in names:
            form = Form(name)
            coefficient = getattr(deformation, form.name.lower())  # a deformation has a method for each of its forms
            if form is Form.SLIDING_LOAD:
                by_site = laplacians.reshape(rule.sites, -1, snapshots)
                components = coefficient(by_site[_sites_of(tile)].swapaxes(0, 1))
            elif form.factor:
                factor = (to_factor @ nodal_inputs).reshape(-1, rule.points_per_site, sites, snapshots)
                components = coefficient(factor[0] if self._on_membrane else factor)
            else:
                components = coefficient()
            values.append(np.array(components).reshape(-1, sites, snapshots))
        return values

    def _displacement_and_velocity(self, trajectory: Trajectory, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the displacement at the `steps`, and the mesh's velocity that led there: each (steps, nodes × d)."""
        grid = self._problem.grid
        displacement, *earlier = _recent_states(trajectory, "displacement", steps, grid.states_read + 1, self._nodes)
        weights = grid.weights(steps[:, None])
        if self._are_rounded:  # dividing by the last step's length for all weighs each velocity by its own step's
            weights = weights._replace(tau=grid.weights(grid.steps).tau)
        return displacement, weights.derivative(displacement, earlier[0], earlier[-1])

    def _excess_concentration(self, trajectory: Trajectory, steps: np.ndarray) -> np.ndarray:
        """Return u - u_ext on the membrane, as the next step extrapolates it: (steps, nodes)."""
        space = self._problem.space
        parameters = {**space.fixed, **dict(zip(space.names, trajectory.parameters))}
        return self._extrapolated(trajectory, "concentration", steps, self._nodes) - parameters["u_ext"]

    def _extrapolated_displacement(self, trajectory: Trajectory, steps: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Return the next step's guess at the displacement, with any perturbation: (steps, nodes × d)."""
        displacement = self._extrapolated(trajectory, "displacement", steps, nodes)
        if self._perturbation:
            return displacement + self._perturbation(trajectory.row, steps, nodes)
        return displacement

    def _extrapolated(self, trajectory: Trajectory, field: str, steps: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Return the guess at a field that the step after each of the `steps` makes: (steps, entries)."""
        grid = self._problem.grid
        states = _recent_states(trajectory, field, steps, grid.states_read, nodes)
        return grid.weights(steps[:, None] + 1).extrapolated(states[0], states[-1])

    def _laplacian_of_positions(
        self, trajectory: Trajectory, steps: np.ndarray, laplacian: sparse.csr_array, nodes: np.ndarray
    ) -> np.ndarray:
        """Apply the `laplacian` to the extrapolated positions of its `nodes`: (steps, sites × d)."""
        points = self._problem.mesh.points[nodes]
        displacement = self._extrapolated_displacement(trajectory, steps, nodes)
        positions = points[:, :, None] + displacement.T.reshape(*points.shape, len(steps))
        return (laplacian @ positions.reshape(len(nodes), -1)).reshape(-1, len(steps)).T

    def _operators(self, tile: int) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Return a tile's two sparse maps from the inputs at the nodes, which are built when first needed.

        One gives the tangents (rank, d, sites), and the other the factor (components, points per site, sites).
        """
        if tile not in self._operators_by_tile:
            rule = self._rule
            sites = _sites_of(tile)
            cells = rule.cells[sites]
            d = rule.mesh.dimension
            components = 1 if self._on_membrane else d

            # Where the inputs have each component at each node of a site: (components, sites, nodes per cell).
            factor_start = d * len(rule.nodes)
            position_columns = d * cells + np.arange(d, dtype=np.int32)[:, None, None]
            factor_columns = factor_start + components * cells + np.arange(components, dtype=np.int32)[:, None, None]

            input_count = (d + components) * len(rule.nodes)
            to_tangents = sparse_rows(rule.slopes[sites].swapaxes(0, 1)[:, None], position_columns, input_count)
            to_factor = sparse_rows(rule.shapes[sites].swapaxes(0, 1), factor_columns[:, None], input_count)
            self._operators_by_tile[tile] = (to_tangents, to_factor)
        return self._operators_by_tile[tile]


def _sites_of(tile: int) -> slice:
    """Return the places that a tile's sites have among those of its part."""
    return slice(tile * TILE, (tile + 1) * TILE)


def _recent_states(
    trajectory: Trajectory, field: str, steps: np.ndarray, count: int, nodes: np.ndarray
) -> list[np.ndarray]:
    """Return a field at the `steps`, one step earlier, and so on: `count` arrays (steps, entries at the `nodes`).

    Each state is read once. The initial state stands in for those before it.
    """
    wanted = steps - np.arange(count)[:, None]
    distinct, places = np.unique(wanted, return_inverse=True)
    values = trajectory.read(field, distinct, nodes).reshape(len(distinct), -1)

    are_consecutive = len(distinct) == len(steps) + count - 1 and (np.diff(steps) == 1).all()
    if are_consecutive:  # views will do
        return [values[first : first + len(steps)] for first in reversed(range(count))]
    return [values[rows] for rows in places.reshape(wanted.shape)]


def _in_compact_order(mesh: Mesh) -> Mesh:
    """Return the mesh with its cells sorted so that a block of them has few nodes.

    Where neighbouring nodes have close numbers, the cells follow those, and a block then reads few pieces of a store.
    Otherwise they follow the leaves of a k-d tree.
    """
    vertices = mesh.cells[:, : mesh.corners]
    sort_key = vertices.min(axis=1)
    are_numbers_scattered = np.median(vertices.max(axis=1) - sort_key) > mesh.vertex_count / 8
    if are_numbers_scattered:
        decimals = 9 - int(np.log10(np.ptp(mesh.points)))  # so that round-off in the positions decides nothing
        place_in_tree = np.argsort(KDTree(mesh.points.round(decimals)).indices)
        sort_key = place_in_tree[vertices].min(axis=1)
    return replace(mesh, cells=mesh.cells[np.argsort(sort_key, kind="stable")])
