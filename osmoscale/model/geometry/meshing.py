"""Filling an outline with about so many nodes. Netgen works on a copy of unit size, so units do not matter."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np

from osmoscale.errors import InputError, OsmoscaleError
from osmoscale.model.geometry import netgen_calls
from osmoscale.model.geometry.inner_nodes import with_inner_nodes
from osmoscale.model.geometry.isolation import Failure, isolated
from osmoscale.model.geometry.membranes import resampled, without_stairs
from osmoscale.model.geometry.nearness import crossing, distances_to
from osmoscale.model.mesh import UNIT_VOLUMES, Mesh, enclosed, oriented

MAX_TRIES = 5  # spacings that are tried for the wanted number of nodes
NODES_TOLERANCE = 0.1  # the fraction by which that number may be missed
ROUNDED_SPACING = {2: 0.92, 3: 0.7}  # by dimension, times the usual: with it a rounded cell mostly needs one try

# The processor time after which Netgen counts as hung.
BASE_SECONDS = 60
SECONDS_PER_ITEM = 0.01  # for each wanted node and each facet of the outline

# The lengths of smoothing that are used, over the cell's radius.
MIN_SMOOTHING = 2.0**-10
MAX_SMOOTHING = 2.0
LEVELS_PER_DOUBLING = 32


class TooThin(InputError):
    """No part of the cell is as thick as the smoothing asks."""


def mesh_outline(outline: Mesh, nodes: int, path: Path, smoothing: float | None = None) -> Mesh:
    """Return a mesh of about so many `nodes` that fills the outline and has its volume. `path` is for messages.

    With `smoothing`, a length in the outline's units, the cell is rounded off, and each simplex has a node inside.
    """
    if not find_spec("netgen"):
        raise OsmoscaleError('mesh.outline needs a mesher. Run pip install "osmoscale[mesh]".')
    unit = unit_outline(outline, path, smoothing)
    try:
        mesh = _mesh_with_about(nodes, unit, is_rounded=bool(smoothing))
    except Failure as reason:
        fix = "try another mesh.smoothing" if smoothing else 'set mesh.smoothing = "auto"'
        raise InputError(
            f"Netgen cannot mesh {path}: {reason}. Raise mesh.nodes, {fix}, or mesh it yourself and give mesh.file."
        ) from None

    # Chords and smoothing change the volume, and the cell's solute goes with that. So the mesh is scaled back to the
    # outline's volume, about a point that keeps its place.
    _, centroid = enclosed(outline)
    radius = radius_of(outline)
    pivot = mesh.centroid if smoothing else 0.0
    scale = radius / mesh.equivalent_radius
    return Mesh(centroid + radius * pivot + scale * (mesh.points - pivot), mesh.cells)


def unit_outline(outline: Mesh, path: Path, smoothing: float | None) -> Mesh:
    """Return the outline moved to the origin and scaled to radius 1; and with `smoothing`, then rounded off."""
    _, centroid = enclosed(outline)
    radius = radius_of(outline)
    # Netgen turns the least change into another mesh, so round-off must not reach it.
    decimals = 6 if smoothing else 9
    unit = Mesh(np.round((outline.points - centroid) / radius, decimals), outline.cells, is_membrane=True)
    if not smoothing:
        return unit

    from osmoscale.model.geometry.rounding import NothingLeft, rounded  # which needs the extra "mesh"

    try:
        return rounded(unit, relative_smoothing(outline, smoothing))
    except NothingLeft:
        raise TooThin(
            f"mesh.smoothing = {smoothing:g} leaves nothing of {path}, whose radius is {radius:.3g} in the file's "
            'units. Give a far shorter length, or "auto".'
        ) from None


def radius_of(outline: Mesh) -> float:
    """Return the radius of the disk or ball that has the volume inside the outline."""
    volume, _ = enclosed(outline)
    return (volume / UNIT_VOLUMES[outline.dimension]) ** (1 / outline.dimension)


def relative_smoothing(outline: Mesh, smoothing: float) -> float:
    """Return `smoothing` over the cell's radius, at the nearest level. So a printed length gives its mesh again."""
    ratio = np.clip(smoothing / radius_of(outline), MIN_SMOOTHING, MAX_SMOOTHING)
    level = round(LEVELS_PER_DOUBLING * np.log2(ratio))
    return 2 ** (level / LEVELS_PER_DOUBLING)


def usual_spacing(dimension: int, nodes: int) -> float:
    """Return the distance between neighbours, for so many `nodes` in a cell of unit radius."""
    width = 1.9 if dimension == 2 else 2.0  # of the square or cube whose lattice stands in for the mesh
    return width / max(1, nodes ** (1 / dimension) - 1)


def departure(mesh: Mesh, outline: Mesh) -> float:
    """Return the largest distance from a vertex of the mesh's boundary or of the outline to the other."""
    boundary = mesh.boundary
    from_outline = distances_to(outline.points, boundary).max()
    from_boundary = distances_to(boundary.points, _with_short_facets(outline)).max()
    return float(max(from_outline, from_boundary))


def _mesh_with_about(nodes: int, unit: Mesh, *, is_rounded: bool) -> Mesh:
    """Return the mesh of a `unit` outline that comes nearest to so many `nodes`, among those of a few spacings."""
    spacing = usual_spacing(unit.dimension, nodes)
    if is_rounded:
        spacing *= ROUNDED_SPACING[unit.dimension]

    meshes: list[Mesh] = []
    for _ in range(MAX_TRIES):
        try:
            mesh = _filled(unit, spacing, nodes)
        except Failure:
            if meshes:
                break
            raise
        if is_rounded:
            mesh = with_inner_nodes(mesh)
        meshes.append(mesh)

        ratio = len(mesh.points) / nodes
        if abs(ratio - 1) <= NODES_TOLERANCE:
            break
        spacing *= ratio ** (1 / unit.dimension)
    return min(meshes, key=lambda mesh: abs(np.log(len(mesh.points) / nodes)))


def _filled(unit: Mesh, spacing: float, nodes: int) -> Mesh:
    """Return Netgen's mesh of a `unit` outline at one `spacing`, or raise `Failure`. `nodes` sets its time limit."""
    if unit.dimension == 2:
        boundary = resampled(unit, spacing)
        fill = netgen_calls.fill_curve
    else:
        boundary = without_stairs(unit, spacing)
        fill = netgen_calls.fill_surface
    if crossing(boundary):
        raise Failure("it has a neck that is narrower than the cells")

    seconds = BASE_SECONDS + SECONDS_PER_ITEM * (nodes + len(unit.cells))
    arrays = isolated(fill, seconds, points=boundary.points, cells=boundary.cells, spacing=spacing)
    cells = arrays["cells"]
    if not cells.size:
        raise Failure("it made no cells")
    used_nodes, renumbered = np.unique(cells, return_inverse=True)
    mesh = oriented(arrays["points"][used_nodes], renumbered.reshape(cells.shape))

    volumes = mesh.volumes()
    whole_volume, _ = enclosed(boundary)
    if abs(volumes.sum() / whole_volume - 1) > 0.5 or volumes.min() <= 0:
        raise Failure("it filled only a part")
    return mesh


def _with_short_facets(outline: Mesh) -> Mesh:
    """Return the outline with its long facets halved until none is left, each on nodes of its own.

    `distances_to` seeks the nearest facet by their centres, and might miss a long one.
    """
    sizes = outline.diameters()
    extent = np.ptp(outline.points, axis=0).max()
    usual_size = np.sqrt(np.median(sizes) * sizes.mean())
    max_length = np.clip(2 * usual_size, extent / 200, extent / 20)

    facets = outline.points[outline.cells]  # (facets, corners, d)
    while True:
        lengths = np.linalg.norm(np.roll(facets, -1, axis=1) - facets, axis=2)  # from each corner to the next
        too_long = np.flatnonzero(lengths.max(axis=1) > max_length)
        if not len(too_long):
            break

        # A facet keeps the first half of its longest edge, and a copy of it gets the second.
        starts = lengths[too_long].argmax(axis=1)
        ends = (starts + 1) % outline.corners
        midpoints = (facets[too_long, starts] + facets[too_long, ends]) / 2
        copies = facets[too_long]
        copies[np.arange(len(too_long)), starts] = midpoints
        facets[too_long, ends] = midpoints
        facets = np.concatenate([facets, copies])

    cells = np.arange(len(facets) * facets.shape[1]).reshape(facets.shape[:2])
    return Mesh(facets.reshape(-1, outline.dimension), cells, is_membrane=True)
