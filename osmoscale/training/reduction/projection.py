"""Reduced forms: each vector of an interpolation basis is a coefficient, whose form is assembled and projected."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from osmoscale.engine import Interpolant, Session
from osmoscale.model.coefficients import NAMES, ON_BOUNDARY, SYMMETRIC
from osmoscale.model.quadrature import Quadrature
from osmoscale.online.operators import SPACES, Form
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
    name: str
    start: int
    stop: int


def project_forms(session: Session, projection: Projection, interpolants: dict[str, Interpolant]) -> dict[str, Form]:
    sizes, jobs = projection.coefficients.sizes, []
    for name in sorted(NAMES, key=lambda name: -sizes[name]):
        each = max(1, min(MAX_VECTORS, 4 * projection.block_bytes // (8 * sizes[name])))
        starts = range(0, max(1, len(interpolants[name].points)), each)
        jobs += [_Job(name, start, start + each) for start in starts]
    parts: dict[str, list[np.ndarray]] = {name: [] for name in NAMES}
    for job, part in zip(jobs, session.map(_project, (projection, interpolants), jobs, "projection"), strict=True):
        parts[job.name].append(part)
    return {name: _form(projection, name, interpolants[name], np.concatenate(parts.pop(name))) for name in NAMES}


def _form(projection: Projection, name: str, interpolant: Interpolant, tensor: np.ndarray) -> Form:
    """With what it takes to evaluate the coefficient at its points."""
    coefficients = projection.coefficients
    rule, shape = coefficients.quadrature(name), coefficients.shape(name)
    component, point, site = np.unravel_index(interpolant.points, shape)
    nodes = coefficients.problem.mesh.boundary_nodes if name in ON_BOUNDARY else slice(None)
    tangents = rule.gradient(projection.extended_modes[nodes], site).swapaxes(1, 2)
    values = np.empty((0, len(site), 0))
    if name in ("c4", "c7"):
        modes = projection.modes["displacement" if name == "c4" else "concentration"][nodes]
        values = rule.evaluate(modes, site)[point, np.arange(len(site))].swapaxes(0, 1)
    return Form(tensor, interpolant.matrix, component, tangents, values, interpolant.sizes, interpolant.errors)


def _project(context: tuple[Projection, dict[str, Interpolant]], job: _Job) -> np.ndarray:
    projection, interpolants = context
    return tensor_of(projection, job.name, interpolants[job.name].vectors(job.start, job.stop))


def tensor_of(projection: Projection, name: str, vectors: np.ndarray) -> np.ndarray:
    """The form for each of `vectors` as its coefficient: (M, test, trial) or (M, test)."""
    rule, modes = projection.coefficients.quadrature(name), projection.modes[SPACES[name]]
    if name in ("c6", "c7"):
        return vectors @ _load_integrands(name, rule, modes).reshape(vectors.shape[1], modes.shape[2])

    nodes, components, size = modes.shape
    by_node, by_entry = modes.reshape(nodes, components * size), modes.reshape(nodes * components, size)
    matrix, assembly = _assembly(name, rule)
    tensor = np.empty((len(vectors), size, size))
    for reduced, vector in zip(tensor, vectors):
        matrix.data = assembly @ vector
        reduced[:] = by_entry.T @ (matrix @ by_node).reshape(by_entry.shape)
    if name in ("c4", "c5"):
        tensor[:, 0] = 0  # the constant's gradient, without round-off
    return tensor


def _load_integrands(name: str, rule: Quadrature, modes: np.ndarray) -> np.ndarray:
    """What multiplies each entry of the coefficient. Axes: j direction, p point, s site, c component, k mode."""
    if name == "c6":
        return np.einsum("s,jsck->jcsk", rule.weights.sum(axis=1), rule.gradient(modes))
    return np.einsum("sp,psck->cpsk", rule.weights, rule.evaluate(modes))


def _assembly(name: str, rule: Quadrature) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The form's matrix over the nodes, without values; and the map from a coefficient to those."""
    cells, nodes, sites = rule.mesh.cells.astype(np.int64), len(rule.mesh.points), rule.sites
    values = rule.values.data.reshape(sites, rule.points_per_site, -1)
    slopes = rule.derivatives.data.reshape(sites, rule.rank, -1)
    # Axes: s site, p point, i direction, and a and b for the cell's nodes. The coefficient's come first.
    if name in ("c1", "c3"):
        local = np.einsum("sp,spa,spb->sab", rule.weights, values, values)
    elif name == "c4":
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
