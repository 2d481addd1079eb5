"""Learning a surrogate of any snapshots: a POD, and a regression of its coordinates over the parameters.

`coordinates` turns each trajectory into a short vector, `selection` fits several regressions to those and chooses
one, and `coverage` judges whether the samples were enough.
"""

import warnings
from typing import Any

import numpy as np

from osmoscale.engine.emulation import coverage
from osmoscale.engine.emulation.coordinates import Compressed, compressed, coordinates_of
from osmoscale.engine.emulation.selection import Regression, Samples, choose_regression
from osmoscale.engine.execution.session import Session
from osmoscale.engine.pod import pod
from osmoscale.engine.snapshots import Snapshots, selection_of
from osmoscale.errors import InputError, OsmoscaleWarning
from osmoscale.labels.tables import as_array, named_ranges, unnamed_ranges
from osmoscale.surrogates.box import Box
from osmoscale.surrogates.surrogate import Factors, Surrogate

MAX_FITTED = 4096  # trajectories, since a regression holds matrices of that size squared. Any others only test it


def emulate(session: Session, snapshots: Snapshots, field: str, tolerance: float, *, box: Any = None) -> Surrogate:
    """Learn a surrogate that gives one field for new parameters, with no solver.

    Sparse polynomial chaos and kriging are both tried, on linear and on logarithmic scales. The one with the least
    mean leave-one-out error is taken.

    Args:
        session: The session whose workers compute.
        snapshots: From `run_solver`, or from `open_snapshots` with parameters.
        field: The name of one of their fields, steady or in time.
        tolerance: The tolerance of the field's `pod`.
        box: The ranges that were sampled, as {name: (low, high)} or an array (parameters, 2). By default the
            smallest box around the snapshots' parameters.

    Returns:
        A `Surrogate`. An `OsmoscaleWarning` tells if its samples are too few or leave gaps.

    Raises:
        InputError: No parameter varies, there are too few snapshots to leave one out, or `box` does not fit them.
    """
    selection = selection_of(snapshots)
    table = snapshots.parameters
    checked_box = _checked_box(tuple(selection.store.parameter_names), table, box)

    # Of trajectories with the same parameters, only the first may be fitted.
    _, distinct, group_of_row = np.unique(table, axis=0, return_index=True, return_inverse=True)
    first_alike = distinct[group_of_row.ravel()]
    fitted = np.random.default_rng(0).permutation(distinct)[:MAX_FITTED]
    coverage.refuse_too_few(checked_box, len(fitted))

    modes = pod(session, snapshots, field, tolerance).modes
    with session.stage("regression"):
        reduced = compressed(coordinates_of(session, selection, field, modes), fitted, tolerance)
        samples = Samples(
            table[fitted], reduced.values[fitted], reduced.residuals[fitted], reduced.norms[fitted], tolerance
        )
        choice = choose_regression(session, checked_box, samples)
    regression = choice.best

    # A trajectory with the parameters of a fitted one is predicted without that one too.
    errors = reduced.errors(_left_out_predictions(regression, table, reduced, fitted)[first_alike])
    for level_error in coverage.coarse_levels(regression, samples).values():
        errors = np.maximum(errors, level_error.error)

    doubts = coverage.doubts(choice, samples)
    for doubt in doubts:
        warnings.warn(doubt, OsmoscaleWarning, stacklevel=2)

    info = {
        "field": field,
        "tolerance": float(tolerance),
        "modes": len(modes),
        "regressor": regression.name,
        "candidates": choice.mean_errors,
        "doubts": doubts,
    }
    factors = Factors(regression.weights, reduced.patterns, reduced.mean, modes)
    return Surrogate(regression.box, regression.features, factors, errors, info)


def _left_out_predictions(
    regression: Regression, table: np.ndarray, reduced: Compressed, fitted: np.ndarray
) -> np.ndarray:
    """Predict the values (n, Q) of all trajectories; those of each `fitted` one from the other fitted ones alone."""
    predicted = np.empty_like(reduced.values)
    for rows in np.array_split(np.arange(len(table)), 1 + len(table) // MAX_FITTED):
        predicted[rows] = regression(table[rows])
    predicted[fitted] = reduced.values[fitted] - regression.misses
    return predicted


def _checked_box(names: tuple[str, ...], table: np.ndarray, ranges: Any) -> Box:
    """Return the box of the user's `ranges`, which must hold the `table`; without any, the smallest box that does."""
    if not table.size:
        raise InputError("These snapshots have no parameters. Give them to open_snapshots, a row for each trajectory.")
    ends = np.column_stack([table.min(axis=0), table.max(axis=0)])
    smallest = Box(names, ends, is_log=np.zeros(table.shape[1], dtype=bool))
    if ranges is None:
        return smallest

    box = smallest._replace(ends=_declared_ends(ranges, smallest))
    too_narrow = np.flatnonzero(box.outside(table).any(axis=0))
    if len(too_narrow):
        label = smallest.labels[too_narrow[0]]
        low, high = smallest.ends[too_narrow[0]]
        raise InputError(f"box must hold all snapshots, whose {label} runs from {low:g} to {high:g}.")

    never_varied = np.flatnonzero(box.varies & ~smallest.varies)
    if len(never_varied):
        label = smallest.labels[never_varied[0]]
        raise InputError(f"{label} is the same in all snapshots, so box cannot give it a range.")
    return box


def _declared_ends(ranges: Any, default: Box) -> np.ndarray:
    """Return the user's `ranges` as (parameters, 2). If they have names, any left out keep the `default` ends."""
    by_name = named_ranges(ranges)
    try:
        if by_name is None:
            ends = unnamed_ranges(ranges)
        else:
            default_by_name = dict(zip(default.labels, default.ends))
            ends = as_array(default_by_name | by_name, default.labels).T
    except InputError as error:
        raise InputError(f"box must map parameters to (low, high). {error}") from None

    if ends is None or ends.shape != default.ends.shape or not np.isfinite(ends).all():
        raise InputError(f"box must give (low, high) for each of: {', '.join(default.labels)}.")
    return ends
