"""Reduced forms: each vector of an interpolation basis is a coefficient, whose form is assembled and projected."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from osmoscale.engine import Interpolant, Session
from osmoscale.model.coefficients import SYMMETRIC
from osmoscale.model.forms import Form
from osmoscale.model.quadrature import Quadrature
from osmoscale.online.operators import ReducedForm
from osmoscale.training.reduction.sampled_coefficients import SampledCoefficients

MAX_VECTORS = 48  # of a task


@dataclass(frozen=True)
class Projection:
    """`modes` are (nodes, components, K). A task works in blocks of `block_bytes`."""

    coefficients: SampledCoefficients
    modes: dict[str, np.ndarray]
    block_bytes: int

    @property
    def extended_modes(self) -> np.ndarray:
        """The identity, then the displacement modes: (nodes, d, 1 + K_Ψ)."""
        points = self.coefficients.problem.mesh.points
        return np.concatenate([points[:, :, None], self.modes["displacement"]], axis=2)


class _Job(NamedTuple):
    form: Form
    start: int
    stop: int


def project_forms(
    session: Session, projection: Projection, interpolants: dict[str, Interpolant]
) -> dict[Form, ReducedForm]:
    sizes, jobs = projection.coefficients.sizes, []
    for form in sorted(Form, key=lambda form: -sizes[form]):
        each = max(1, min(MAX_VECTORS, 4 * projection.block_bytes // (8 * sizes[form])))
        starts = range(0, max(1, len(interpolants[form].points)), each)
        jobs += [_Job(form, start, start + each) for start in starts]
    parts: dict[Form, list[np.ndarray]] = {form: [] for form in Form}
    for job, part in zip(jobs, session.map(_project, (projection, interpolants), jobs, "projection"), strict=True):
        parts[job.form].append(part)
    return {form: _reduced(projection, form, interpolants[form], np.concatenate(parts.pop(form))) for form in Form}


def _reduced(projection: Projection, form: Form, interpolant: Interpolant, tensor: np.ndarray) -> ReducedForm:
    """With what it takes to evaluate the coefficient at its points."""
    coefficients = projection.coefficients
    rule, shape = coefficients.quadrature(form), coefficients.shape(form)
    component, point, site = np.unravel_index(interpolant.points, shape)
    nodes = coefficients.problem.mesh.boundary_nodes if form.on_membrane else slice(None)
    tangents = rule.gradient(projection.extended_modes[nodes], site).swapaxes(1, 2)
    modes = np.empty((0, len(site), 0))
    if form.factor:
        modes = rule.evaluate(projection.modes[form.factor][nodes], site)[point, np.arange(len(site))].swapaxes(0, 1)
    floor = np.full(len(site), -np.inf)
    return ReducedForm(
        tensor, interpolant.matrix, component, tangents, modes, floor, interpolant.sizes, interpolant.errors
    )


def _project(context: tuple[Projection, dict[str, Interpolant]], job: _Job) -> np.ndarray:
    projection, interpolants = context
    return tensor_of(projection, job.form, interpolants[job.form].vectors(job.start, job.stop))


def tensor_of(projection: Projection, form: Form, vectors: np.ndarray) -> np.ndarray:
    """The form for each of `vectors` as its coefficient: (M, test, trial) or (M, test)."""
    rule, modes = projection.coefficients.quadrature(form), projection.modes[form.space]
    if form.is_load:
        return vectors @ _load_integrands(form, rule, modes).reshape(vectors.shape[1], modes.shape[2])

    nodes, components, size = modes.shape
    by_node, by_entry = modes.reshape(nodes, components * size), modes.reshape(nodes * components, size)
    matrix, assembly = _assembly(form, rule)
    tensor = np.empty((len(vectors), size, size))
    for reduced, vector in zip(tensor, vectors):
        matrix.data = assembly @ vector
        reduced[:] = by_entry.T @ (matrix @ by_node).reshape(by_entry.shape)
    if form in (Form.TRANSPORT, Form.DIFFUSION):
        tensor[:, 0] = 0  # the constant's gradient, without round-off
    return tensor


def _load_integrands(form: Form, rule: Quadrature, modes: np.ndarray) -> np.ndarray:
    """What multiplies each entry of the coefficient. Axes: j direction, p point, s site, c component, k mode."""
    if form is Form.CURVATURE_LOAD:
        return np.einsum("s,jsck->jcsk", rule.weights.sum(axis=1), rule.gradient(modes))
    return np.einsum("sp,psck->cpsk", rule.weights, rule.evaluate(modes))


def _assembly(form: Form, rule: Quadrature) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The form's matrix over the nodes, without values; and the map from a coefficient to those."""
    cells, nodes, sites = rule.mesh.cells.astype(np.int64), len(rule.mesh.points), rule.sites
    values = rule.values.data.reshape(sites, rule.points_per_site, -1)
    slopes = rule.derivatives.data.reshape(sites, rule.rank, -1)
    # Axes: s site, p point, i direction, and a and b for the cell's nodes. The coefficient's come first.
    if form in (Form.MEMBRANE_MASS, Form.MASS):
        local = np.einsum("sp,spa,spb->sab", rule.weights, values, values)
    elif form is Form.TRANSPORT:
        local = np.einsum("sp,sia,spb->ipsab", rule.weights, slopes, values)
    else:
        pairs = [slopes[:, i, :, None] * slopes[:, j, None] for i, j in SYMMETRIC[rule.rank]]
        pairs = [pair if i == j else pair + pair.swapaxes(1, 2) for pair, (i, j) in zip(pairs, SYMMETRIC[rule.rank])]
        local = np.array(pairs) * rule.weights.sum(axis=1)[:, None, None]
    places, entry = np.unique((nodes * cells[:, :, None] + cells[:, None]).ravel(), return_inverse=True)
    entry = np.repeat(entry.reshape(len(cells), -1), sites // len(cells), axis=0)
    starts = np.arange(0, local.size + 1, entry.shape[1])
    by_column = (local.ravel(), np.resize(entry, local.size), starts)
    matrix = sparse.csr_array((np.ones(len(places)), np.divmod(places, nodes)), shape=(nodes, nodes))
    return matrix, sparse.csc_array(by_column, shape=(len(places), len(starts) - 1))
