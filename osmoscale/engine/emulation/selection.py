"""Choosing a regression by its leave-one-out errors.

Polynomials and kernels are both Gaussian processes. So one inverse of the samples' covariance C gives all predictions
that leave out one sample: that of y_i misses it by (C⁻¹ y)_i / (C⁻¹)_ii (Rippa, 1999). But a prior that was learned
from a sample flatters its prediction. So the samples are dealt into folds, and each is predicted with a prior from the
other folds.

On a grid, leaving out one sample says nothing of the error between the lines. There, all samples that share a *level*,
which is one value of one parameter, are left out together too.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from osmoscale.engine.execution.session import Session
from osmoscale.surrogates.box import Box
from osmoscale.surrogates.features import Features
from osmoscale.surrogates.kriging import KernelPrior
from osmoscale.surrogates.polynomial_chaos import PolynomialPrior

FOLDS = 5

# The most that a prior is learned from.
MAX_POLYNOMIAL_SAMPLES = 1024
MAX_KERNEL_SAMPLES = 512
MAX_PATTERNS = 64

NOISE = 0.02  # times the POD's tolerance: the least relative error that polynomials take a sample to have
SAME_LEVEL = 1e-4  # of a parameter's range: values that lie closer are one level
MAX_LEVELS = 32  # of a parameter, up to which the samples count as a grid in it


class Samples(NamedTuple):
    """The trajectories to fit, in random order and with distinct parameters. The arrays are rows of a `Compressed`."""

    table: np.ndarray  # (n, parameters)
    values: np.ndarray  # (n, Q), with a mean of zero
    residuals: np.ndarray  # (n,)
    norms: np.ndarray  # (n,)
    tolerance: float  # of the POD

    def errors(self, misses: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the relative errors of the whole fields of those `rows`, from the `misses` (rows, Q) in the values."""
        return np.hypot(np.linalg.norm(misses, axis=1), self.residuals[rows]) / self.norms[rows]


class Candidate(NamedTuple):
    """A regression to try: by polynomials or by a kernel, on the scales of a `box`."""

    is_polynomial: bool
    box: Box

    @property
    def name(self) -> str:
        """What a surrogate's `info` calls it."""
        kind = "polynomial" if self.is_polynomial else "kernel"
        return f"{kind} in logarithms" if self.box.is_log.any() else kind

    def prior(self, samples: Samples, rows: np.ndarray) -> PolynomialPrior | KernelPrior:
        """Learn its prior from those `rows` of the samples, or from the first of them if they are many."""
        max_samples = MAX_POLYNOMIAL_SAMPLES if self.is_polynomial else MAX_KERNEL_SAMPLES
        rows = rows[:max_samples]
        points = self.box.to_unit(samples.table[rows])

        typical_norm = np.sqrt(np.mean(samples.norms**2))
        values = samples.values[rows, :MAX_PATTERNS] / typical_norm
        if not values.any():  # the field does not depend on the parameters
            values = np.ones((len(rows), 1))

        if self.is_polynomial:
            return PolynomialPrior.learned(points, values, NOISE * samples.tolerance)
        return KernelPrior.learned(points, values)


class LevelError(NamedTuple):
    """How well a grid resolves one parameter."""

    levels: int  # the number of its values
    error: float  # the mean relative error at a level that is left out


class Regression(NamedTuple):
    """A candidate that is fitted to all samples, with its errors."""

    name: str
    box: Box
    features: Features
    weights: np.ndarray  # (functions, Q)
    misses: np.ndarray  # (n, Q): each sample's values less their prediction from the others
    level_errors: dict[str, LevelError]  # for each parameter in which the samples form a grid

    def __call__(self, table: np.ndarray) -> np.ndarray:
        """Predict the values (n, Q) for a table (n, parameters)."""
        return self.features(self.box.to_unit(table)) @ self.weights


class Choice(NamedTuple):
    """The outcome of comparing the candidates."""

    best: Regression
    rival: Regression  # the best of the other kind
    mean_errors: dict[str, float]  # the mean leave-one-out error of each candidate, by its name


class _Comparison(NamedTuple):
    """The context of the tasks that try the candidates."""

    samples: Samples
    candidates: list[Candidate]


class _Fit(NamedTuple):
    """The members of a `Regression` that come from the prior of all folds."""

    features: Features
    weights: np.ndarray
    level_errors: dict[str, LevelError]


def choose_regression(session: Session, box: Box, samples: Samples) -> Choice:
    """Fit polynomials and a kernel, on linear scales and also on logarithmic ones if any can be, and take the best."""
    boxes = [box]
    if box.in_logarithms().is_log.any():
        boxes.append(box.in_logarithms())
    candidates = [Candidate(is_polynomial, scaled) for is_polynomial in (True, False) for scaled in boxes]
    regressions = _regressions(session, _Comparison(samples, candidates))

    best, *others = sorted(regressions, key=lambda regression: _score(regression, samples))
    rival = next(other for other in others if type(other.features) is not type(best.features))
    mean_errors = {regression.name: float(samples.errors(regression.misses).mean()) for regression in regressions}
    return Choice(best, rival, mean_errors)


def _regressions(session: Session, comparison: _Comparison) -> list[Regression]:
    """Cross-validate and then fit each candidate, on the workers."""
    samples, candidates = comparison
    indices = range(len(candidates))

    jobs = [(index, fold) for index in indices for fold in range(FOLDS)]
    results = session.map(_misses, comparison, jobs, "comparing regressors", costly=True)
    misses = np.empty((len(candidates), *samples.values.shape))
    for (index, fold), fold_misses in zip(jobs, results, strict=True):
        misses[index, fold::FOLDS] = fold_misses

    fits = session.map(_fit, comparison, indices, costly=True)
    return [
        Regression(candidate.name, candidate.box, fit.features, fit.weights, its_misses, fit.level_errors)
        for candidate, its_misses, fit in zip(candidates, misses, fits, strict=True)
    ]


def _score(regression: Regression, samples: Samples) -> float:
    """Return the error that ranks a regression: the mean one without a sample, or without a level if that is worse."""
    # An error counts as at most 1, so that a trajectory that is nearly zero does not decide alone.
    without_a_sample = np.minimum(samples.errors(regression.misses), 1).mean()
    without_a_level = [level.error for level in regression.level_errors.values()]
    return max([without_a_sample, *without_a_level])


def _misses(comparison: _Comparison, job: tuple[int, int]) -> np.ndarray:
    """Return the values (samples, Q) of one fold less their leave-one-out predictions by one candidate."""
    index, fold = job
    candidate = comparison.candidates[index]
    samples = comparison.samples
    count = len(samples.table)

    is_in_fold = np.arange(count) % FOLDS == fold
    prior = candidate.prior(samples, np.flatnonzero(~is_in_fold))
    inverse_rows = _inverse(prior.factor(candidate.box.to_unit(samples.table)))[is_in_fold]

    # The mean must leave the sample out too. That of the others is -y_i / (n - 1), and is taken off all values.
    recentring = inverse_rows.sum(axis=1)[:, None] * samples.values[is_in_fold] / (count - 1)
    weights = inverse_rows @ samples.values + recentring
    return weights / inverse_rows[:, is_in_fold].diagonal()[:, None]


def _fit(comparison: _Comparison, index: int) -> _Fit:
    """Fit one candidate to all samples, and measure it between the lines of their grid, if they form one."""
    candidate = comparison.candidates[index]
    samples = comparison.samples
    box = candidate.box
    points = box.to_unit(samples.table)
    prior = candidate.prior(samples, np.arange(len(points)))

    inverse = _inverse(prior.factor(points))
    labels = [label for label, varies in zip(box.labels, box.varies) if varies]
    level_errors = {}
    for label, column in zip(labels, points.T):
        level_error = _level_error(samples, inverse, column)
        if level_error is not None:
            level_errors[label] = level_error
    return _Fit(prior.features(points), prior.weights(points, samples.values), level_errors)


def _level_error(samples: Samples, inverse: np.ndarray, column: np.ndarray) -> LevelError | None:
    """Leave out each inner level of a parameter's `column` (n,) in turn, or both if it has two.

    Return None if the samples are no grid in it.
    """
    ascending = np.sort(column)
    level_starts = ascending[1:][np.diff(ascending) > SAME_LEVEL]
    level_of_sample = np.searchsorted(level_starts, column, side="right")
    count = int(level_of_sample.max()) + 1
    if not 1 < count <= min(MAX_LEVELS, len(column) // 2):
        return None

    # The two ends would be extrapolated, so they are left out only if there are no others.
    left_out = range(1, count - 1) if count > 2 else range(count)
    errors = [_errors_without(samples, inverse, np.flatnonzero(level_of_sample == level)) for level in left_out]
    return LevelError(count, float(np.concatenate(errors).mean()))


def _errors_without(samples: Samples, inverse: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the relative errors at some `rows` that are left out together: Rippa's rule with a block of C⁻¹."""
    misses = np.linalg.solve(inverse[np.ix_(rows, rows)], inverse[rows] @ samples.values)
    return samples.errors(misses, rows)


def _inverse(factor: np.ndarray) -> np.ndarray:
    """Return the inverse of the matrix that has this lower Cholesky `factor`."""
    return linalg.cho_solve((factor, True), np.eye(len(factor)))
