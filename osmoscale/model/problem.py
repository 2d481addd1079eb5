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

# The extensions of the membrane's velocity into the cell. The first is the paper's.
ELASTIC = "elastic"
HARMONIC = "harmonic"

# The two parts of the diffusivity of sliding. A quarter of it or four times as much does nearly as well.
# Stored snapshots and ROMs that slide depend on both.
SLIDING_BY_OSMOSIS = 0.03  # times γ u L
SLIDING_BY_TENSION = 4.0  # times β


@dataclass(frozen=True, eq=False)
class Problem:
    """The discrete osmosis problem, which the solver and its ROMs share.

    Attributes:
        mesh: The reference mesh.
        grid: The time steps.
        space: The parameters.
        shapes: The formula of each initial shape, by the name of the parameter δ that weighs it.
        is_round: Whether the mesh stands for the disk or ball of that `radius`, and not for its own polytope.
        centre: The point about which shapes are taken; by default the origin.
        extension: `ELASTIC` or `HARMONIC`.
        sliding: Whether the membrane's nodes also move along it, back towards their first spacing.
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
        """The forms of its time step: the paper's seven, and the eighth if it slides."""
        return [form for form in Form if self.sliding or form is not Form.SLIDING_LOAD]

    @property
    def motion(self) -> dict[str, Any]:
        """The settings of the mesh's motion that differ from the paper's. It is empty if none does."""
        settings: dict[str, Any] = {}
        if self.extension != ELASTIC:
            settings["extension"] = self.extension
        if self.sliding:
            settings["sliding"] = True
        return settings

    def sliding_diffusivity(self, beta: Any, gamma: Any, u_ext: Any, u_init: Any) -> Any:
        """Return σ, or zero without sliding, for numbers or arrays.

        It keeps up with the membrane's speed, and is smooth in the parameters.
        """
        if not self.sliding:
            return 0 * beta
        typical_u = (u_ext**2 + u_init**2) ** 0.5
        return SLIDING_BY_OSMOSIS * gamma * typical_u * self.length + SLIDING_BY_TENSION * beta

    @cached_property
    def length(self) -> float:
        """The length L by which norms weigh derivatives: the radius of the disk or ball of the cell's volume."""
        return self.radius if self.is_round else self.mesh.equivalent_radius

    @cached_property
    def centred_points(self) -> np.ndarray:
        """The reference nodes less the centroid, (nodes, d). Errors in Ψ are relative to Ψ less the centroid."""
        return self.mesh.points if self.is_round else self.mesh.points - self.mesh.centroid

    def boundary_shapes(self) -> np.ndarray:
        """Return the parts of the membrane's initial displacement, (1 + shapes, boundary nodes, d).

        They are to be weighted by (1, δ_1, δ_2, ...). The first lifts the edge midpoints of a round mesh of degree 2
        onto the sphere. Each other moves a node along its ray from the centre, by its formula times that ray.
        """
        straight = self.mesh.boundary.points
        points = straight
        if self.is_round and self.mesh.degree == 2:
            points = self.radius * straight / np.linalg.norm(straight, axis=1, keepdims=True)

        rays = points - np.array(self.centre or 0.0)
        radial = [Formula(text, f"shapes.{name}")(rays)[:, None] * rays for name, text in self.shapes.items()]
        return np.array([points - straight, *radial])
