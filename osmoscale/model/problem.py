"""Everything that determines a trajectory apart from the values of the varying parameters."""

from dataclasses import dataclass

import numpy as np

from osmoscale.model.formulas import Formula
from osmoscale.model.mesh import Mesh
from osmoscale.model.parameters import ParameterSpace


@dataclass(frozen=True, eq=False)
class Problem:
    """`is_round` says that the mesh stands for the unit disk or ball, not for its own polytope."""

    mesh: Mesh
    end: float
    steps: int
    space: ParameterSpace
    shapes: dict[str, str]
    is_round: bool = False

    @property
    def time_step(self) -> float:
        return self.end / self.steps

    @property
    def times(self) -> np.ndarray:
        return np.linspace(0, self.end, self.steps + 1)

    def boundary_shapes(self) -> np.ndarray:
        """The initial displacement of the boundary, to be weighted by (1, δ_1, ..., δ_L): (1 + L, nodes, d).

        The first entry lifts the edge midpoints of a round mesh of degree 2 onto the sphere.
        """
        straight = points = self.mesh.boundary.points
        if self.is_round and self.mesh.degree == 2:
            points = straight / np.linalg.norm(straight, axis=1, keepdims=True)
        radial = [Formula(text, f"shapes.{name}")(points)[:, None] * points for name, text in self.shapes.items()]
        return np.array([points - straight, *radial])
