"""Sparse polynomial chaos: regression by polynomials with more terms than samples.

The samples are y = Σ_t c_t φ_t + noise, where φ_t holds the values of term t at their points. Each coefficient c_t has
a prior variance v_t. So the samples' covariance, and the expected coefficients, are

    C = Σ_t v_t φ_t φ_tᵀ + nugget I   and   c_t = v_t φ_tᵀ C⁻¹ y.

The variances are learned from the data in rounds (sparse Bayesian learning: Tipping, 2001), each of which sets

    v_t ← v_t ‖φ_tᵀ C⁻¹ y‖² / (φ_tᵀ C⁻¹ φ_t).

Terms with a large variance get neighbours of higher degree, and those with the least are dropped.
"""

from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from osmoscale.surrogates.chebyshev import STRAIGHT, chebyshev_terms
from osmoscale.surrogates.features import POLYNOMIAL, Polynomials

# The warps to try on a parameter, from weak to strong: those that stretch its lower end, and those for its upper end.
LOWER_WARPS = 1.0, 3.0, 10.0, 30.0
UPPER_WARPS = -0.5, -0.75, -0.9

FIRST_SAMPLES = 192  # on which the warps are chosen and the terms begin
ROUNDS_PER_DOUBLING = 3  # of the samples, from those to all
TERMS_PER_SAMPLE = 1.25
DECAY = 0.1  # the guess at a new term's variance, over that of the term one degree lower
LEAST_NUGGET = 1e-12  # of the sum of the variances, so that the covariance has a Cholesky factor

# On the first samples, learning goes on while the last few rounds bring the error below this share of the best before.
LEAST_ROUNDS = 9
RECENT_ROUNDS = 3
PROGRESS = 0.95

Terms = dict[tuple[int, ...], float]  # the prior variance of each term, by its degrees in the parameters


class PolynomialPrior(NamedTuple):
    """A Gaussian process on the unit cube, given by the terms of a polynomial and their coefficients' variances."""

    warps: np.ndarray  # (parameters,), as in `chebyshev_terms`
    terms: Terms
    noise: float  # the least error that a sample is taken to have

    @classmethod
    def learned(cls, points: np.ndarray, values: np.ndarray, noise: float) -> Self:
        """Learn the warps and terms from `values` (n, any) at `points` (n, parameters) of the unit cube.

        Most rounds see only the first samples, so these must be spread well.
        """
        first = _with_best_warps(points[:FIRST_SAMPLES], values[:FIRST_SAMPLES], noise)

        terms = first.terms
        count = FIRST_SAMPLES
        while count < len(points):
            count *= 2
            for _ in range(ROUNDS_PER_DOUBLING):
                terms, _ = _revised(terms, points[:count], first.warps, values[:count], noise)
        return cls(first.warps, terms, noise)

    @property
    def degrees(self) -> np.ndarray:
        """Each term's degree in each parameter, (terms, parameters)."""
        return np.array(list(self.terms))

    def features(self, points: np.ndarray) -> Polynomials:
        """Return the terms, which a prediction combines. Unlike kernels, they do not depend on the `points`."""
        return Polynomials(POLYNOMIAL, self.warps, self.degrees)

    def factor(self, points: np.ndarray) -> np.ndarray:
        """Return the lower Cholesky factor of the samples' covariance C, (n, n)."""
        _, factor = _design_and_factor(self.terms, points, self.warps, self.noise)
        return factor

    def weights(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the terms' coefficients (terms, Q) that fit `values` (n, Q) at the `points`."""
        design, factor = _design_and_factor(self.terms, points, self.warps, self.noise)
        in_deviations = design @ linalg.cho_solve((factor, True), values)
        deviations = np.sqrt(list(self.terms.values()))
        return in_deviations * deviations[:, None]


class _Trial(NamedTuple):
    """The terms that were learned for some warps, and the leave-one-out error of their last round."""

    warps: np.ndarray
    terms: Terms
    error: float


def _with_best_warps(points: np.ndarray, values: np.ndarray, noise: float) -> _Trial:
    """Warp one parameter after the other, ever more strongly until the error rises, and return the best trial."""
    dimension = points.shape[1]
    best = _learn_terms(np.full(dimension, STRAIGHT), points, values, noise)
    for axis in range(dimension):
        for warps in (LOWER_WARPS, UPPER_WARPS):
            for warp in warps:
                trial_warps = best.warps.copy()
                trial_warps[axis] = warp
                trial = _learn_terms(trial_warps, points, values, noise)
                if trial.error > best.error:
                    break
                best = trial
            if best.warps[axis] != STRAIGHT:  # only one end can be stretched
                break
    return best


def _learn_terms(warps: np.ndarray, points: np.ndarray, values: np.ndarray, noise: float) -> _Trial:
    """Start from the constant term alone, and revise the terms until the error stalls."""
    constant = (0,) * len(warps)
    terms = {constant: float((values**2).sum(axis=1).mean())}
    errors: list[float] = []
    while len(errors) < LEAST_ROUNDS or min(errors[-RECENT_ROUNDS:]) < PROGRESS * min(errors[:-RECENT_ROUNDS]):
        terms, error = _revised(terms, points, warps, values, noise)
        errors.append(error)
    return _Trial(warps, terms, errors[-1])


def _revised(
    terms: Terms, points: np.ndarray, warps: np.ndarray, values: np.ndarray, noise: float
) -> tuple[Terms, float]:
    """Do one round: add neighbours to the terms, update all variances, and drop the terms with the least.

    Returns the new terms, and the root mean square of the leave-one-out errors before the update.
    """
    max_terms = int(TERMS_PER_SAMPLE * len(points))
    terms = terms | _largest(_neighbours(terms, points), max_terms // 2)

    # With C = L Lᵀ, products with C⁻¹ are plain ones between vectors that L⁻¹ has whitened.
    design, factor = _design_and_factor(terms, points, warps, noise)
    whitening = linalg.solve_triangular(factor, np.eye(len(points)), lower=True)
    design = design @ whitening.T
    whitened_values = whitening @ values

    explained = ((design @ whitened_values) ** 2).sum(axis=1)  # v_t ‖φ_tᵀ C⁻¹ y‖²
    expected = np.einsum("tn,tn->t", design, design).clip(1e-300)  # v_t φ_tᵀ C⁻¹ φ_t
    gains = explained / expected
    updated = {degrees: variance * gain for (degrees, variance), gain in zip(terms.items(), gains)}

    misses = whitening.T @ whitened_values / (whitening**2).sum(axis=0)[:, None]  # (C⁻¹ y)_i / (C⁻¹)_ii
    error = float(np.sqrt((misses**2).sum(axis=1).mean()))
    return _largest(updated, max_terms), error


def _neighbours(terms: Terms, points: np.ndarray) -> Terms:
    """Return the new terms that are one or two degrees above one of the `terms`, with a guess at their variances."""
    # On a grid, a degree as high as the number of lines would look like a lower one at the samples.
    grid_lines = [len(np.unique(column.round(4))) for column in points.T]
    neighbours: Terms = {}
    for degrees, variance in terms.items():
        # A step of two passes over a degree that symmetry leaves out.
        for axis, step in product(range(len(degrees)), (1, 2)):
            neighbour = (*degrees[:axis], degrees[axis] + step, *degrees[axis + 1 :])
            if neighbour not in terms and neighbour[axis] < grid_lines[axis]:
                neighbours[neighbour] = max(neighbours.get(neighbour, 0), variance * DECAY**step)
    return neighbours


def _design_and_factor(
    terms: Terms, points: np.ndarray, warps: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the design matrix (terms, n), whose rows are √v_t φ_t, and the lower Cholesky factor of C, (n, n)."""
    variances = np.array(list(terms.values()))
    design = chebyshev_terms(points, warps, np.array(list(terms)))
    design *= np.sqrt(variances)[:, None]

    # The terms that are not there yet count as noise. Their variance is guessed from the weakest quarter of the others.
    missing_variance = DECAY * np.sort(variances)[: len(variances) // 4 + 1].sum()
    nugget = max(missing_variance, noise**2, LEAST_NUGGET * variances.sum())

    covariance = design.T @ design
    covariance[np.diag_indices(len(points))] += nugget
    return design, linalg.cholesky(covariance, lower=True, overwrite_a=True)


def _largest(terms: Terms, count: int) -> Terms:
    """Return the `count` terms with the largest variances, in falling order."""
    return dict(sorted(terms.items(), key=lambda term: -term[1])[:count])
