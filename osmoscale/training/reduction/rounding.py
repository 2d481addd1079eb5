"""The floor that snapshots in single precision put under the tolerances.

A derivative on the mesh magnifies their rounding by L / h. An EI that aimed below it would pick every snapshot.
"""

from typing import Any

import numpy as np

from osmoscale import engine
from osmoscale.engine.internal import Trajectory, selection_of
from osmoscale.host.spacing import evenly
from osmoscale.model.problem import Problem
from osmoscale.training.reduction.sampled_coefficients import Coefficients

UNIT = 2.0**-24  # the round-off of single precision
# Of an EI's tolerance over the rounding of its values. Interpolation magnifies that about sixfold, and a greedy that
# aims lower goes on for thousands of points.
HEADROOM = 8
SAMPLED_TRAJECTORIES, SAMPLED_STEPS, SAMPLED_TILES = 8, 6, 4


def least_tolerance(problem: Problem) -> float:
    """From the mesh alone, so that a campaign can be refused before it solves."""
    spacing = problem.mesh.diameters().min() / problem.mesh.degree
    return float(2 * UNIT * problem.length / spacing)


def least_form_tolerances(
    session: engine.Session, snapshots: engine.Snapshots, families: list[Coefficients]
) -> dict[str, float]:
    """For each coefficient, from how much it changes when some stored states are rounded otherwise."""
    found = list(session.map(_changes, (snapshots, families), evenly(len(snapshots), SAMPLED_TRAJECTORIES)))
    floors = {}
    for name in found[0]:
        change, scale = np.max([each[name] for each in found], axis=0)
        floors[name] = float(f"{min(0.5, HEADROOM * change / (scale or 1)):.1e}")  # round-off must not move it
    return floors


class _Jittered:
    """A trajectory whose values are off by up to their rounding."""

    def __init__(self, trajectory: Trajectory) -> None:
        self._trajectory, self.parameters = trajectory, trajectory.parameters
        self._random = np.random.default_rng(0)

    def read(self, *arguments: Any) -> np.ndarray:
        values = self._trajectory.read(*arguments)
        return values * (1 + self._random.uniform(-UNIT, UNIT, values.shape))


def _changes(context: tuple[engine.Snapshots, list[Coefficients]], index: int) -> dict[str, np.ndarray]:
    """Each coefficient's largest change, and its largest value."""
    snapshots, families = context
    trajectory = selection_of(snapshots).trajectory(index)
    steps = np.union1d([1], evenly(trajectory.store.steps, SAMPLED_STEPS))
    found: dict[str, Any] = {}
    for family in families:
        sites, names = evenly(family.sites, SAMPLED_TILES * family.tile), list(family.widths)
        part = family.part(sites)
        sources: list[Any] = [trajectory, _Jittered(trajectory)]
        stored, jittered = (np.ascontiguousarray(part.read(source, steps).T) for source in sources)
        for tile in range(-(-len(sites) // family.tile)):
            for name, values, others in zip(
                names, part.values(stored, tile, names), part.values(jittered, tile, names)
            ):
                found[name] = np.maximum(found.get(name, 0), [np.abs(values - others).max(), np.abs(values).max()])
    return found
