"""Reasons to doubt a fit, from its residuals and its size. Each is a few sentences with a remedy."""

import numpy as np
from scipy import special

from osmoscale.errors import InputError
from osmoscale.fitting.likelihood import MESH_SIZE_COORDINATE, Likelihood

FALSE_ALARMS = 0.002  # the share of fits in which a test warns, on data that the model describes

# Few measurements cannot prove a misfit that surely. If they also scatter widely, less evidence is enough.
FEW_MEASUREMENTS = 20
WIDE_SCATTER = 0.01  # of the volume
FALSE_ALARMS_IF_WIDE = 0.05

IMPLAUSIBLE_SCATTER = 0.1  # of the volume: more is a misfit, with no further test
LEAST_MODEL_ERROR = 1e-7  # of the volume: no model is taken to be more exact
ROUGH_DEVIATIONS = 2  # a table's deviations are often only rough, so the noise may be so many times as large
AT_RANGE_END = 1e-4  # of a range: a coordinate that is so near to an end is held by it

# Factors between the cell's volume and the mesh's, either way.
OTHER_SIZE = 1.02  # from which there is a warning
FOREIGN_SIZE = 2.0  # beyond which the data are refused

SIZE_TRIALS = 32  # random points, whose volumes the first measured ones are compared with
FIRST_MEASUREMENTS = 3  # that are compared so

# For the simulated test of whether neighbouring residuals are too alike.
MAX_BINS = 64  # of neighbours
DRAWS = 5000  # series of pure noise


def refuse_foreign_size(likelihood: Likelihood) -> None:
    """Raise `InputError` if the first measurements are far from anything that the model gives at their times."""
    measured = likelihood.measured
    if measured.is_relative:
        return

    points = np.random.default_rng(0).random((SIZE_TRIALS, len(likelihood.best)))
    points[:, -1] = MESH_SIZE_COORDINATE
    volumes = likelihood.volumes(points, measured.times[:FIRST_MEASUREMENTS])
    volumes = volumes[np.isfinite(volumes).all(axis=1)]

    sizes = np.median(measured.volumes[:FIRST_MEASUREMENTS] / volumes, axis=1)
    if len(sizes) and (sizes.min() > FOREIGN_SIZE or sizes.max() < 1 / FOREIGN_SIZE):
        raise InputError(
            f"The volumes begin at {measured.volumes[0]:.4g}, where the model's cell has a size of about "
            f"{np.median(volumes[:, 0]):.4g}. If they are V/V₀, give --relative, or relative=True. "
            "Otherwise convert them to the campaign's units, or train on a mesh of this cell."
        )


def doubts(likelihood: Likelihood) -> list[str]:
    """Return the warnings on a finished fit: those from reading its table, and then those from the tests here."""
    residuals = likelihood.residuals(likelihood.best[None])[0]
    absorbed = _absorbed_patterns(likelihood)
    from_tests = [
        _misfit_doubt(likelihood, residuals, absorbed),
        _outlier_doubt(likelihood, residuals, absorbed),
        _size_doubt(likelihood),
    ]
    return likelihood.measured.doubts + [doubt for doubt in from_tests if doubt]


def _misfit_doubt(likelihood: Likelihood, residuals: np.ndarray, absorbed: np.ndarray) -> str | None:
    """Return a warning if the residuals as a whole do not look like noise."""
    scatter = likelihood.relative_noise
    if scatter < _model_error(likelihood):
        return None

    is_few_and_wide = len(residuals) < FEW_MEASUREMENTS and scatter > WIDE_SCATTER
    false_alarms = FALSE_ALARMS_IF_WIDE if is_few_and_wide else FALSE_ALARMS
    if scatter > IMPLAUSIBLE_SCATTER:
        how = f"by {scatter:.0%}"
    elif _chance_of_correlation(residuals, absorbed) < false_alarms:
        how = "systematically"
    elif _exceeds_deviations(likelihood):
        how = f"by {likelihood.noise:.1f} times their deviations"
    elif _chance_of_pull_beyond_ranges(likelihood, residuals) < false_alarms:
        how = "at the end of a trained range"
    else:
        return None

    return (
        f"The model misses these data {how}, so the intervals mean nothing. Check the units of all columns, that "
        "time 0 is the shock, the fixed values and the trained ranges."
    )


def _outlier_doubt(likelihood: Likelihood, residuals: np.ndarray, absorbed: np.ndarray) -> str | None:
    """Return a warning if the largest studentised residual is too large, with Bonferroni's correction."""
    if likelihood.relative_noise < _model_error(likelihood):
        return None

    leverages = (absorbed**2).sum(axis=1)
    squares = residuals**2 / (1 - leverages).clip(0.01)  # what the sum of squares would lose without each row
    worst = int(squares.argmax())

    degrees_of_freedom = len(residuals) - absorbed.shape[1] - 1
    variance_of_others = max(residuals @ residuals - squares[worst], 1e-300) / degrees_of_freedom
    studentised = np.sqrt(squares[worst] / variance_of_others)
    chance = 2 * len(residuals) * special.stdtr(degrees_of_freedom, -studentised)
    if chance > FALSE_ALARMS:
        return None

    measured = likelihood.measured
    return (
        f"{measured.places[worst]}: the model misses the volume {measured.volumes[worst]:g} at time "
        f"{measured.times[worst]:g} by far more than the others, which shifts and widens the intervals. "
        "If that frame is spoilt, delete its row."
    )


def _size_doubt(likelihood: Likelihood) -> str | None:
    """Return a warning if the cell's size differs from the mesh's, by enough to matter and by more than noise."""
    interval = likelihood.intervals[-1]
    size = likelihood.size(likelihood.best[-1])
    may_be_the_same = interval.low <= MESH_SIZE_COORDINATE <= interval.high
    is_near = 1 / OTHER_SIZE < size < OTHER_SIZE
    if likelihood.measured.is_relative or may_be_the_same or is_near:
        return None

    length = size ** (1 / likelihood.model.problem.mesh.dimension)
    return (
        f"The cell's size is {abs(size - 1):.1%} {'above' if size > 1 else 'below'} the mesh's. The fit allows for "
        f"that as if their shapes were alike, but alpha and beta may be {abs(length - 1):.1%} off. Check the "
        f"calibration, and that time 0 is the shock; or train on a mesh of this cell, "
        f"or one {length:.3f} times as long."
    )


def _absorbed_patterns(likelihood: Likelihood) -> np.ndarray:
    """Return the patterns that the fit takes out of any noise, as orthonormal columns: (measurements, patterns).

    They span the Jacobian, without the coordinates at an end of their range and the directions that move the
    residuals by less than the noise.
    """
    best = likelihood.best
    is_inside = (best > AT_RANGE_END) & (best < 1 - AT_RANGE_END)
    jacobian = likelihood.jacobian(best, np.ones(len(best), dtype=bool))[:, is_inside]
    patterns, singular_values, _ = np.linalg.svd(jacobian, full_matrices=False)
    return patterns[:, singular_values > likelihood.noise]


def _model_error(likelihood: Likelihood) -> float:
    """Return the reduction's relative error in the volume. Residuals below it tell nothing of the data."""
    validation = likelihood.model.info.get("validation") or {}
    return max(validation.get("volume") or 0, LEAST_MODEL_ERROR)


def _chance_of_correlation(residuals: np.ndarray, absorbed: np.ndarray) -> float:
    """Return the chance that noise leaves neighbouring residuals so alike.

    This is Durbin and Watson's test, by simulation, which holds for few measurements too.
    """
    # Neighbours are summed in bins, and scaled so that independent noise keeps its variance.
    bin_starts = np.unique(np.linspace(0, len(residuals), MAX_BINS, endpoint=False).astype(int))
    bin_sizes = np.diff(bin_starts, append=len(residuals))
    binned = np.add.reduceat(np.column_stack([residuals, absorbed]), bin_starts) / np.sqrt(bin_sizes)[:, None]
    patterns, _ = np.linalg.qr(binned[:, 1:])

    # The first series is the residuals, and the others are noise. All lose what the fit would absorb.
    noise = np.random.default_rng(0).standard_normal((len(binned), DRAWS))
    series = np.column_stack([binned[:, 0], noise])
    series -= patterns @ (patterns.T @ series)

    roughness = (np.diff(series, axis=0) ** 2).sum(axis=0) / (series**2).sum(axis=0)
    return float(np.mean(roughness <= roughness[0]))


def _exceeds_deviations(likelihood: Likelihood) -> bool:
    """Return whether the residuals are far larger than the table's deviations, and surely so by a χ² test."""
    if likelihood.measured.deviations is None or likelihood.noise < ROUGH_DEVIATIONS:
        return False
    return bool(special.chdtrc(likelihood.degrees_of_freedom, likelihood.best_squares) < FALSE_ALARMS)


def _chance_of_pull_beyond_ranges(likelihood: Likelihood, residuals: np.ndarray) -> float:
    """Return the chance that noise would gain so much from parameters beyond their ranges.

    This is an F test of the linearised model.
    """
    best = likelihood.best
    count_at_ends = int(np.count_nonzero((best <= AT_RANGE_END) | (best >= 1 - AT_RANGE_END)))
    if not count_at_ends:
        return 1.0

    patterns, _ = np.linalg.qr(likelihood.jacobian(best, np.ones(len(best), dtype=bool)))
    gained_squares = ((patterns.T @ residuals) ** 2).sum()
    remaining_squares = max(residuals @ residuals - gained_squares, 1e-300)

    f_statistic = gained_squares / count_at_ends / (remaining_squares / likelihood.degrees_of_freedom)
    return float(special.fdtrc(count_at_ends, likelihood.degrees_of_freedom, f_statistic))
