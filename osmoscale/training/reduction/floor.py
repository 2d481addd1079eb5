"""A floor for the J that diffusion divides by. It keeps a ROM stable where it squeezes cells more than in training."""

from dataclasses import replace

import numpy as np

from osmoscale import engine
from osmoscale.model.coefficients import determinant
from osmoscale.model.forms import Form
from osmoscale.online.operators import ReducedForm
from osmoscale.online.tolerances import FEW
from osmoscale.training.reduction.sampled_coefficients import SampledCoefficients

SHARE = 0.6  # of the least J in training


def with_floor(
    session: engine.Session,
    snapshots: engine.Snapshots,
    coefficients: SampledCoefficients,
    form: ReducedForm,
    interpolant: engine.Interpolant,
) -> ReducedForm:
    if len(snapshots) > FEW:  # more leave no room for such a squeeze, and reading them again would take long
        return form
    sites = np.unravel_index(interpolant.points, coefficients.shape(Form.DIFFUSION))[2]
    least = session.map(_least_jacobians, (snapshots, coefficients, sites), range(len(snapshots)), batch=FEW)
    return replace(form, floor=SHARE * np.min(list(least), axis=0))


def _least_jacobians(context: tuple[engine.Snapshots, SampledCoefficients, np.ndarray], index: int) -> np.ndarray:
    snapshots, coefficients, sites = context
    rule, least = coefficients.quadrature(Form.DIFFUSION), np.full(len(sites), np.inf)
    for states in snapshots.blocks(index):
        positions = np.moveaxis(rule.mesh.points + states["displacement"], 0, -1)
        least = np.minimum(least, determinant(rule.gradient(positions, sites).swapaxes(1, 2)).min(axis=1))
    return least
