"""The tolerance of each form's interpolant. Those on the membrane decide whether a ROM is stable."""

from osmoscale.model.problem import Problem
from osmoscale.model.time_grid import BDF2

FEW_TRAJECTORIES = 64  # trajectories. A training set of up to so many leaves out shapes that a ROM passes through


def is_perturbed(problem: Problem, trajectories: int) -> bool:
    """Return whether the membrane's interpolants are trained on perturbed states, given so many `trajectories`.

    They may amplify a shape that they have not seen. Euler's steps damp that; BDF2's do not, and nor does sliding.
    """
    return problem.sliding or (problem.grid.scheme == BDF2 and trajectories <= FEW_TRAJECTORIES)


def form_tolerances(pod_tolerance: float, ei_tolerance: float, problem: Problem, trajectories: int) -> dict[str, float]:
    """Return the EI tolerance of each form: `ei_tolerance`, unless stability needs it as tight as the POD.

    The loads of curvature and sliding always need that, since they are explicit and let solves diverge otherwise.
    With perturbed states, all forms on the membrane do.
    """
    tight = min(pod_tolerance, ei_tolerance)
    if is_perturbed(problem, trajectories):
        return {form: tight if form.on_membrane else ei_tolerance for form in problem.forms}
    return {form: tight if form.is_explicit_diffusion else ei_tolerance for form in problem.forms}
