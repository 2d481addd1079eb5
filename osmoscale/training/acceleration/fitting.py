"""Least-squares fits of trajectories by polynomials, whose terms are picked greedily."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import linalg

from osmoscale.online.polynomials import STRAIGHT, Polynomial, chebyshev_terms

WARPS = (STRAIGHT, 1.0, 3.0, 10.0, 30.0)
WARP_SAMPLES = 256
MOST_TERMS = 2 / 3  # of the samples
GROWTH = 1 / 12  # of the terms, in one step
PATIENCE = 8  # steps without a gain
SKETCH, TIME_SKETCH = 64, 160  # random combinations that stand in for all quantities
LOSS = 0.02  # of the tolerance: the root mean square that each compression may cost


def fit(points: np.ndarray, batches: Callable[[], Iterable[np.ndarray]], tolerance: float) -> Polynomial:
    """`batches()` yields the values (some, K, steps + 1) at `points` (n, parameters) of the unit cube.

    They are read twice and never held whole. `tolerance` bounds only what is worth keeping of them.
    """
    rng = np.random.default_rng(0)
    histories = _histories(batches(), LOSS * tolerance, rng)
    values = np.concatenate([batch @ histories.T for batch in batches()])
    shape, values = values.shape[1:], values.reshape(len(points), -1)

    sketch = values @ rng.standard_normal((values.shape[1], SKETCH)) / np.sqrt(SKETCH)
    warps = _warps(points[:WARP_SAMPLES], sketch[:WARP_SAMPLES], LOSS * tolerance)
    degrees, _ = _terms(points, warps, sketch, LOSS * tolerance)

    orthonormal, triangle = linalg.qr(chebyshev_terms(points, warps, degrees).T, mode="economic")
    left, sizes, patterns = linalg.svd(orthonormal.T @ values, full_matrices=False)
    rank = np.count_nonzero(_tails(sizes**2) > LOSS * tolerance * np.sqrt(len(points)))
    weights = linalg.solve_triangular(triangle, left[:, :rank] * sizes[:rank])
    return Polynomial(warps, degrees, weights, patterns[:rank].reshape(rank, *shape).astype(np.float32), histories)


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


def _warps(points: np.ndarray, values: np.ndarray, enough: float) -> np.ndarray:
    """For one parameter after the other, the warp with the least error."""
    warps = np.full(points.shape[1], STRAIGHT)
    _, least = _terms(points, warps, values, enough)
    for axis in range(len(warps)):
        for warp in WARPS[1:]:
            trial = np.where(np.arange(len(warps)) == axis, warp, warps)
            _, error = _terms(points, trial, values, enough)
            if error < least:
                warps, least = trial, error
    return warps


def _terms(points: np.ndarray, warps: np.ndarray, values: np.ndarray, enough: float) -> tuple[np.ndarray, float]:
    """The degrees (terms, parameters) with the least leave-one-out error, and that error."""
    count, dimension = points.shape
    most = int(MOST_TERMS * count)
    basis, leverage, residual = np.empty((most, count)), np.zeros(count), values.copy()
    chosen: list[tuple[int, ...]] = []
    offered = {(0,) * dimension}
    candidates = dict.fromkeys(offered, np.ones(count))
    errors: dict[int, float] = {}
    while len(chosen) < most:
        names, terms = list(candidates), np.array(list(candidates.values()))
        scores = np.linalg.norm(terms @ residual, axis=1) / np.linalg.norm(terms, axis=1)
        best = np.argsort(-scores, kind="stable")[: min(1 + int(GROWTH * len(chosen)), most - len(chosen))]

        new, earlier = terms[best], basis[: len(chosen)]
        for _ in range(2):
            new = linalg.qr((new - new @ earlier.T @ earlier).T, mode="economic")[0].T
        basis[len(chosen) :][: len(new)] = new
        chosen += [names[place] for place in best]
        residual -= new.T @ (new @ residual)
        leverage += (new**2).sum(axis=0)
        left_out = np.linalg.norm(residual, axis=1) / np.maximum(1 - leverage, 1e-12)
        errors[len(chosen)] = float(np.sqrt(np.mean(left_out**2)))
        if errors[len(chosen)] <= enough or np.argmin(list(errors.values())) < len(errors) - PATIENCE:
            break

        # A step of two passes over a degree that symmetry leaves out.
        steps = np.vstack([np.eye(dimension, dtype=int), 2 * np.eye(dimension, dtype=int)])
        following = {tuple((step + names[place]).tolist()) for place in best for step in steps}
        fresh = sorted(following - offered)
        offered.update(fresh)
        candidates = {name: term for name, term in candidates.items() if name not in set(chosen[-len(best) :])}
        if fresh:
            candidates |= zip(fresh, chebyshev_terms(points, warps, np.array(fresh)))
    size = min(errors, key=errors.__getitem__)
    return np.array(chosen[:size]), errors[size]
