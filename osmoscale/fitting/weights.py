"""How far a table's deviations are believed.

One from a few replicates is itself very noisy, and a row where they happen to agree would rule the fit. So each
variance is mixed with their mean, by the share that makes the residuals most likely.
"""

import numpy as np

SHARES = np.array([0, *np.geomspace(1e-4, 1, 17)])  # that the mean may have in the mixture, up to all of it
FLOOR = 0.3  # of the lower quartile: no relative deviation counts as less


def moderated(deviations: np.ndarray, volumes: np.ndarray, misses: np.ndarray | None = None) -> np.ndarray:
    """Return the deviations to weigh by. All arrays are (measurements,), in the unit of the volumes.

    `misses` are the measured volumes less those of an earlier fit. Without them, all rows get the mean of the relative
    variances.
    """
    relative = deviations / volumes
    variances = np.maximum(relative, FLOOR * np.quantile(relative, 0.25)) ** 2
    mixtures = (1 - SHARES[:, None]) * variances + SHARES[:, None] * variances.mean()  # (shares, measurements)
    if misses is None:
        return volumes * np.sqrt(mixtures[-1])

    # The misses are taken as normal, with a mixture's variances times the common scale that suits them best.
    scales = np.mean((misses / volumes) ** 2 / mixtures, axis=1).clip(1e-300)
    negative_log_likelihoods = np.log(scales) + np.log(mixtures).mean(axis=1)  # up to constants
    return volumes * np.sqrt(mixtures[np.argmin(negative_log_likelihoods)])
