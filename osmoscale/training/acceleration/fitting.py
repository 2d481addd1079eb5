"""Fits of trajectories by polynomials with more terms than samples.

Each term's coefficient has a prior variance, which is learned from the data (sparse Bayesian learning:
Tipping, 2001). Terms with a large one get neighbours of higher degree, and those with the least are dropped.
"""

from collections.abc import Callable, Iterable
from itertools import product

import numpy as np
from scipy import linalg

from osmoscale.online.polynomials import STRAIGHT, Polynomial, chebyshev_terms

WARPS = (1.0, 3.0, 10.0, 30.0), (-0.5, -0.75, -0.9)  # which stretch the lower end, and the upper
FIRST_SAMPLES = 192  # on which the warps are chosen and the terms begin
TERMS = 1.25  # for each sample
OFFSPRING = 0.1  # of a term's variance, for a new neighbour
PATIENCE = 3  # rounds without a gain, and rounds for each doubling of the samples
SKETCH, TIME_SKETCH = 64, 160  # random combinations that stand in for all quantities
LOSS = 0.02  # of the tolerance: the root mean square that each compression may cost

Terms = dict[tuple[int, ...], float]  # the variance for each tuple of degrees


def fit(points: np.ndarray, batches: Callable[[], Iterable[np.ndarray]], tolerance: float) -> Polynomial:
    """`batches()` yields the values (some, K, steps + 1) at `points` (n, parameters) of the unit cube.

    They are read twice and never held whole. `tolerance` bounds only what is worth keeping of them.
    """
    rng = np.random.default_rng(0)
    histories = _histories(batches(), LOSS * tolerance, rng)
    values = np.concatenate([batch @ histories.T for batch in batches()])
    shape, values = values.shape[1:], values.reshape(len(points), -1)

    sketch = values @ rng.standard_normal((values.shape[1], SKETCH)) / np.sqrt(SKETCH)
    warps, terms = _first_terms(points[:FIRST_SAMPLES], sketch[:FIRST_SAMPLES], LOSS * tolerance)
    count = FIRST_SAMPLES
    while count < len(points):
        count *= 2
        for _ in range(PATIENCE):
            terms, _ = _revised(terms, points[:count], warps, sketch[:count], LOSS * tolerance)

    left, sizes, patterns = linalg.svd(values, full_matrices=False)
    rank = np.count_nonzero(_tails(sizes**2) > LOSS * tolerance * np.sqrt(len(points)))
    design, factor = _factored(terms, points, warps, LOSS * tolerance)
    weights = design @ linalg.cho_solve((factor, True), left[:, :rank] * sizes[:rank])
    weights *= np.sqrt([*terms.values()])[:, None]
    return Polynomial(warps, np.array([*terms]), weights, patterns[:rank].reshape(rank, *shape), histories)


def _tails(squares: np.ndarray) -> np.ndarray:
    return np.sqrt(np.cumsum(squares[::-1], axis=0))[::-1]


def _histories(batches: Iterable[np.ndarray], loss: float, rng: np.random.Generator) -> np.ndarray:
    """An orthonormal basis over time, (R, steps + 1), that loses at most `loss` at any step."""
    sketch, count = np.zeros((TIME_SKETCH, 1)), 0
    for batch in batches:
        rows = batch.reshape(-1, batch.shape[2])
        sketch, count = sketch + rng.standard_normal((TIME_SKETCH, len(rows))) @ rows, count + len(batch)
    _, sizes, histories = linalg.svd(sketch / np.sqrt(TIME_SKETCH * count), full_matrices=False)
    histories[:, 0] = 0  # nothing has changed yet
    return histories[_tails((sizes[:, None] * histories) ** 2).max(axis=1) > loss]


def _first_terms(points: np.ndarray, values: np.ndarray, noise: float) -> tuple[np.ndarray, Terms]:
    """For one parameter after the other, the warp with the least error; and the terms that go with the best."""

    def grown(warps: np.ndarray) -> tuple[float, np.ndarray, Terms]:
        terms, errors = {(0,) * len(warps): float((values**2).sum(axis=1).mean())}, [np.inf] * PATIENCE
        while len(errors) < 4 * PATIENCE or min(errors[-PATIENCE:]) < 0.95 * min(errors[:-PATIENCE]):
            terms, error = _revised(terms, points, warps, values, noise)
            errors.append(error)
        return errors[-1], warps, terms

    best = grown(np.full(points.shape[1], STRAIGHT))
    for axis, warps in product(range(points.shape[1]), WARPS):
        for warp in warps if best[1][axis] == STRAIGHT else ():
            trial = grown(np.where(np.arange(points.shape[1]) == axis, warp, best[1]))
            if trial[0] > best[0]:
                break
            best = trial
    return best[1:]


def _revised(
    terms: Terms, points: np.ndarray, warps: np.ndarray, values: np.ndarray, noise: float
) -> tuple[Terms, float]:
    """One round. Also returns the leave-one-out error before it."""
    most, new = int(TERMS * len(points)), Terms()
    for degrees, variance in terms.items():
        # A step of two passes over a degree that symmetry leaves out.
        for axis, step in product(range(len(degrees)), (1, 2)):
            neighbour = (*degrees[:axis], degrees[axis] + step, *degrees[axis + 1 :])
            if neighbour not in terms:
                new[neighbour] = max(new.get(neighbour, 0), variance * OFFSPRING**step)
    terms = terms | _largest(new, most // 2)

    design, factor = _factored(terms, points, warps, noise)
    inverse = linalg.solve_triangular(factor, np.eye(len(points)), lower=True)
    design, whitened = design @ inverse.T, inverse @ values
    gains = ((design @ whitened) ** 2).sum(axis=1) / np.einsum("tn,tn->t", design, design).clip(1e-300)
    left_out = inverse.T @ whitened / (inverse**2).sum(axis=0)[:, None]
    revised = {degrees: variance * gain for (degrees, variance), gain in zip(terms.items(), gains)}
    return _largest(revised, most), float(np.sqrt((left_out**2).sum(axis=1).mean()))


def _factored(terms: Terms, points: np.ndarray, warps: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """The terms times their deviations (terms, n), and the Cholesky factor of the samples' covariance."""
    variances = np.array([*terms.values()])
    design = chebyshev_terms(points, warps, np.array([*terms]))
    design *= np.sqrt(variances)[:, None]
    missing = OFFSPRING * np.sort(variances)[: len(variances) // 4 + 1].sum()  # a guess at the terms not yet there
    covariance = design.T @ design
    covariance[np.diag_indices(len(points))] += max(missing, noise**2, 1e-12 * variances.sum())
    return design, linalg.cholesky(covariance, lower=True, overwrite_a=True)


def _largest(terms: Terms, count: int) -> Terms:
    return dict(sorted(terms.items(), key=lambda term: -term[1])[:count])
