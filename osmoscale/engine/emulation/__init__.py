"""Surrogates of any snapshots: a POD, and a regression of its coordinates over the parameters."""

import warnings
from typing import Any

import numpy as np

from osmoscale.engine.emulation import coverage
from osmoscale.engine.emulation.coordinates import compressed, coordinates_of
from osmoscale.engine.emulation.selection import Samples, choose_regression
from osmoscale.engine.execution.session import Session
from osmoscale.engine.pod import pod
from osmoscale.engine.snapshots import Snapshots, selection_of
from osmoscale.errors import InputError, OsmoscaleWarning
from osmoscale.labels.tables import as_array, named_ranges, unnamed_ranges
from osmoscale.surrogates.box import Box
from osmoscale.surrogates.surrogate import Factors, Surrogate

MOST_FITTED = 4096  # trajectories, since a regression holds matrices of that size squared. Any others only test it


def emulate(session: Session, snapshots: Snapshots, field: str, tolerance: float, *, box: Any = None) -> Surrogate:
    """A surrogate that gives one field for new parameters, with no solver.

    Sparse polynomials and kernels are both tried, on linear and on logarithmic scales. The one with the least mean
    leave-one-out error is taken.

    Args:
        session: Whose workers compute.
        snapshots: From `run_solver`, or from `open_snapshots` with parameters.
        field: One of their fields, steady or in time.
        tolerance: That of `pod`.
        box: The ranges that were sampled, as {name: (low, high)} or an array (parameters, 2). By default the
            smallest box around the snapshots' parameters.

    Returns:
        A `Surrogate`. An `OsmoscaleWarning` tells if its samples are too few or leave gaps.

    Raises:
        InputError: No parameter varies, or there are too few snapshots to leave one out.
    """
    selection, table = selection_of(snapshots), snapshots.parameters
    declared = _box(tuple(selection.store.parameter_names), table, box)
    _, firsts, twins = np.unique(table, axis=0, return_index=True, return_inverse=True)
    fitted = np.random.default_rng(0).permutation(firsts)[:MOST_FITTED]
    coverage.refuse_too_few(declared, len(fitted))

    modes = pod(session, snapshots, field, tolerance).modes
    with session.stage("emulating"):
        reduced = compressed(coordinates_of(session, selection, field, modes), fitted, tolerance)
        samples = Samples(
            table[fitted], reduced.values[fitted], reduced.missed[fitted], reduced.norms[fitted], tolerance
        )
        choice = choose_regression(session, declared, samples)
    found = choice.best

    # A trajectory with the parameters of a fitted one is predicted without that one too.
    predicted = np.empty_like(reduced.values)
    for rows in np.array_split(np.arange(len(table)), 1 + len(table) // MOST_FITTED):
        predicted[rows] = found(table[rows])
    predicted[fitted] = samples.values - found.misses
    errors = reduced.errors(predicted[firsts[twins.ravel()]])
    for _, error in coverage.coarse_levels(found, samples).values():
        errors = np.maximum(errors, error)

    doubts = coverage.doubts(choice, samples)
    for doubt in doubts:
        warnings.warn(doubt, OsmoscaleWarning, stacklevel=2)
    info = {"field": field, "tolerance": float(tolerance), "modes": len(modes), "regressor": found.name}
    info |= {"candidates": choice.mean_errors, "doubts": doubts}
    factors = Factors(found.weights, reduced.patterns, reduced.mean, modes)
    return Surrogate(found.box, found.features, factors, errors, info)


def _box(names: tuple[str, ...], table: np.ndarray, given: Any) -> Box:
    if not table.size:
        raise InputError("These snapshots have no parameters. Give them to open_snapshots, a row for each trajectory.")
    around = Box(names, np.column_stack([table.min(axis=0), table.max(axis=0)]), np.zeros(table.shape[1], dtype=bool))
    if given is None:
        return around
    by_name = named_ranges(given)
    try:
        if by_name is None:
            ends = unnamed_ranges(given)
        else:
            ends = as_array(dict(zip(around.labels, around.ends)) | by_name, around.labels).T
    except InputError as error:
        raise InputError(f"box must map parameters to (low, high). {error}") from None
    if ends is None or ends.shape != around.ends.shape or not np.isfinite(ends).all():
        raise InputError(f"box must give (low, high) for each of: {', '.join(around.labels)}.")

    declared = around._replace(ends=ends)
    for index in np.flatnonzero(declared.outside(table).any(axis=0)):
        low, high = around.ends[index]
        raise InputError(f"box must hold all snapshots, whose {around.labels[index]} runs from {low:g} to {high:g}.")
    for index in np.flatnonzero(declared.varies & ~around.varies):
        raise InputError(f"{around.labels[index]} is the same in all snapshots, so box cannot give it a range.")
    return declared
