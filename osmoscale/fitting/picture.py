"""The picture of a fit: the measured and the fitted volume, and the residuals."""

import numpy as np
from matplotlib.figure import Figure

from osmoscale.fitting.likelihood import Likelihood

CURVE_POINTS = 400  # times at which the fitted volume is drawn


def draw(likelihood: Likelihood) -> Figure:
    """Return a figure of the measured and the fitted volume, with the residuals in per cent below them."""
    measured = likelihood.measured
    best = likelihood.best[None]
    times = np.linspace(0, measured.times[-1], CURVE_POINTS)

    figure = Figure(figsize=(6.4, 5), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=(3, 1))

    style = {"fmt": ".", "color": "black", "elinewidth": 0.7}
    above.errorbar(measured.times, measured.volumes, measured.deviations, label="measured", **style)
    above.plot(times, likelihood.volumes(best, times)[0], label="fit")
    above.set(ylabel="relative volume" if measured.is_relative else "volume")
    above.legend()

    fitted = likelihood.volumes(best)[0]
    residuals = 100 * (measured.volumes / fitted - 1)
    error_bars = None if measured.deviations is None else 100 * measured.deviations / fitted
    below.errorbar(measured.times, residuals, error_bars, **style)
    below.axhline(0, color="grey")
    below.set(xlabel="time", ylabel="residual (%)")
    return figure
