"""The error indicator: the gap between a ROM and a coarser one nested in it.

Times a factor that validation calibrates, the gap estimates the ROM's error against the solver.
"""

from math import ceil
from typing import Any

import numpy as np

from osmoscale.model.forms import Form
from osmoscale.online.operators import Operators, Sizes, Window
from osmoscale.online.stepping import Trajectories

# The fields whose errors are estimated, in the order of all arrays.
ESTIMATED_FIELDS = ("concentration", "transformation")
COARSENING = 3.0  # the coarser ROM's tolerances, over the ROM's
COARSER_SHARE = 0.8  # the coarser ROM's sizes, over those of a shrunk ROM
ROUND_OFF = 1e-15  # added to relative errors and gaps, so that their ratio is positive and finite


def curvature_tolerance(info: dict[str, Any]) -> float:
    """Return the EI tolerance of a ROM's curvature and sliding loads. In format 1 they have none of their own."""
    return info.get("c6_tolerance", info["ei_tolerance"])


def coarser(operators: Operators, info: dict[str, Any], kept_whole: dict[str, float]) -> Operators:
    """Return the operators of the coarser ROM. `kept_whole` has a tolerance of 0 for each form that must not be cut."""
    if operators.windows:  # a shrunk ROM's sizes follow no tolerance
        return operators.cut([_coarser_sizes(operators, window) for window in operators.windows])

    tolerances: dict[str, float] = {}
    for form in operators.forms:
        trained = curvature_tolerance(info) if form.is_explicit_diffusion else info["ei_tolerance"]
        tolerances[form] = COARSENING * trained
    pod_tolerance = min(1.0, COARSENING * info["pod_tolerance"])
    return operators.truncated(pod_tolerance, tolerances | kept_whole)


def _coarser_sizes(operators: Operators, window: Window) -> Sizes:
    """Return a share of each size in a `window` of a shrunk ROM. The forms that all windows share stay whole."""
    sizes = {name: len(space.significance) for name, space in (operators.spaces | window.spaces).items()}
    sizes |= {form: len(reduced.matrix) for form, reduced in window.forms.items()}
    sizes["transported"] = window.forms[Form.TRANSPORT].tensor.shape[2]

    smaller = {name: ceil(COARSER_SHARE * size) for name, size in sizes.items()}
    return smaller | {form: len(reduced.matrix) for form, reduced in operators.forms.items()}


def norms(operators: Operators, solved: Trajectories) -> tuple[np.ndarray, np.ndarray]:
    """Return the H¹ norms of u and of Ψ less the centroid, each (n, steps + 1). The modes are orthonormal."""
    u_norms = np.maximum(np.linalg.norm(solved.concentration, axis=2), 1e-300)  # callers divide by them

    # ‖Ψ‖² = ‖id‖² + 2 (id, Ψ - id) + ‖Ψ - id‖²
    a = solved.displacement
    identity_products = operators.identity_products[: 1 + a.shape[2]]
    transformation_norms = np.sqrt(identity_products[0] + 2 * a @ identity_products[1:] + (a**2).sum(axis=2))
    return u_norms, transformation_norms


def gaps(operators: Operators, fine: Trajectories, coarse: Trajectories) -> np.ndarray:
    """Return the largest relative H¹ distance over time, for u and for Ψ: (n, 2); infinite where a solve diverged.

    The modes of `coarse` must be the first ones of `fine`.
    """
    distances = [
        _distances(fine.concentration, coarse.concentration),
        _distances(fine.displacement, coarse.displacement),
    ]
    relative = np.divide(distances, norms(operators, fine))
    return np.nan_to_num(relative.max(axis=2).T, nan=np.inf, posinf=np.inf)


def _distances(fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    """Return the distances (n, steps + 1) between coordinates. Those that `coarse` lacks count as zero."""
    shared = coarse.shape[2]
    squares_in_shared = ((fine[..., :shared] - coarse) ** 2).sum(axis=2)
    squares_beyond = (fine[..., shared:] ** 2).sum(axis=2)
    return np.sqrt(squares_in_shared + squares_beyond)


def calibrate(gap: np.ndarray, error: np.ndarray) -> dict[str, float] | None:
    """Return the "factor" that centres the estimate on the measured errors: the geometric mean of `error` / `gap`.

    Both are (n,). Returns None if no solve has both finite.
    """
    is_usable = np.isfinite(gap) & np.isfinite(error)
    if not is_usable.any():
        return None

    ratios = (error[is_usable] + ROUND_OFF) / (gap[is_usable] + ROUND_OFF)
    return {"factor": float(np.exp(np.log(ratios).mean()))}


def calibrated(gap: float, calibration: dict[str, float]) -> float:
    """Return the error that a `gap` stands for, by the result of `calibrate`."""
    return float(calibration["factor"] * (gap + ROUND_OFF))
