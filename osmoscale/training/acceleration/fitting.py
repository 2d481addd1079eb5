"""Fitting a polynomial chaos expansion to whole trajectories.

K quantities at every time step are too many to give each a polynomial of its own, so they are compressed twice. An SVD
over time finds R *histories*, whose combinations come close to every quantity's course. An SVD over the samples then
finds Q *patterns* in the K × R amounts of those. Only the amounts of the patterns are fitted as polynomials of the
parameters, all with the same terms.
"""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import linalg

from osmoscale.online.polynomials import Polynomial
from osmoscale.surrogates.polynomial_chaos import PolynomialPrior

# Random combinations stand in for all of the data, where that has many rows or columns.
TERMS_SKETCH = 64  # combinations of the quantities, on which the polynomials' terms are chosen
TIME_SKETCH = 160  # combinations of their courses over time, in which the histories are found
LOSS = 0.02  # of the tolerance: the root mean square that each compression may cost


def fit(points: np.ndarray, batches: Callable[[], Iterable[np.ndarray]], tolerance: float) -> Polynomial:
    """Return a polynomial that approximates K quantities over time, all of which start at zero.

    Args:
        points: The samples' parameters in the unit cube, (n, parameters).
        batches: Yields the values at the `points`, as arrays (some of the n, K, steps + 1). It is called twice, so
            that the values are never held whole.
        tolerance: An absolute error. It sets how much of the values is worth keeping, and is no bound on the fit.
    """
    rng = np.random.default_rng(0)
    loss = LOSS * tolerance

    # Compress over time.
    histories = _histories(batches(), loss, rng)
    amounts = np.concatenate([batch @ histories.T for batch in batches()])
    pattern_shape = amounts.shape[1:]
    amounts = amounts.reshape(len(points), -1)

    # Choose the terms.
    sketch = amounts @ rng.standard_normal((amounts.shape[1], TERMS_SKETCH)) / np.sqrt(TERMS_SKETCH)
    prior = PolynomialPrior.learned(points, sketch, loss)

    # Compress over the samples, and fit what is left.
    left_vectors, singular_values, patterns = linalg.svd(amounts, full_matrices=False)
    rank = np.count_nonzero(_tail_norms(singular_values**2) > loss * np.sqrt(len(points)))
    weights = prior.weights(points, left_vectors[:, :rank] * singular_values[:rank])
    return Polynomial(prior.warps, prior.degrees, weights, patterns[:rank].reshape(rank, *pattern_shape), histories)


def _histories(batches: Iterable[np.ndarray], loss: float, rng: np.random.Generator) -> np.ndarray:
    """Return an orthonormal basis over time, (R, steps + 1), that loses at most about `loss` at any step."""
    sketch = np.zeros((TIME_SKETCH, 1))
    sample_count = 0
    for batch in batches:
        courses = batch.reshape(-1, batch.shape[2])
        sketch = sketch + rng.standard_normal((TIME_SKETCH, len(courses))) @ courses
        sample_count += len(batch)

    _, singular_values, histories = linalg.svd(sketch / np.sqrt(TIME_SKETCH * sample_count), full_matrices=False)
    histories[:, 0] = 0  # nothing has changed yet at the first step
    loss_by_rank = _tail_norms((singular_values[:, None] * histories) ** 2).max(axis=1)
    return histories[loss_by_rank > loss]


def _tail_norms(squares: np.ndarray) -> np.ndarray:
    """Return for each k the root of the sum of `squares[k:]`: the norm of what the first k terms leave out."""
    return np.sqrt(np.cumsum(squares[::-1], axis=0))[::-1]
