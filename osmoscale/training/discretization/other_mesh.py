"""A second mesh of the same cell, whose difference from the first tells that one's error."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, cast

from osmoscale.errors import OsmoscaleError
from osmoscale.model.mesh import Mesh
from osmoscale.model.problem import Problem
from osmoscale.model.round_meshes import round_mesh
from osmoscale.training.config import MeshSection
from osmoscale.training.outline import Outline

# Up to so many vertices, the other mesh has twice as many; beyond, half. A finer one costs more, but tells the error
# also where that does not fall with its order yet. An outline's features take longer to get there.
FEW_FOR_ROUND, FEW_FOR_OUTLINE = 500, 20_000
OUTLINE_ORDER = 1.5  # as measured, for either degree: the membrane stays a polygon, and is smoothed by its spacing
LEAST_CHANGE = 1.25  # in the number of cells


class NoOtherMesh(Exception):
    """With the reason, as a clause."""


class OtherMesh(NamedTuple):
    """The first mesh's error is `factor` times the difference (Richardson's estimate)."""

    problem: Problem
    factor: float


def other_mesh(problem: Problem, section: MeshSection) -> OtherMesh:
    """`section` has no "auto"."""
    if section.file and not section.smoothing:
        raise NoOtherMesh("mesh.file gives only one mesh of the cell")
    mesh, vertices = problem.mesh, problem.mesh.vertex_count
    is_few = vertices <= (FEW_FOR_ROUND if problem.is_round else FEW_FOR_OUTLINE)
    for multiple in (2, 4, 8) if is_few else (1 / 2, 1 / 4):  # meshes come in steps, so the first may be too alike
        other = _meshed(problem, section, round(multiple * vertices))
        ratio = len(mesh.cells) / len(other.cells)
        if max(ratio, 1 / ratio) >= LEAST_CHANGE:
            order = mesh.degree + 1 if problem.is_round else OUTLINE_ORDER
            factor = 1 / abs(ratio ** (order / mesh.dimension) - 1)
            return OtherMesh(replace(problem, mesh=other.quadratic() if mesh.degree == 2 else other), factor)
    raise NoOtherMesh("the mesher gives about the same mesh for any number of nodes")


def _meshed(problem: Problem, section: MeshSection, nodes: int) -> Mesh:
    if problem.is_round:
        return round_mesh(problem.mesh.dimension, nodes, section.radius)
    path = Path(section.outline or section.file or "")
    try:
        return Outline.of(section).meshed(cast(float | None, section.smoothing), nodes)
    except OsmoscaleError as error:
        raise NoOtherMesh(f"a second mesh could not be made ({str(error).replace(str(path), path.name)})") from None
