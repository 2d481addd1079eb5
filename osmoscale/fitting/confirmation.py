"""How far the errors of the solver and of the reduction move a fit."""

from typing import NamedTuple

import numpy as np

from osmoscale.fitting.likelihood import Interval, Likelihood, volumes_at
from osmoscale.host.extras import needs
from osmoscale.model.time_grid import BDF2, TimeGrid

HARMLESS_SHIFT = 0.25  # of an interval's half-width, which is half a standard deviation: 92 % of such intervals hold
DOUBTS_BY_CAUSE = {
    "reduction": "The reduced model is too far from the solver for these data. Train to a smaller online.error, "
    "or with tighter tolerances.",
    "time steps": "The time step is too long for these data. Train with {steps}, in a new folder.",
    "mesh": "The mesh is too coarse for these data. Train with more mesh.nodes, in a new folder.",
}


class Comparison(NamedTuple):
    """A fit against one whose model is corrected by refined solves at the best parameters."""

    corrected: Likelihood
    errors: dict[str, float]  # by cause: the largest in the volume, relative, and less what the size makes up for
    shifts: dict[str, float]  # for each parameter that the data bound: how far an end moves, in half-widths
    why_no_mesh_error: str  # as a clause; empty if the mesh's error is among the `errors`

    def doubt(self) -> str | None:
        """Return a warning that names the largest error and its remedy, unless all shifts are harmless."""
        if all(abs(shift) <= HARMLESS_SHIFT for shift in self.shifts.values()):
            return None
        cause = max(self.errors, key=lambda name: self.errors[name])
        return DOUBTS_BY_CAUSE[cause].format(steps=_better_steps(self.corrected.model.problem.grid))


def compare(likelihood: Likelihood) -> Comparison:
    """Solve at full order at the best parameters, correct the model's volumes by that, and fit again.

    Raises `SolveError` if the solver fails there.
    """
    with needs("train"):
        from osmoscale.training.discretization.refined import refined_volumes

    model = likelihood.model
    grid = model.problem.grid
    table = likelihood.table(likelihood.best[None])
    refined = refined_volumes(model.problem, table[0])

    # For each cause of error, the factor that takes it out of the volume at each measurement.
    times = likelihood.model_times(likelihood.size(likelihood.best[-1]), likelihood.measured.times)
    as_trained = volumes_at(grid, refined.as_trained, times)
    factors = {
        "reduction": as_trained / volumes_at(grid, model.solve(table).volume[0], times),
        "time steps": volumes_at(refined.fine_grid, refined.in_time, times) / as_trained,
    }
    if refined.mesh_ratio is not None:
        factors["mesh"] = volumes_at(grid, refined.mesh_ratio, times)

    corrections = np.prod(list(factors.values()), axis=0)
    corrected = Likelihood(model, likelihood.measured, likelihood.fixed, corrections)
    corrected.deviations = likelihood.deviations
    corrected.search(likelihood.best)

    shifts = {}
    for name, before, after in zip(likelihood.free_names, likelihood.intervals, corrected.intervals):
        if not all(before.is_open):
            shifts[name] = _shift(before, after)

    # Another size makes up for a factor that is the same at all times, so only its spread counts.
    errors = {cause: float(np.ptp(factor)) for cause, factor in factors.items()}
    return Comparison(corrected, errors, shifts, refined.reason)


def foreseen_doubt(likelihood: Likelihood) -> str | None:
    """Return a warning if the model's own errors may matter beside the noise.

    This needs no solver: it goes by the largest errors in the box that training measured.
    """
    info = likelihood.model.info
    discretization = info.get("discretization") or {}
    step_errors = discretization.get("time")
    advice = "Fit.confirm() or osmoscale fit, with the [train] extra, tells how far that moves the parameters."
    if not step_errors:
        return f"The error of this model's time steps is not on record, and may bias the fit. {advice}"

    validation = info.get("validation") or {}
    errors = {
        "reduction": validation.get("volume") or 0,
        "time steps": step_errors["volume"] * _roughness_over_probes(likelihood),
    }
    cause = max(errors, key=lambda name: errors[name])

    # The largest error is met at few of the times. So one of twice the noise of the mean moves an interval by about
    # `HARMLESS_SHIFT`.
    noise_of_mean = likelihood.relative_noise / np.sqrt(len(likelihood.measured.times))
    if errors[cause] <= 2 * noise_of_mean:
        return None

    suspicion = "The time step may be too long" if cause == "time steps" else "The reduction may be too coarse"
    return f"{suspicion} for these data: it changes the volume by about {100 * errors[cause]:.2g} %. {advice}"


def _roughness_over_probes(likelihood: Likelihood) -> float:
    """Return the factor that scales the time steps' error from training's probes to the fitted parameters.

    That error adds up differences of one order more than the scheme's. So the factor is the sum of those in the
    volume's logarithm at the fit, over the largest such sum of a probe.
    """
    model = likelihood.model
    probes = model.problem.space.as_table(model.info["discretization"]["probes"])
    fitted = likelihood.table(likelihood.best[None])
    volumes = model.solve(np.vstack([fitted, probes])).volume

    roughness = np.abs(np.diff(np.log(volumes), model.problem.grid.order + 1)).sum(axis=1)
    roughest_probe = np.nan_to_num(roughness[1:]).max()
    return float(roughness[0] / roughest_probe) if roughest_probe else 1.0


def _shift(before: Interval, after: Interval) -> float:
    """Return the largest move of an end that is not open, `before` less `after`, in half-widths of `before`.

    The ends are steadier than the best value, which may slide along a valley that the data leave open.
    """
    moves = np.array([before.low - after.low, before.high - after.high])
    is_closed = ~np.array(before.is_open)
    half_width = max((before.high - before.low) / 2, 1e-300)
    return float(max(moves[is_closed], key=abs) / half_width)


def _better_steps(grid: TimeGrid) -> str:
    """Return the campaign's settings for more accurate steps than those of `grid`, as words for a message."""
    if grid.scheme == BDF2 and grid.grading > 1:
        return f"time.steps = {3 * grid.steps}"
    return f'time.scheme = "bdf2", time.grading = 3 and time.steps = {max(grid.steps, 60)}'
