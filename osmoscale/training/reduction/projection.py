"""The Galerkin projection of the interpolated forms.

A form is linear in its coefficient, and the EI writes that as a combination of M basis vectors. So each vector is taken
as a coefficient, and its form is assembled and projected on the modes. That gives a *tensor* of M reduced matrices or
loads, which the online phase only has to combine.

A form is a sum over the mesh, so each task takes some vectors on a block of sites, and computes them there alone.
"""

from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

import numpy as np
from scipy import sparse

from osmoscale.engine import Interpolant, Session
from osmoscale.engine.internal import Broadcast, InterpolationBasis, blocks_of
from osmoscale.model.coefficients import SYMMETRIC
from osmoscale.model.forms import Form
from osmoscale.model.problem import Problem
from osmoscale.model.quadrature import Quadrature, sparse_rows
from osmoscale.online.operators import ReducedForm
from osmoscale.training.reduction.sampled_coefficients import CoefficientFamily

MAX_VECTORS = 128  # that one task takes, of a form that is a matrix


@dataclass(frozen=True)
class Projection:
    """What all tasks of the projection share."""

    families: list[CoefficientFamily]  # in the cell, and on the membrane
    modes: dict[str, np.ndarray]  # by field, (nodes, components, K)
    ei_bases: dict[str, InterpolationBasis]  # by form
    block_bytes: int  # about the memory that a task's block of sites may take

    @property
    def in_cell(self) -> CoefficientFamily:
        """The family of the coefficients inside the cell."""
        return self.families[0]

    @property
    def problem(self) -> Problem:
        """The problem that both families belong to."""
        return self.in_cell.problem

    def family_of(self, form: Form) -> CoefficientFamily:
        """Return the family that has this form's coefficient."""
        return self.families[form.on_membrane]

    def size(self, field: str) -> int:
        """Return the number of a field's modes."""
        return self.modes[field].shape[2]

    def extended_modes(self, nodes: np.ndarray) -> np.ndarray:
        """Return the identity and then the displacement modes, which make up Ψ: (nodes, d, 1 + K_Ψ)."""
        identity = self.problem.mesh.points[nodes, :, None]
        return np.concatenate([identity, self.modes["displacement"][nodes]], axis=2)


class _Job(NamedTuple):
    """The share that a block of sites has in a form's tensor, for some vectors of its interpolation basis."""

    form: Form
    sites: range
    vectors: range


def project_forms(
    session: Session, projection: Projection, broadcast: Broadcast, interpolants: dict[str, Interpolant]
) -> dict[Form, ReducedForm]:
    """Project all forms on the workers, and return them ready for the online phase.

    `broadcast` holds the `projection`.
    """
    forms = projection.problem.forms
    tensors = {}
    jobs = []
    for form in sorted(forms, key=lambda form: form.on_membrane):  # the small tasks last
        count = len(interpolants[form].points)
        size = projection.size(form.space)
        tensors[form] = np.zeros((count, size) if form.is_load else (count, size, size))
        if count:
            jobs += _jobs(projection, form, count)

    for job, share in zip(jobs, session.map(_project, broadcast, jobs, "projection"), strict=True):
        tensors[job.form][job.vectors.start : job.vectors.stop] += share
    return {form: _reduced_form(projection, form, interpolants[form], tensors[form]) for form in forms}


def _jobs(projection: Projection, form: Form, count: int) -> list[_Job]:
    """Cut a form's `count` vectors into even groups, and its sites into blocks that fit in memory."""
    group_count = 1 if form.is_load else ceil(count / MAX_VECTORS)
    group_size = ceil(count / group_count)
    groups = [range(start, min(start + group_size, count)) for start in range(0, count, group_size)]

    # A site has the picked states, the vectors, and the map from its entries to its cell's matrix; each about twice.
    family = projection.family_of(form)
    nodes_per_cell = projection.problem.mesh.cells.shape[1]
    site_bytes = 16 * (count + family.widths[form] * (group_size + nodes_per_cell**2))
    blocks = blocks_of(family, site_bytes, projection.block_bytes)
    return [_Job(form, sites, vectors) for sites in blocks for vectors in groups]


def _project(broadcast: Broadcast, job: _Job) -> np.ndarray:
    """Compute a job's vectors on its sites, and return their share in the tensor."""
    projection = broadcast.content
    form = job.form
    rule = projection.family_of(form).quadrature(np.arange(job.sites.start, job.sites.stop))
    vectors = projection.ei_bases[form].on(job.sites, job.vectors).reshape(len(job.vectors), -1)
    return tensor_of(form, rule, projection.modes[form.space][rule.nodes], vectors)


def _reduced_form(projection: Projection, form: Form, interpolant: Interpolant, tensor: np.ndarray) -> ReducedForm:
    """Join a form's tensor with what it takes to evaluate its coefficient at the interpolant's points, with no mesh."""
    family = projection.family_of(form)
    # The interpolant numbers its points by site, then by component, and then by the quadrature point within the site.
    sites, entries = np.divmod(interpolant.points, family.widths[form])
    components, points_in_site = np.divmod(entries, family.points_per_site(form))
    rule = family.quadrature(sites)
    nodes = family.cell_nodes(rule)
    tangents = rule.gradient(projection.extended_modes(nodes)).swapaxes(1, 2)

    if form is Form.SLIDING_LOAD:
        laplacian, laplacian_nodes = family.laplacian(sites)
        by_component = projection.extended_modes(laplacian_nodes).swapaxes(0, 1)
        factor_modes = np.array([laplacian @ modes for modes in by_component])
    elif form.factor:
        at_all_points = rule.evaluate(projection.modes[form.factor][nodes])
        factor_modes = at_all_points[points_in_site, np.arange(len(sites))].swapaxes(0, 1)
    else:
        factor_modes = np.empty((0, len(sites), 0))

    return ReducedForm(
        tensor=tensor,
        matrix=interpolant.matrix,
        components=components,
        tangents=tangents,
        factor_modes=factor_modes,
        floor=np.full(len(sites), -np.inf),
        sizes=interpolant.sizes,
        errors=interpolant.errors,
    )


def tensor_of(form: Form, rule: Quadrature, modes: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return the projected form on the rule's sites, for each of the `vectors` as its coefficient.

    Args:
        form: The form to assemble.
        rule: The quadrature on the sites.
        modes: The test and trial functions on the rule's nodes, (nodes, components, K).
        vectors: (M, entries), flattened from (M, components, points per site, sites).

    Returns:
        (M, K) for a load, and (M, test, trial) for a matrix.
    """
    nodes, components, size = modes.shape
    if form.is_load:
        return vectors @ _load_integrands(form, rule, modes).reshape(vectors.shape[1], size)

    # The sparse matrix is that of a scalar field. It acts on all components of the modes at once.
    by_node = modes.reshape(nodes, components * size)
    by_entry = modes.reshape(nodes * components, size)
    matrix, to_nonzeros = _assembly(form, rule)
    tensor = np.empty((len(vectors), size, size))
    for index, nonzeros in enumerate(np.ascontiguousarray((to_nonzeros @ vectors.T).T)):
        matrix.data = nonzeros
        tensor[index] = by_entry.T @ (matrix @ by_node).reshape(by_entry.shape)

    if form in (Form.TRANSPORT, Form.DIFFUSION):
        tensor[:, 0] = 0  # they are tested with gradients, and the constant's must be zero without round-off
    return tensor


def _load_integrands(form: Form, rule: Quadrature, modes: np.ndarray) -> np.ndarray:
    """Return what multiplies each entry of a load's coefficient, for each mode: (the coefficient's axes, K)."""
    # Axes: j direction, p point, s site, c component, k mode.
    if form is Form.CURVATURE_LOAD:
        return np.einsum("s,jsck->jcsk", rule.weights.sum(axis=1), rule.gradient(modes))
    if form is Form.SLIDING_LOAD:
        return np.einsum("sp,psck->csk", rule.weights, rule.evaluate(modes))
    return np.einsum("sp,psck->cpsk", rule.weights, rule.evaluate(modes))


def _assembly(form: Form, rule: Quadrature) -> tuple[sparse.csr_array, sparse.csc_array]:
    """Return the sparsity pattern of a form's matrix over the nodes, and the map from a coefficient to its nonzeros."""
    element_matrices = _element_matrices(form, rule)

    nodes = len(rule.nodes)
    cells = rule.cells.astype(np.int64)
    # Each pair of a cell's nodes adds to one nonzero, whose place is row × nodes + column.
    places, nonzero_of_pair = np.unique((nodes * cells[:, :, None] + cells[:, None]).ravel(), return_inverse=True)
    nonzero_of_pair = nonzero_of_pair.astype(np.int32).reshape(rule.sites, -1)

    pattern = sparse.csr_array((np.ones(len(places)), np.divmod(places, nodes)), shape=(nodes, nodes))
    to_nonzeros = sparse_rows(element_matrices.reshape(-1, *nonzero_of_pair.shape), nonzero_of_pair, len(places)).T
    return pattern, to_nonzeros


def _element_matrices(form: Form, rule: Quadrature) -> np.ndarray:
    """Return the matrix over a cell's nodes that each entry of the coefficient multiplies: (its axes, nodes, nodes)."""
    # Axes: s site, p point, i direction, and a and b for the cell's nodes.
    if form in (Form.MEMBRANE_MASS, Form.MASS):
        shapes = rule.shapes
        return np.einsum("sp,spa,spb->sab", rule.weights, shapes, shapes)
    if form is Form.TRANSPORT:
        return np.einsum("sia,spb->ipsab", rule.slopes, rule.weights[:, :, None] * rule.shapes, order="C")

    # A stiffness has a symmetric coefficient, so an entry off its diagonal stands for its mirror image too.
    by_component = []
    for i, j in SYMMETRIC[rule.rank]:
        product = rule.slopes[:, i, :, None] * rule.slopes[:, j, None]
        by_component.append(product if i == j else product + product.swapaxes(1, 2))
    return np.array(by_component) * rule.weights.sum(axis=1)[:, None, None]
