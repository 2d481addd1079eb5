"""The public function `fit`, and the part of it that the command shares. Importing this needs NumPy alone."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from osmoscale.errors import InputError, OsmoscaleWarning
from osmoscale.fitting.measurements import read_measurements
from osmoscale.host.extras import needs
from osmoscale.labels.columns import named_row
from osmoscale.online.reduced_model import ReducedModel, unwrap_model
from osmoscale.online.storage import Model

if TYPE_CHECKING:
    from osmoscale.fitting.likelihood import Likelihood
    from osmoscale.fitting.results import Fit


def fit(
    model: ReducedModel,
    data: Any,
    *,
    fix: Mapping[str, float] | None = None,
    relative: bool = False,
    columns: Mapping[str, str] | None = None,
) -> "Fit":
    """Fit a model's parameters, and the cell's size, to measured volumes. This needs the `[fit]` extra.

    Args:
        model: A ROM or an emulator, from `load_rom`.
        data: A CSV file, a dict of columns or a data frame, in the campaign's units. It has the times since the shock,
            the volumes (in 2D, areas), and perhaps their deviations, which serve as weights. NaN is a lost frame.
        fix: The values of parameters that are known.
        relative: The volumes are V/V₀, or in any other unit.
        columns: The titles of the columns for "time", "volume" or "deviation", where they are not plain.

    Returns:
        A `Fit`, with 95 % intervals. Each reason to doubt them is an `OsmoscaleWarning`.

    Raises:
        InputError: A column is missing or ambiguous, a row is impossible, or the cell is of quite another size.
    """
    with needs("fit"):
        from osmoscale.fitting.confirmation import foreseen_doubt
        from osmoscale.fitting.results import Fit

    likelihood = best_fit(unwrap_model(model), data, fix, relative, columns or {})
    result = Fit(likelihood)

    for doubt in [*result.doubts, foreseen_doubt(likelihood)]:
        if doubt:
            warnings.warn(doubt, OsmoscaleWarning, stacklevel=2)
    return result


def best_fit(model: Model, data: Any, fix: Any, relative: bool, columns: Mapping[str, str]) -> "Likelihood":
    """Read the measurements, and return their likelihood with its best point found. The arguments are as for `fit`."""
    with needs("fit"):
        from osmoscale.fitting.diagnostics import refuse_foreign_size
        from osmoscale.fitting.likelihood import Likelihood

    to_fix = {} if fix is None else named_row(fix)
    if to_fix is None or not isinstance(columns, Mapping):
        raise InputError('fix and columns must be dicts, as in fix={"beta": 0.01} and columns={"time": "t_s"}.')

    # The model checks whole rows, so the middle of the box stands in for the free parameters.
    space = model.problem.space
    middle = dict(zip(space.names, space.middle))
    row = model.checked(space.row(middle | to_fix)[None])[0]
    fixed = {name: float(value) for name, value in zip(space.names, row) if name in to_fix}

    measured = read_measurements(data, model.problem, columns, relative=relative)
    likelihood = Likelihood(model, measured, fixed)
    refuse_foreign_size(likelihood)
    likelihood.search()
    likelihood.reweigh()
    return likelihood
