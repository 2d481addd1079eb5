"""Reduced forms: each vector of an interpolation basis is a coefficient, whose form is assembled and projected.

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
from osmoscale.model.quadrature import Quadrature, operator
from osmoscale.online.operators import ReducedForm
from osmoscale.training.reduction.sampled_coefficients import Coefficients

MOST_VECTORS = 128  # of a task


@dataclass(frozen=True)
class Projection:
    """`modes` are (nodes, components, K). A task works on a block of about `block_bytes`."""

    families: list[Coefficients]
    modes: dict[str, np.ndarray]
    bases: dict[str, InterpolationBasis]
    block_bytes: int

    def extended_modes(self, nodes: np.ndarray) -> np.ndarray:
        """The identity, then the displacement modes: (nodes, d, 1 + K_Ψ)."""
        points = self.families[0].problem.mesh.points
        return np.concatenate([points[nodes, :, None], self.modes["displacement"][nodes]], axis=2)


class _Job(NamedTuple):
    form: Form
    sites: range
    vectors: range


def project_forms(
    session: Session, projection: Projection, broadcast: Broadcast, interpolants: dict[str, Interpolant]
) -> dict[Form, ReducedForm]:
    """`broadcast` holds the `projection`."""
    forms = projection.families[0].problem.forms
    tensors, jobs = {}, []
    for form in sorted(forms, key=lambda form: form.on_membrane):  # the small tasks last
        count, size = len(interpolants[form].points), projection.modes[form.space].shape[2]
        tensors[form] = np.zeros((count, size) if form.is_load else (count, size, size))
        jobs += _jobs(projection, form, count) if count else []
    for job, part in zip(jobs, session.map(_project, broadcast, jobs, "projection"), strict=True):
        tensors[job.form][job.vectors.start : job.vectors.stop] += part
    return {form: _reduced(projection, form, interpolants[form], tensors[form]) for form in forms}


def _jobs(projection: Projection, form: Form, count: int) -> list[_Job]:
    family = projection.families[form.on_membrane]
    each = count if form.is_load else ceil(count / ceil(count / MOST_VECTORS))
    # A site has the picked states, the vectors, and the map from its entries to its cell's matrix; each about twice.
    site_bytes = 16 * (count + family.widths[form] * (each + family.problem.mesh.cells.shape[1] ** 2))
    blocks = blocks_of(family, site_bytes, projection.block_bytes)
    return [
        _Job(form, sites, range(count)[start : start + each]) for sites in blocks for start in range(0, count, each)
    ]


def _reduced(projection: Projection, form: Form, interpolant: Interpolant, tensor: np.ndarray) -> ReducedForm:
    """With what it takes to evaluate the coefficient at its points."""
    family = projection.families[form.on_membrane]
    site, entry = np.divmod(interpolant.points, family.widths[form])
    component, point = np.divmod(entry, family.points_per_site(form))
    rule = family.quadrature(site)
    nodes = family.cell_nodes(rule)
    tangents = rule.gradient(projection.extended_modes(nodes)).swapaxes(1, 2)
    modes = np.empty((0, len(site), 0))
    if form is Form.SLIDING_LOAD:
        laplacian, around = family.laplacian(site)
        modes = np.array([laplacian @ component for component in projection.extended_modes(around).swapaxes(0, 1)])
    elif form.factor:
        modes = rule.evaluate(projection.modes[form.factor][nodes])[point, np.arange(len(site))].swapaxes(0, 1)
    floor = np.full(len(site), -np.inf)
    return ReducedForm(
        tensor, interpolant.matrix, component, tangents, modes, floor, interpolant.sizes, interpolant.errors
    )


def _project(broadcast: Broadcast, job: _Job) -> np.ndarray:
    projection, form = broadcast.content, job.form
    rule = projection.families[form.on_membrane].quadrature(np.arange(job.sites.start, job.sites.stop))
    vectors = projection.bases[form].on(job.sites, job.vectors).reshape(len(job.vectors), -1)
    return tensor_of(form, rule, projection.modes[form.space][rule.nodes], vectors)


def tensor_of(form: Form, rule: Quadrature, modes: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The form on the rule's sites, for each of `vectors` as its coefficient: (M, test, trial) or (M, test).

    `vectors` are flattened from (M, components, points per site, sites), and `modes` are on the rule's nodes.
    """
    if form.is_load:
        return vectors @ _load_integrands(form, rule, modes).reshape(vectors.shape[1], modes.shape[2])

    nodes, components, size = modes.shape
    by_node, by_entry = modes.reshape(nodes, components * size), modes.reshape(nodes * components, size)
    matrix, assembly = _assembly(form, rule)
    tensor = np.empty((len(vectors), size, size))
    for reduced, entries in zip(tensor, np.ascontiguousarray((assembly @ vectors.T).T)):
        matrix.data = entries
        reduced[:] = by_entry.T @ (matrix @ by_node).reshape(by_entry.shape)
    if form in (Form.TRANSPORT, Form.DIFFUSION):
        tensor[:, 0] = 0  # the constant's gradient, without round-off
    return tensor


def _load_integrands(form: Form, rule: Quadrature, modes: np.ndarray) -> np.ndarray:
    """What multiplies each entry of the coefficient. Axes: j direction, p point, s site, c component, k mode."""
    if form is Form.CURVATURE_LOAD:
        return np.einsum("s,jsck->jcsk", rule.weights.sum(axis=1), rule.gradient(modes))
    if form is Form.SLIDING_LOAD:
        return np.einsum("sp,psck->csk", rule.weights, rule.evaluate(modes))
    return np.einsum("sp,psck->cpsk", rule.weights, rule.evaluate(modes))


def _assembly(form: Form, rule: Quadrature) -> tuple[sparse.csr_array, sparse.csc_array]:
    """The form's matrix over the nodes, without values; and the map from a coefficient to those."""
    cells, nodes = rule.cells.astype(np.int64), len(rule.nodes)
    values, slopes = rule.shapes, rule.slopes
    # Axes: s site, p point, i direction, and a and b for the cell's nodes. The coefficient's come first.
    if form in (Form.MEMBRANE_MASS, Form.MASS):
        local = np.einsum("sp,spa,spb->sab", rule.weights, values, values)
    elif form is Form.TRANSPORT:
        local = np.einsum("sia,spb->ipsab", slopes, rule.weights[:, :, None] * values, order="C")
    else:
        pairs = [slopes[:, i, :, None] * slopes[:, j, None] for i, j in SYMMETRIC[rule.rank]]
        pairs = [pair if i == j else pair + pair.swapaxes(1, 2) for pair, (i, j) in zip(pairs, SYMMETRIC[rule.rank])]
        local = np.array(pairs) * rule.weights.sum(axis=1)[:, None, None]
    places, entry = np.unique((nodes * cells[:, :, None] + cells[:, None]).ravel(), return_inverse=True)
    entry = entry.astype(np.int32).reshape(rule.sites, -1)
    matrix = sparse.csr_array((np.ones(len(places)), np.divmod(places, nodes)), shape=(nodes, nodes))
    return matrix, operator(local.reshape(-1, *entry.shape), entry, len(places)).T
