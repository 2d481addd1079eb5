"""The floor that snapshots in single precision put under the tolerances.

A derivative on the mesh magnifies their rounding by L / h, the cell's size over the mesh's spacing. An EI that aimed
below that would pick every snapshot.
"""

from math import ceil
from typing import Any, NamedTuple

import numpy as np

from osmoscale import engine
from osmoscale.engine.internal import Trajectory, selection_of
from osmoscale.host.spacing import even_indices
from osmoscale.model.problem import Problem
from osmoscale.training.reduction.sampled_coefficients import CoefficientFamily

ROUND_OFF = 2.0**-24  # relative, in single precision
# An EI's tolerance must be so many times the rounding of its values. Interpolation magnifies that about sixfold, and a
# greedy that aims lower goes on for thousands of points.
HEADROOM = 8
MAX_FLOOR = 0.5  # a tolerance must stay below 1 to ask for anything

# The sample on which the rounding is measured.
SAMPLED_TRAJECTORIES = 8
SAMPLED_STEPS = 6  # of each, beside the first, which is the shortest
SAMPLED_TILES = 4  # of sites


def least_tolerance(problem: Problem) -> float:
    """Estimate the floor from the mesh alone, so that a campaign can be refused before it solves."""
    spacing = problem.mesh.diameters().min() / problem.mesh.degree
    return float(2 * ROUND_OFF * problem.length / spacing)


class _Context(NamedTuple):
    """The coefficients whose rounding is measured, and the snapshots that they are computed from."""

    snapshots: engine.Snapshots
    families: list[CoefficientFamily]


def least_form_tolerances(
    session: engine.Session, snapshots: engine.Snapshots, families: list[CoefficientFamily]
) -> dict[str, float]:
    """Measure the floor of each form: from how much its coefficient changes if some states are rounded otherwise."""
    indices = even_indices(len(snapshots), SAMPLED_TRAJECTORIES)
    by_trajectory = list(session.map(_changes, _Context(snapshots, families), indices))

    floors = {}
    for form in by_trajectory[0]:
        change, scale = np.max([changes[form] for changes in by_trajectory], axis=0)
        floor = min(MAX_FLOOR, HEADROOM * change / (scale or 1))
        floors[form] = float(f"{floor:.1e}")  # two digits, so that round-off does not move it
    return floors


class _Jittered:
    """A trajectory whose values are off at random by up to their rounding."""

    def __init__(self, trajectory: Trajectory) -> None:
        self.parameters = trajectory.parameters
        self._trajectory = trajectory
        self._rng = np.random.default_rng(0)

    def read(self, *arguments: Any) -> np.ndarray:
        """Return what the trajectory's `read` does, with fresh random errors."""
        values = self._trajectory.read(*arguments)
        return values * (1 + self._rng.uniform(-ROUND_OFF, ROUND_OFF, values.shape))


def _changes(context: _Context, index: int) -> dict[str, np.ndarray]:
    """Return each coefficient's largest change by jitter, and its largest value, on one trajectory: (2,)."""
    trajectory = selection_of(context.snapshots).trajectory(index)
    steps = np.union1d([1], even_indices(trajectory.store.steps, SAMPLED_STEPS))
    changes: dict[str, np.ndarray] = {}
    for family in context.families:
        changes |= _changes_in_family(family, trajectory, steps)
    return changes


def _changes_in_family(family: CoefficientFamily, trajectory: Trajectory, steps: np.ndarray) -> dict[str, np.ndarray]:
    """Return the `_changes` of one family's forms, at these steps and at evenly spaced sites."""
    sites = even_indices(family.sites, SAMPLED_TILES * family.tile)
    part = family.part(sites)
    jittered: Any = _Jittered(trajectory)  # it has as much of a `Trajectory` as an unperturbed part reads
    stored_inputs = np.ascontiguousarray(part.read(trajectory, steps).T)
    jittered_inputs = np.ascontiguousarray(part.read(jittered, steps).T)

    forms = list(family.widths)
    changes = {form: np.zeros(2) for form in forms}
    for tile in range(ceil(len(sites) / family.tile)):
        stored_values = part.values(stored_inputs, tile, forms)
        jittered_values = part.values(jittered_inputs, tile, forms)
        for form, values, changed in zip(forms, stored_values, jittered_values):
            changes[form] = np.maximum(changes[form], [np.abs(values - changed).max(), np.abs(values).max()])
    return changes
