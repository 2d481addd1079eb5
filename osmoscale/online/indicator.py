"""The error indicator: the gap between a ROM and a coarser one nested in it."""

import numpy as np

from osmoscale.online.operators import Operators
from osmoscale.online.stepping import Trajectories

ERRORS = ("concentration", "transformation")
COARSENING = 3.0  # of the POD tolerance
TINY = 1e-15


def coarser(operators: Operators, pod_tolerance: float, ei_tolerance: float) -> Operators:
    return operators.truncated(min(1.0, COARSENING * pod_tolerance), COARSENING * ei_tolerance)


def gaps(operators: Operators, fine: Trajectories, coarse: Trajectories) -> np.ndarray:
    """The largest relative H¹ distance over time, for u and for Ψ: (n, 2). The modes are orthonormal."""

    def distance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        shared = b.shape[2]
        return np.sqrt(((a[..., :shared] - b) ** 2).sum(axis=2) + (a[..., shared:] ** 2).sum(axis=2))

    u, a, identity = fine.concentration, fine.displacement, operators.identity_products
    relative = [
        distance(u, coarse.concentration) / np.maximum(np.linalg.norm(u, axis=2), 1e-300),
        distance(a, coarse.displacement) / np.sqrt(identity[0] + 2 * a @ identity[1:] + (a**2).sum(axis=2)),
    ]
    return np.nan_to_num(np.max(relative, axis=2).T, nan=np.inf, posinf=np.inf)


def calibrate(gap: np.ndarray, error: np.ndarray) -> dict[str, float] | None:
    """The factor that centres the estimate on the measured errors; None without a usable solve."""
    usable = np.isfinite(gap) & np.isfinite(error)
    if not usable.any():
        return None
    return {"factor": float(np.exp(np.log((error[usable] + TINY) / (gap[usable] + TINY)).mean()))}


def calibrated(gap: float, calibration: dict[str, float]) -> float:
    return float(calibration["factor"] * (gap + TINY))
