"""Everything that determines a trajectory apart from the values of the varying parameters."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from osmoscale.model.forms import Form
from osmoscale.model.formulas import Formula
from osmoscale.model.mesh import Mesh
from osmoscale.model.parameters import ParameterSpace
from osmoscale.model.time_grid import TimeGrid

ELASTIC, HARMONIC = "elastic", "harmonic"  # the extensions of the membrane's velocity. The first is the paper's
# The diffusivity of sliding, in γ u L and in β. A quarter of it or four times as much does nearly as well.
# Stored snapshots and ROMs that slide depend on both.
SLIDING_BY_OSMOSIS, SLIDING_BY_TENSION = 0.03, 4.0


@dataclass(frozen=True, eq=False)
class Problem:
    """`is_round` says that the mesh stands for the disk or ball of that `radius`, not for its own polytope.

    Shapes are taken about `centre`, or about the origin. With `sliding`, the membrane's nodes also move along it, back
    towards their first spacing.
    """

    mesh: Mesh
    grid: TimeGrid
    space: ParameterSpace
    shapes: dict[str, str]
    is_round: bool = False
    radius: float = 1.0
    centre: list[float] | None = None
    extension: str = ELASTIC
    sliding: bool = False

    @property
    def forms(self) -> list[Form]:
        return [form for form in Form if self.sliding or form is not Form.SLIDING_LOAD]

    @property
    def motion(self) -> dict[str, Any]:
        """How the mesh moves, as far as that is not the paper's way."""
        extension = {} if self.extension == ELASTIC else {"extension": self.extension}
        return extension | ({"sliding": True} if self.sliding else {})

    def sliding_diffusivity(self, beta: Any, gamma: Any, u_ext: Any, u_init: Any) -> Any:
        """σ, for numbers or arrays. It keeps up with the membrane's speed, and is smooth in the parameters."""
        if not self.sliding:
            return 0 * beta
        return SLIDING_BY_OSMOSIS * gamma * (u_ext**2 + u_init**2) ** 0.5 * self.length + SLIDING_BY_TENSION * beta

    @cached_property
    def length(self) -> float:
        """L, by which norms weigh derivatives: the radius of the disk or ball of the cell's volume."""
        return self.radius if self.is_round else self.mesh.equivalent_radius

    @cached_property
    def centred_points(self) -> np.ndarray:
        """The identity less the centroid, which errors in Ψ are relative to."""
        return self.mesh.points if self.is_round else self.mesh.points - self.mesh.centroid

    def boundary_shapes(self) -> np.ndarray:
        """The initial displacement of the boundary, to be weighted by (1, δ_1, ..., δ_L): (1 + L, nodes, d).

        The first entry lifts the edge midpoints of a round mesh of degree 2 onto the sphere.
        """
        straight = points = self.mesh.boundary.points
        if self.is_round and self.mesh.degree == 2:
            points = self.radius * straight / np.linalg.norm(straight, axis=1, keepdims=True)
        rays = points - np.array(self.centre or 0.0)
        radial = [Formula(text, f"shapes.{name}")(rays)[:, None] * rays for name, text in self.shapes.items()]
        return np.array([points - straight, *radial])
