"""The exact first row of the reduced mass matrix: ∫ J φ_j as a polynomial of degree d in (1, a).

J is multilinear in the columns of F, so each choice of one extended mode per column gives a term.
Terms that differ only in order belong to one monomial, and are added up.
"""

from itertools import combinations_with_replacement
from math import ceil

import numpy as np

from osmoscale.engine import Session
from osmoscale.engine.internal import Broadcast, blocks_of
from osmoscale.model.coefficients import cross
from osmoscale.training.reduction.projection import Projection

TERMS_BYTES = 2**24  # that a task returns
CACHED_BYTES = 2**22  # of the terms' Jacobians, on the sites of one matrix product
MOST_MODES = 24  # of a task


def exact_mass_row(session: Session, projection: Projection, broadcast: Broadcast) -> tuple[np.ndarray, np.ndarray]:
    """The monomials (terms, d) and their coefficients (terms, K_u). `broadcast` holds the `projection`."""
    in_cell, size = projection.families[0], projection.modes["concentration"].shape[2]
    d, count = in_cell.problem.mesh.dimension, 1 + projection.modes["displacement"].shape[2]
    monomials, cofactors = _choices(count, d), _choices(count, d - 1)
    number = np.zeros((count,) * d, dtype=np.intp)
    number[*monomials.T] = np.arange(len(monomials))

    most = max(1, min(MOST_MODES, TERMS_BYTES // (8 * len(cofactors) * size)))
    parts = np.array_split(np.arange(count), ceil(count / most))
    blocks = blocks_of(in_cell, 16 * (d * d * count + 4 * size), projection.block_bytes)
    jobs = [(sites, firsts) for sites in blocks for firsts in parts]
    row = np.zeros((len(monomials), size))
    for (_, firsts), terms in zip(jobs, session.map(_terms, broadcast, jobs, "exact mass row"), strict=True):
        for first, own in zip(firsts, terms):
            factors = np.sort(np.column_stack([np.full(len(cofactors), first), cofactors]))
            row[number[*factors.T]] += own
    return monomials, row


def _choices(count: int, factors: int) -> np.ndarray:
    """(choices, factors), each ascending."""
    return np.array(list(combinations_with_replacement(range(count), factors)))


def _terms(broadcast: Broadcast, job: tuple[range, np.ndarray]) -> np.ndarray:
    """On some sites, the terms whose first column comes from the modes `firsts`: (those, the other choices, K_u)."""
    projection, (sites, firsts) = broadcast.content, job
    rule = projection.families[0].quadrature(np.arange(sites.start, sites.stop))
    gradients = rule.gradient(projection.extended_modes(rule.nodes))  # (d, sites, d, modes)
    integrals = np.einsum("sp,psk->sk", rule.weights, rule.evaluate(projection.modes["concentration"][rule.nodes, 0]))

    choices = _choices(gradients.shape[3], rule.rank - 1)
    terms = np.zeros((len(firsts) * len(choices), integrals.shape[1]))
    width = max(128, CACHED_BYTES // (8 * len(terms)))
    for start in range(0, rule.sites, width):
        column, *others = gradients[:, start : start + width]
        jacobians = column[..., firsts].swapaxes(1, 2) @ _cofactors(others, choices)
        terms += jacobians.reshape(len(column), -1).T @ integrals[start : start + width]
    return terms.reshape(len(firsts), len(choices), -1)


def _cofactors(columns: list[np.ndarray], choices: np.ndarray) -> np.ndarray:
    """(sites, d, choices) of F's first column, from the others (sites, d, modes). Both orders of a choice count."""
    if len(columns) == 1:
        return np.stack(cross(columns[0].swapaxes(0, 1)), axis=1)
    second, third = (np.ascontiguousarray(column.transpose(1, 2, 0)) for column in columns)
    low, high = choices.T
    both = np.array(cross(second[:, low], third[:, high])) + cross(second[:, high], third[:, low])
    both[:, low == high] /= 2
    return np.ascontiguousarray(both.transpose(2, 0, 1))
