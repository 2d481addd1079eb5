"""Small random displacements of the membrane, along the POD modes, that are added to the EI's training states.

In the snapshots no mode varies alone, so an interpolant of them says nothing of a coefficient's derivative along one.
But those derivatives decide whether a ROM's errors decay or grow.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from osmoscale.model.mesh import Mesh
from osmoscale.model.quadrature import Quadrature


@dataclass(frozen=True, eq=False)
class Perturbation:
    """Gives each training state a random combination of the `directions`, with standard normal weights."""

    directions: np.ndarray  # (K_Ψ, the membrane's nodes, d)
    nodes: np.ndarray  # the numbers that those nodes have in the cell, ascending

    @classmethod
    def along(cls, modes: np.ndarray, mesh: Mesh, strain: float) -> Self:
        """Scale displacement `modes` (K_Ψ, nodes, d) so that together they change the tangents by about `strain`."""
        rule = Quadrature(mesh.boundary)
        extent = np.ptp(mesh.points, axis=0).max()
        # Round-off decides the sign of a POD mode. So each is turned to the side of one fixed random field.
        orientation = np.random.default_rng(0).standard_normal(mesh.boundary.points.shape)

        directions = modes[:, mesh.boundary_nodes]
        for direction in directions:
            slope = np.abs(rule.gradient(direction)).max()
            shift = np.abs(direction).max() / extent  # a mode that only shifts the cell has no slope
            scale = strain / np.sqrt(len(modes)) / max(slope, shift)
            direction *= np.copysign(scale, np.vdot(direction, orientation))
        return cls(directions, mesh.boundary_nodes)

    def __call__(self, row: int, steps: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Return the perturbation of the trajectory in that `row` of the store: (steps, nodes × d).

        A state always gets the same, whichever other `steps` and `nodes` are asked for with it.
        """
        weights = np.random.default_rng(row).standard_normal((steps.max() + 1, len(self.directions)))
        directions = self.directions[:, np.searchsorted(self.nodes, nodes)]
        return np.tensordot(weights[steps], directions, axes=1).reshape(len(steps), -1)
