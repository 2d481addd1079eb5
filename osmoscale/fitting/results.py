"""A fit and its confirmation as users hold them, and in words."""

from typing import Any

import numpy as np

from osmoscale.errors import SolveError
from osmoscale.fitting import confirmation, diagnostics
from osmoscale.fitting.likelihood import Likelihood
from osmoscale.host.extras import needs

NOTABLE_SMOOTHING = 0.01  # of the cell: if smoothing changed more, the lost membrane is worth a word


class Fit:
    """The best parameters and their intervals, as `fit` returns them. `print` gives all of it in words.

    Attributes:
        parameters: The best value of each varying parameter, the fixed ones too; so `model.solve(**parameters)` works.
        intervals: For each fitted parameter, (low, high) at 95 %.
        open_ends: For each, which ends of its interval are merely those of the trained range.
        size: The cell's volume over the mesh's. None for relative volumes.
        noise: The scatter about the fit, as a share of the volume; with deviations, a weighted mean.
        times: The times of the measurements that were used, in ascending order.
        volumes: The measured volumes at those times.
        fitted: The fitted volumes at those times.
        doubts: Reasons not to trust the intervals, which were also given as warnings.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood
        measured = likelihood.measured

        self.intervals = _intervals(likelihood)  # first, since finding them may move `best`
        self.parameters = _parameters(likelihood, likelihood.best)
        self.open_ends = {name: interval.is_open for name, interval in zip(likelihood.free_names, likelihood.intervals)}
        self.size = None if measured.is_relative else likelihood.size(likelihood.best[-1])
        self.noise = likelihood.relative_noise

        self.times = measured.times
        self.volumes = measured.volumes
        self.fitted = likelihood.volumes(likelihood.best[None])[0]
        self.doubts = diagnostics.doubts(likelihood)

    def __repr__(self) -> str:
        return f"<Fit of {', '.join(self.intervals)} to {len(self.times)} measurements, {len(self.doubts)} doubt(s)>"

    def __str__(self) -> str:
        likelihood = self._likelihood
        lines = list(likelihood.measured.notes)
        lines.append(f"Noise: {self.noise:.2%}, from {len(self.times)} measurements. Intervals hold with 95 %.")
        lines += [f"{name}: {self._in_words(name)}" for name in self.intervals]

        if self.size is None:
            lines.append("Relative volumes tell no size: gamma is for the mesh's, and grows with the cell's length.")
        else:
            lines.append(f"The cell has {self.size:.4f} times the mesh's volume.")

        changed = likelihood.model.info.get("smoothing", {}).get("changed", 0)
        if changed > NOTABLE_SMOOTHING:
            lines.append(f"Smoothing changed {changed:.1%} of this cell. It has less membrane, so gamma is too large.")
        return "\n".join(lines)

    def confirm(self) -> "Confirmation":
        """Solve at full order at the best parameters, refined in time and in space, and fit again with that correction.

        This needs the `[train]` extra, and takes as long as about ten full-order solves.

        Returns:
            A `Confirmation`, which says how far the model's own errors have moved the intervals.

        Raises:
            SolveError: The solver fails there, so the fit cannot be trusted.
        """
        try:
            return Confirmation(self, confirmation.compare(self._likelihood))
        except SolveError as error:
            raise SolveError(
                "The full-order solver fails at the fitted parameters, so do not trust them: "
                f"{str(error).rstrip('.')}. osmoscale plan probes what helps."
            ) from None

    def plot(self) -> Any:
        """Draw the measurements, the fit and the residuals. This needs the `[plot]` extra.

        Returns:
            A matplotlib figure.
        """
        with needs("plot"):
            from osmoscale.fitting.picture import draw

        return draw(self._likelihood)

    def _in_words(self, name: str) -> str:
        """Return what the data tell of one parameter: nothing, a bound, or a value with its interval."""
        low, high = self.intervals[name]
        is_low_open, is_high_open = self.open_ends[name]
        if is_low_open and is_high_open:
            return f"not determined: anything from {low:.4g} to {high:.4g} fits"
        if is_low_open or is_high_open:
            bound = f"at most {high:.4g}" if is_low_open else f"at least {low:.4g}"
            return f"{bound}; the other limit is beyond the trained range (best {self.parameters[name]:.4g})"

        # A narrow interval needs more digits to tell its ends apart.
        narrowness = max(abs(low), abs(high)) / max(high - low, 1e-300)
        digits = int(np.clip(2 + np.log10(narrowness), 4, 10))
        return f"{self.parameters[name]:.{digits}g}, within {low:.{digits}g} to {high:.{digits}g}"


class Confirmation:
    """The check of a fit against refined full-order solves, as `Fit.confirm` returns it. `print` gives it in words.

    Attributes:
        confirmed: Whether the fit has no doubts, the data bound a parameter, and no error moves an end of an interval
            by more than a quarter of its half-width.
        intervals: The fit's intervals without the errors of the reduction, the time steps and the mesh.
        shifts: For each parameter that the data bound, how far those errors have moved its interval.
        errors: Each of those errors by its cause, as the relative change of the volume that no other size makes up for.
    """

    def __init__(self, fit: Fit, comparison: confirmation.Comparison) -> None:
        self._fit = fit
        self._comparison = comparison

        self.intervals = _intervals(comparison.corrected)
        self.errors = comparison.errors
        self.shifts = {name: self._shift(name) for name in comparison.shifts}
        self.confirmed = bool(self.shifts) and not fit.doubts and not comparison.doubt()

    def __bool__(self) -> bool:
        return self.confirmed

    def __repr__(self) -> str:
        return f"<Confirmation: {self.confirmed}, with shifts {self.shifts}>"

    def __str__(self) -> str:
        comparison = self._comparison
        errors = ", ".join(f"{error:.1e} from the {cause}" for cause, error in self.errors.items())
        lines = [f"The model's own errors in the volume: {errors}."]
        if comparison.why_no_mesh_error:
            lines.append(f"The mesh's error is left out, since {comparison.why_no_mesh_error}.")

        for name, shift in self.shifts.items():
            value = self._fit.parameters[name]
            share = f" ({shift / abs(value):+.1%})" if value else ""
            low, high = self.intervals[name]
            lines.append(f"They move {name} by {shift:+.2g}{share}. Without them it lies in {low:.4g} to {high:.4g}.")
        return "\n".join([*lines, self._verdict()])

    def _shift(self, name: str) -> float:
        """Return the largest move that the errors gave an end that is not open, in the parameter's own unit."""
        ends = zip(self._fit.intervals[name], self.intervals[name], self._fit.open_ends[name])
        moves = [biased - corrected for biased, corrected, is_open in ends if not is_open]
        return max(moves, key=abs)

    def _verdict(self) -> str:
        """Return the last line of the text, which says whether the fit is confirmed."""
        doubt = self._comparison.doubt()
        if doubt:
            return f"Warning: {doubt}"
        if not self.shifts:
            return "The data bound no parameter, so there is nothing to check."
        if self._fit.doubts:
            return "That is small beside the intervals, but the warnings on this fit stand."

        reservation = ", but for the mesh" if self._comparison.why_no_mesh_error else ""
        return f"That is small beside the intervals: confirmed{reservation}."


def _parameters(likelihood: Likelihood, point: np.ndarray) -> dict[str, float]:
    """Return all of the model's varying parameters by name, at a `point` of the unit cube."""
    row = likelihood.table(point[None])[0]
    return dict(zip(likelihood.model.problem.space.names, row.tolist()))


def _intervals(likelihood: Likelihood) -> dict[str, tuple[float, float]]:
    """Return (low, high) for each fitted parameter, in its own unit."""
    lows = _parameters(likelihood, np.array([interval.low for interval in likelihood.intervals]))
    highs = _parameters(likelihood, np.array([interval.high for interval in likelihood.intervals]))
    return {name: (lows[name], highs[name]) for name in likelihood.free_names}
