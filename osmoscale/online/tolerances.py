"""The tolerance of each form's interpolant. Those on the membrane decide whether a ROM is stable."""

from osmoscale.model.forms import Form
from osmoscale.model.time_grid import BDF2

FEW = 64  # trajectories, which leave out shapes that a ROM passes through
TIGHTER, TIGHTEST = 30, 1e-6


def form_tolerances(pod_tolerance: float, ei_tolerance: float, scheme: str, trajectories: int) -> dict[str, float]:
    """The curvature load is explicit, and lets solves diverge if it is looser than the POD.

    The membrane's interpolants may also amplify a shape that they have not seen. Euler damps that; BDF2 does not.
    """
    tolerances: dict[str, float] = dict.fromkeys(Form, ei_tolerance)
    tight = min(pod_tolerance, ei_tolerance)
    tolerances[Form.CURVATURE_LOAD] = tight
    if scheme == BDF2 and trajectories <= FEW:
        tighter = min(tight, max(tight / TIGHTER, TIGHTEST))  # for the loads, whose points cost next to nothing
        tolerances |= {form: tighter if form.is_load else tight for form in Form if form.on_membrane}
    return tolerances
