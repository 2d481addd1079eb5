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
FEW_FOR_ROUND = 500
FEW_FOR_OUTLINE = 20_000

OUTLINE_ORDER = 1.5  # as measured, for either degree: the membrane stays a polygon, and is smoothed by its spacing
LEAST_CHANGE = 1.25  # the factor by which the two meshes' numbers of cells must differ


class NoOtherMesh(Exception):
    """There is no second mesh of the cell. The message says why, as a clause."""


class OtherMesh(NamedTuple):
    """The problem on a second mesh. The first mesh's error is `factor` times the difference (Richardson's estimate)."""

    problem: Problem
    factor: float


def other_mesh(problem: Problem, section: MeshSection) -> OtherMesh:
    """Return the problem on a finer or a coarser mesh, or raise `NoOtherMesh`. `section` has no "auto"."""
    if section.file and not section.smoothing:
        raise NoOtherMesh("mesh.file gives only one mesh of the cell")

    mesh = problem.mesh
    few = FEW_FOR_ROUND if problem.is_round else FEW_FOR_OUTLINE
    # The sizes of meshes come in steps, so the first that is tried may be too like the problem's.
    multiples = (2, 4, 8) if mesh.vertex_count <= few else (1 / 2, 1 / 4)
    for multiple in multiples:
        other = _mesh_of_cell(problem, section, round(multiple * mesh.vertex_count))
        cell_ratio = len(mesh.cells) / len(other.cells)
        if max(cell_ratio, 1 / cell_ratio) >= LEAST_CHANGE:
            error_ratio = cell_ratio ** (order_in_space(problem) / mesh.dimension)  # the other's over the first's
            if mesh.degree == 2:
                other = other.quadratic()
            return OtherMesh(replace(problem, mesh=other), factor=1 / abs(error_ratio - 1))
    raise NoOtherMesh("the mesher gives about the same mesh for any number of nodes")


def order_in_space(problem: Problem) -> float:
    """Return the power of the mesh's spacing with which the solver's error falls."""
    return problem.mesh.degree + 1 if problem.is_round else OUTLINE_ORDER


def _mesh_of_cell(problem: Problem, section: MeshSection, nodes: int) -> Mesh:
    """Return a mesh of the problem's cell, of degree 1 and with about so many nodes."""
    if problem.is_round:
        return round_mesh(problem.mesh.dimension, nodes, section.radius)

    path = Path(section.outline or section.file or "")
    try:
        return Outline.of(section).meshed(cast(float | None, section.smoothing), nodes)
    except OsmoscaleError as error:
        cause = str(error).replace(str(path), path.name)  # it goes into model files, which name no folders
        raise NoOtherMesh(f"a second mesh could not be made ({cause})") from None
