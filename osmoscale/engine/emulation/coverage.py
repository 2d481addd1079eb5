"""Whether the samples are enough for a surrogate, and for its leave-one-out errors to hold in the whole box."""

import numpy as np
from scipy.spatial import KDTree

from osmoscale.engine.emulation.selection import FOLDS, Choice, LevelError, Regression, Samples
from osmoscale.errors import InputError
from osmoscale.surrogates.box import Box

TRUSTED_SAMPLES = 5  # times one more than the number of parameters; fewer get a warning
ADVISED_SAMPLES = 2 * TRUSTED_SAMPLES  # likewise: what the messages ask for
MAX_UNEXPLAINED = 0.3  # of the field's variation over the parameters, which the leave-one-out errors may reach
MAX_GAP = 2.5  # times the samples' own spacing
FAR_WORSE = 10  # times the leave-one-out error: an error that it misleads about
TEST_POINTS = 1000  # random points of the box, at which gaps are looked for


def refuse_too_few(box: Box, count: int) -> None:
    """Raise `InputError` if no parameter varies, or if `count` distinct samples are too few to fit anything."""
    dimension = int(box.varies.sum())
    if not dimension:
        raise InputError("No parameter varies in these snapshots, so there is nothing to learn. Solve at more values.")
    needed = max(FOLDS, dimension + 2)
    if count < needed:
        raise InputError(
            f"{count} samples are too few for a surrogate in {dimension} parameter(s). "
            f"It takes {needed} to start, and better {ADVISED_SAMPLES * (dimension + 1)} or more."
        )


def doubts(choice: Choice, samples: Samples) -> list[str]:
    """Return the warnings that the user should get: of too few samples, of too coarse a grid, or else of gaps."""
    messages = _doubts_of_count(choice.best, samples)

    for label, (levels, error) in coarse_levels(choice.best, samples).items():
        messages.append(
            f"The samples have only {levels} values of {label}, which is too few: without one of them the error is "
            f"{error:.1e}, far more than without one sample. Add more, or use scattered samples such as Sobol points."
        )

    if not messages and _leave_box_empty(choice, samples):
        messages.append(
            "The samples leave much of their box empty, and the leave-one-out errors hold only near them. "
            "Add samples that vary all parameters at once, such as Sobol points; or predict only where these lie."
        )
    return messages


def coarse_levels(regression: Regression, samples: Samples) -> dict[str, LevelError]:
    """Return those of a grid's `level_errors` that are far worse than the leave-one-out errors and the tolerance."""
    allowed_error = FAR_WORSE * max(samples.errors(regression.misses).mean(), samples.tolerance)
    return {label: level for label, level in regression.level_errors.items() if level.error > allowed_error}


def _doubts_of_count(regression: Regression, samples: Samples) -> list[str]:
    """Return a warning if the samples are too few for this field, or for so many parameters; or else none."""
    count = len(samples.table)
    dimension = int(regression.box.varies.sum())

    unexplained = np.linalg.norm(regression.misses, axis=1).sum()
    variation = np.linalg.norm(samples.values, axis=1).sum()
    if unexplained > MAX_UNEXPLAINED * variation:
        mean_error = samples.errors(regression.misses).mean()
        return [
            f"{count} samples are too few to learn this field: left out, they are missed by {mean_error:.2g} on "
            "average, which is much of their variation. Add samples, or narrow the ranges. "
            "No number is enough if the field also depends on something that is not among the parameters."
        ]

    if count < TRUSTED_SAMPLES * (dimension + 1):
        return [
            f"{count} samples are too few for {dimension} parameter(s) to trust the surrogate or its errors. "
            f"Use {ADVISED_SAMPLES * (dimension + 1)} or more."
        ]
    return []


def _leave_box_empty(choice: Choice, samples: Samples) -> bool:
    """Return whether any of three signs shows that the samples miss much of their box."""
    box = _as_sampled(choice.best.box, samples.table)
    points = box.to_unit(samples.table)
    test_points = np.random.default_rng(0).random((TEST_POINTS, points.shape[1]))
    return (
        _leave_gaps(points, test_points)
        or _vary_one_at_a_time(points)
        or _rivals_disagree(choice, samples, box.from_unit(test_points))
    )


def _as_sampled(box: Box, table: np.ndarray) -> Box:
    """Return the box with each parameter on the scale, linear or logarithmic, on which its samples lie more evenly."""
    even = np.linspace(0, 1, len(table))[:, None]

    def unevenness(scaled: Box) -> np.ndarray:
        """Return the mean distance of the sorted samples from evenly spaced ones, (varying,)."""
        return np.abs(np.sort(scaled.to_unit(table), axis=0) - even).mean(axis=0)

    linear = box._replace(is_log=np.zeros_like(box.is_log))
    is_log = np.zeros_like(box.is_log)
    is_log[box.varies] = unevenness(box.in_logarithms()) < unevenness(linear)
    return box._replace(is_log=is_log)


def _leave_gaps(points: np.ndarray, test_points: np.ndarray) -> bool:
    """Return whether a tenth of the unit cube is much further from the `points` than they are from each other."""
    tree = KDTree(points)
    spacings, _ = tree.query(points, k=[2])  # the nearest is the point itself
    gaps, _ = tree.query(test_points)
    return bool(np.quantile(gaps, 0.9) > MAX_GAP * np.quantile(spacings, 0.9))


def _vary_one_at_a_time(points: np.ndarray) -> bool:
    """Return whether one of several parameters has over three values, but rests at one of them in half the samples."""
    if points.shape[1] < 2:
        return False
    for column in points.T:
        _, repeats = np.unique(column.round(4), return_counts=True)
        if len(repeats) > 3 and 2 * repeats.max() >= len(points):
            return True
    return False


def _rivals_disagree(choice: Choice, samples: Samples, test_table: np.ndarray) -> bool:
    """Return whether polynomials and kernel differ, in a quarter of the box, by far more than their errors allow."""
    differences = np.linalg.norm(choice.best(test_table) - choice.rival(test_table), axis=1)

    # They may differ by what both miss at the samples, by the tolerance, or by the rival's error between grid lines.
    misses = np.linalg.norm(choice.best.misses, axis=1) + np.linalg.norm(choice.rival.misses, axis=1)
    level_errors = [level.error for level in choice.rival.level_errors.values()]
    relative_error = max([samples.tolerance, *level_errors])
    allowed = max(np.quantile(misses + samples.residuals, 0.75), relative_error * np.median(samples.norms))
    return bool(np.quantile(differences, 0.75) > FAR_WORSE * allowed)
