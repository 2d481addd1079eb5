"""The exact first row of the reduced mass matrix, which makes the ROM conserve mass.

That row is tested with the constant, so it holds the integrals ∫ J φ_j of the concentration's modes. It needs no
interpolation: Ψ is linear in its coordinates (1, a), so J = det F is a polynomial of degree d in them.

J is multilinear in the columns of F. So each choice of one *extended mode* (the identity, or a displacement mode) for
each column gives a term. Terms that differ only in order belong to one monomial, and are added up.
"""

from itertools import combinations_with_replacement
from math import ceil
from typing import NamedTuple

import numpy as np

from osmoscale.engine import Session
from osmoscale.engine.internal import Broadcast, blocks_of
from osmoscale.model.coefficients import cross
from osmoscale.training.reduction.projection import Projection

MAX_RESULT_BYTES = 2**24  # of the terms that a task returns
MAX_MODES = 24  # that one task takes for F's first column
CACHED_BYTES = 2**22  # of the terms' Jacobians on the sites of one matrix product, so that they stay in the cache
MIN_SITES = 128  # of such a product


class _Job(NamedTuple):
    """The terms on a block of sites whose first column of F comes from one of these extended modes."""

    sites: range
    first_modes: np.ndarray


def exact_mass_row(session: Session, projection: Projection, broadcast: Broadcast) -> tuple[np.ndarray, np.ndarray]:
    """Return the monomials, as ascending indices into (1, a), (terms, d); and their coefficients, (terms, K_u).

    `broadcast` holds the `projection`.
    """
    d = projection.problem.mesh.dimension
    k_u = projection.size("concentration")
    mode_count = 1 + projection.size("displacement")

    monomials = _choices(mode_count, d)
    monomial_index = np.zeros((mode_count,) * d, dtype=np.intp)
    monomial_index[*monomials.T] = np.arange(len(monomials))
    other_modes = _choices(mode_count, d - 1)

    jobs = _jobs(projection, mode_count, bytes_per_mode=8 * len(other_modes) * k_u)
    row = np.zeros((len(monomials), k_u))
    for job, terms in zip(jobs, session.map(_terms, broadcast, jobs, "exact mass row"), strict=True):
        for first_mode, terms_of_mode in zip(job.first_modes, terms):
            factors = np.sort(np.column_stack([np.full(len(other_modes), first_mode), other_modes]))
            row[monomial_index[*factors.T]] += terms_of_mode
    return monomials, row


def _jobs(projection: Projection, mode_count: int, bytes_per_mode: int) -> list[_Job]:
    """Cut the sites into blocks that fit in memory, and the extended modes into groups whose terms are few enough."""
    modes_per_task = max(1, min(MAX_MODES, MAX_RESULT_BYTES // bytes_per_mode))
    groups = np.array_split(np.arange(mode_count), ceil(mode_count / modes_per_task))

    # A site has the extended modes' gradients, and the concentration's modes at a few points; each about twice.
    d = projection.problem.mesh.dimension
    site_bytes = 16 * (d * d * mode_count + 4 * projection.size("concentration"))
    blocks = blocks_of(projection.in_cell, site_bytes, projection.block_bytes)
    return [_Job(sites, first_modes) for sites in blocks for first_modes in groups]


def _choices(count: int, factors: int) -> np.ndarray:
    """Return all choices of so many `factors` among `count` modes, with repeats: (choices, factors), ascending."""
    return np.array(list(combinations_with_replacement(range(count), factors)))


def _terms(broadcast: Broadcast, job: _Job) -> np.ndarray:
    """Return a job's terms of ∫ J φ_j: (its first modes, the choices for the other columns, K_u)."""
    projection = broadcast.content
    rule = projection.in_cell.quadrature(np.arange(job.sites.start, job.sites.stop))
    gradients = rule.gradient(projection.extended_modes(rule.nodes))  # (column of F, sites, d, modes)
    # J is constant on a site, so the concentration's modes count only by their integrals over it.
    integrals = np.einsum("sp,psk->sk", rule.weights, rule.evaluate(projection.modes["concentration"][rule.nodes, 0]))

    other_modes = _choices(gradients.shape[3], rule.rank - 1)
    terms = np.zeros((len(job.first_modes) * len(other_modes), integrals.shape[1]))
    sites_at_once = max(MIN_SITES, CACHED_BYTES // (8 * len(terms)))
    for start in range(0, rule.sites, sites_at_once):
        sites = slice(start, start + sites_at_once)
        first_column, *other_columns = gradients[:, sites]
        jacobians = first_column[..., job.first_modes].swapaxes(1, 2) @ _cofactors(other_columns, other_modes)
        terms += jacobians.reshape(len(first_column), -1).T @ integrals[sites]
    return terms.reshape(len(job.first_modes), len(other_modes), -1)


def _cofactors(other_columns: list[np.ndarray], choices: np.ndarray) -> np.ndarray:
    """Return the cofactors of F's first column, (sites, d, choices), from its other columns, each (sites, d, modes).

    In 3D a choice is a pair of modes, and its cofactor is the sum over both orders in which they fill the two columns.
    """
    if len(other_columns) == 1:
        return np.stack(cross(other_columns[0].swapaxes(0, 1)), axis=1)

    second, third = (np.ascontiguousarray(column.transpose(1, 2, 0)) for column in other_columns)
    low, high = choices.T
    both_orders = np.array(cross(second[:, low], third[:, high])) + cross(second[:, high], third[:, low])
    both_orders[:, low == high] /= 2  # the same mode twice has only one order
    return np.ascontiguousarray(both_orders.transpose(2, 0, 1))
