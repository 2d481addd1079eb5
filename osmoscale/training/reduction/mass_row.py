"""The exact first row of the reduced mass matrix: ∫ J φ_j as a polynomial of degree d in (1, a).

J is multilinear in the columns of F, so each choice of one extended mode per column gives a term.
Terms that differ only in order belong to one monomial, and are added up.
"""

from itertools import combinations_with_replacement

import numpy as np

from osmoscale.engine import Session
from osmoscale.model.coefficients import cross
from osmoscale.model.forms import Form
from osmoscale.training.reduction.projection import Projection

MAX_MODES = 24  # of a task


def exact_mass_row(session: Session, projection: Projection) -> tuple[np.ndarray, np.ndarray]:
    """The monomials (terms, d) and their coefficients (terms, K_u)."""
    _, d, count = projection.extended_modes.shape
    size = projection.modes["concentration"].shape[2]
    monomials = np.array(list(combinations_with_replacement(range(count), d)))
    number = np.zeros((count,) * d, dtype=np.intp)
    number[*monomials.T] = np.arange(len(monomials))
    monomial_of = number[*np.sort(np.indices(number.shape), axis=0)]
    each = max(1, min(MAX_MODES, projection.block_bytes // (8 * count ** (d - 1) * size)))
    parts = [slice(start, start + each) for start in range(0, count, each)]
    row = np.zeros((len(monomials), size))
    for terms, part in zip(session.map(_terms, projection, parts, "exact mass row"), parts, strict=True):
        np.add.at(row, monomial_of[part].ravel(), terms)
    return monomials, row


def _terms(projection: Projection, first: slice) -> np.ndarray:
    """The terms whose first column comes from the modes `first`: (those times the other choices, K_u)."""
    rule, modes = projection.coefficients.quadrature(Form.MASS), projection.extended_modes
    concentration = np.ascontiguousarray(projection.modes["concentration"][:, 0])
    _, d, count = modes.shape
    terms = np.zeros((len(range(count)[first]) * count ** (d - 1), concentration.shape[1]))
    width = max(1, projection.block_bytes // (8 * (len(terms) + 3 * count ** (d - 1))))
    for start in range(0, rule.sites, width):
        sites = slice(start, start + width)
        column, *others = rule.gradient(modes, sites).swapaxes(1, 2)  # each (d, sites, modes)
        if d == 3:
            others = [others[0][..., None], others[1][..., None, :]]
        cofactors = np.stack(cross(*others), axis=1).reshape(column.shape[1], d, -1)
        jacobians = column[..., first].transpose(1, 2, 0) @ cofactors
        integrals = np.einsum("sp,psk->sk", rule.weights[sites], rule.evaluate(concentration, sites))
        terms += jacobians.reshape(len(integrals), -1).T @ integrals
    return terms
