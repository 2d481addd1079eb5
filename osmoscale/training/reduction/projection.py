"""Reduced forms, assembled straight from the interpolation bases at the quadrature points."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from osmoscale.engine import Interpolant
from osmoscale.model.coefficients import ON_BOUNDARY, SYMMETRIC
from osmoscale.online.operators import SPACES, Form
from osmoscale.training.reduction.sampled_coefficients import SampledCoefficients


@dataclass(frozen=True)
class Projection:
    """`modes` are (nodes, components, K). A task works in blocks of `block_bytes`."""

    coefficients: SampledCoefficients
    modes: dict[str, np.ndarray]
    interpolants: dict[str, Interpolant]
    block_bytes: int

    @property
    def extended_modes(self) -> np.ndarray:
        """The identity, then the displacement modes: (nodes, d, 1 + K_Ψ)."""
        points = self.coefficients.problem.mesh.points
        return np.concatenate([points[:, :, None], self.modes["displacement"]], axis=2)


def project_form(projection: Projection, name: str) -> Form:
    interpolant, coefficients = projection.interpolants[name], projection.coefficients
    rule, shape = coefficients.quadrature(name), coefficients.shape(name)
    component, point, site = np.unravel_index(interpolant.points, shape)
    nodes = coefficients.problem.mesh.boundary_nodes if name in ON_BOUNDARY else slice(None)
    tangents = rule.gradient(projection.extended_modes[nodes], site).swapaxes(1, 2)
    values = np.empty((0, len(site), 0))
    if name in ("c4", "c7"):
        modes = projection.modes["displacement" if name == "c4" else "concentration"][nodes]
        values = rule.evaluate(modes, site)[point, np.arange(len(site))].swapaxes(0, 1)
    tensor = _tensor(projection, name)
    if name in ("c4", "c5"):
        tensor[:, 0] = 0  # the constant's gradient, without round-off
    return Form(tensor, interpolant.matrix, component, tangents, values, interpolant.sizes, interpolant.errors)


def _tensor(projection: Projection, name: str) -> np.ndarray:
    """The form for each vector of the interpolation basis: (M, test, trial) or (M, test)."""
    interpolant, modes = projection.interpolants[name], projection.modes[SPACES[name]]
    rule, shape = projection.coefficients.quadrature(name), projection.coefficients.shape(name)
    count, size = len(interpolant.points), modes.shape[2]
    tensor = np.zeros((count, size) if name in ("c6", "c7") else (count, size, size))
    if not tensor.size:
        return tensor
    width = max(1, projection.block_bytes // (8 * shape[0] * (tensor[0].size + count * (size + shape[1]))))
    for sites, basis in _basis_by_sites(interpolant, shape, width, projection.block_bytes):
        weights, values, slopes = rule.weights[sites].T, rule.evaluate(modes, sites), rule.gradient(modes, sites)
        if name == "c4":  # summing over the points of a site first saves most of the work
            trial = np.ascontiguousarray(basis.transpose(1, 3, 0, 2) * weights.T[:, None]) @ values[:, :, 0].swapaxes(
                0, 1
            )
            tensor += np.tensordot(slopes[:, :, 0], trial, axes=([0, 1], [0, 1])).swapaxes(0, 1)
        else:
            local = _integrands(name, weights, values, slopes).reshape(basis[0].size, -1)
            tensor += (basis.reshape(count, -1) @ local).reshape(tensor.shape)
    return tensor


def _basis_by_sites(
    interpolant: Interpolant, shape: tuple[int, int, int], width: int, block_bytes: int
) -> Iterator[tuple[slice, np.ndarray]]:
    """The basis at `width` sites at a time, as (M, *shape). It is read in longer stretches, for fewer requests."""
    count, (components, points, sites) = len(interpolant.points), shape
    stretch = width * max(1, 2 * block_bytes // (8 * count * components * points * width))
    for first in range(0, sites, stretch):
        last = min(first + stretch, sites)
        basis = np.empty((count, components * points, last - first))
        for run in range(components * points):
            basis[:, run] = interpolant.columns(run * sites + first, run * sites + last)
        for start in range(first, last, width):
            part = basis[:, :, start - first : start - first + width]
            yield slice(start, start + width), part.reshape(count, components, points, -1)


def _integrands(name: str, weights: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """What multiplies each entry of the coefficient, in the coefficient's order.

    Axes: p point of a site, s site, j direction, c component, k test function, l trial function.
    """
    weighted, weighted_slopes = weights[..., None, None] * values, weights.sum(axis=0)[:, None, None] * slopes
    match name:
        case "c1" | "c3":
            return np.einsum("psck,pscl->skl", weighted, values, optimize=True)
        case "c2" | "c5":
            pairs = [([i], [j]) if i == j else ([i, j], [j, i]) for i, j in SYMMETRIC[len(slopes)]]
            return np.array(
                [np.einsum("jsck,jscl->skl", weighted_slopes[i], slopes[j], optimize=True) for i, j in pairs]
            )
        case "c6":
            return np.einsum("jsck->jcsk", weighted_slopes)
        case _:
            return np.einsum("psck->cpsk", weighted)
