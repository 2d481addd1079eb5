"""The tolerance of each form's interpolant. Those on the membrane decide whether a ROM is stable."""

from osmoscale.model.problem import Problem
from osmoscale.model.time_grid import BDF2

FEW = 64  # trajectories, which leave out shapes that a ROM passes through
TIGHTER, TIGHTEST = 30, 1e-6


def form_tolerances(pod_tolerance: float, ei_tolerance: float, problem: Problem, trajectories: int) -> dict[str, float]:
    """The loads of curvature and sliding are explicit, and let solves diverge if they are looser than the POD.

    The membrane's interpolants may also amplify a shape that they have not seen. Euler damps that; BDF2 does not.
    """
    tight = min(pod_tolerance, ei_tolerance)
    tolerances: dict[str, float] = {
        form: tight if form.is_explicit_diffusion else ei_tolerance for form in problem.forms
    }
    if problem.grid.scheme == BDF2 and trajectories <= FEW:
        tighter = min(tight, max(tight / TIGHTER, TIGHTEST))  # for the loads, whose points cost next to nothing
        tolerances |= {form: tighter if form.is_load else tight for form in problem.forms if form.on_membrane}
    return tolerances
