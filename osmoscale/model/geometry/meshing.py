"""Filling an outline with about so many nodes. Netgen works on a copy of unit size, so units do not matter."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np

from osmoscale.errors import InputError, OsmoscaleError
from osmoscale.model.geometry import netgen_calls
from osmoscale.model.geometry.inner_nodes import with_inner_nodes
from osmoscale.model.geometry.isolation import Failure, isolated
from osmoscale.model.geometry.membranes import membrane, without_stairs
from osmoscale.model.geometry.nearness import crossing, distances_to
from osmoscale.model.mesh import UNIT_VOLUMES, Mesh, enclosed, oriented

TRIES, CLOSE = 5, 0.1  # to come within that share of the nodes
SECONDS, SECONDS_PER_ITEM = 60, 0.01
DENSER = {2: 0.92, 3: 0.7}  # by dimension: of the usual spacing, with which a rounded cell mostly needs one try
LEVELS = 32  # of smoothing, from one length to twice that
FINEST = 2.0**-10  # smoothing, over the cell's radius
COARSEST = 2.0


class TooThin(InputError):
    """No part of the cell is as thick as the smoothing asks."""


def mesh_outline(outline: Mesh, nodes: int, path: Path, smoothing: float | None = None) -> Mesh:
    """The mesh has the outline's volume. With `smoothing`, each of its cells has a node inside."""
    if not find_spec("netgen"):
        raise OsmoscaleError('mesh.outline needs a mesher. Run pip install "osmoscale[mesh]".')
    unit = unit_outline(outline, path, smoothing)
    try:
        mesh = _with_about(nodes, unit, is_rounded=bool(smoothing))
    except Failure as reason:
        fix = "try another mesh.smoothing" if smoothing else 'set mesh.smoothing = "auto"'
        raise InputError(
            f"Netgen cannot mesh {path}: {reason}. Raise mesh.nodes, {fix}, or mesh it yourself and give mesh.file."
        ) from None

    # Chords and smoothing change the volume, and the cell's solute goes with that.
    centroid, radius = enclosed(outline)[1], radius_of(outline)
    middle = mesh.centroid if smoothing else 0.0
    return Mesh(centroid + radius * middle + radius / mesh.equivalent_radius * (mesh.points - middle), mesh.cells)


def unit_outline(outline: Mesh, path: Path, smoothing: float | None) -> Mesh:
    """About the origin and of radius 1; and then rounded off."""
    centroid, radius = enclosed(outline)[1], radius_of(outline)
    # Netgen turns the least change into another mesh, so round-off must not reach it.
    unit = Mesh(np.round((outline.points - centroid) / radius, 6 if smoothing else 9), outline.cells, is_surface=True)
    if not smoothing:
        return unit
    from osmoscale.model.geometry.rounding import NothingLeft, rounded

    try:
        return rounded(unit, relative_smoothing(outline, smoothing))
    except NothingLeft:
        raise TooThin(
            f"mesh.smoothing = {smoothing:g} leaves nothing of {path}, whose radius is {radius:.3g} in the file's "
            'units. Give a far shorter length, or "auto".'
        ) from None


def radius_of(outline: Mesh) -> float:
    """That of the disk or ball of its volume."""
    return (enclosed(outline)[0] / UNIT_VOLUMES[outline.dimension]) ** (1 / outline.dimension)


def relative_smoothing(outline: Mesh, smoothing: float) -> float:
    """Over the cell's radius, at the nearest of some levels: so a length that is printed gives its mesh again."""
    ratio = np.clip(smoothing / radius_of(outline), FINEST, COARSEST)
    return 2 ** (round(LEVELS * np.log2(ratio)) / LEVELS)


def usual_spacing(dimension: int, nodes: int) -> float:
    """Of so many nodes in a cell of unit radius."""
    return (1.9 if dimension == 2 else 2.0) / max(1, nodes ** (1 / dimension) - 1)


def _with_about(nodes: int, unit: Mesh, *, is_rounded: bool) -> Mesh:
    spacing, meshes = usual_spacing(unit.dimension, nodes), list[Mesh]()
    if is_rounded:
        spacing *= DENSER[unit.dimension]
    for _ in range(TRIES):
        try:
            mesh = _filled(unit, spacing, nodes)
        except Failure:
            if meshes:
                break
            raise
        meshes.append(with_inner_nodes(mesh) if is_rounded else mesh)
        if abs(len(meshes[-1].points) / nodes - 1) <= CLOSE:
            break
        spacing *= (len(meshes[-1].points) / nodes) ** (1 / unit.dimension)
    return min(meshes, key=lambda mesh: abs(np.log(len(mesh.points) / nodes)))


def departure(mesh: Mesh, outline: Mesh) -> float:
    """The largest distance from a vertex of the mesh's boundary or of the outline to the other."""
    boundary = mesh.boundary
    return float(max(distances_to(outline.points, boundary).max(), distances_to(boundary.points, _even(outline)).max()))


def _even(outline: Mesh) -> Mesh:
    """With its long facets halved, since the nearest one is sought by their centres."""
    facets, sizes, extent = outline.points[outline.cells], outline.diameters(), np.ptp(outline.points, axis=0).max()
    longest = np.clip(2 * np.sqrt(np.median(sizes) * sizes.mean()), extent / 200, extent / 20)
    while True:
        lengths = np.linalg.norm(np.roll(facets, -1, axis=1) - facets, axis=2)
        rows, starts = np.flatnonzero(lengths.max(axis=1) > longest), lengths.argmax(axis=1)
        if not len(rows):
            cells = np.arange(facets.shape[0] * facets.shape[1]).reshape(facets.shape[:2])
            return Mesh(facets.reshape(-1, outline.dimension), cells, is_surface=True)
        starts, ends, halves = starts[rows], (starts[rows] + 1) % outline.corners, facets[rows]
        facets[rows, ends] = halves[np.arange(len(rows)), starts] = (facets[rows, starts] + facets[rows, ends]) / 2
        facets = np.concatenate([facets, halves])


def _filled(unit: Mesh, spacing: float, nodes: int) -> Mesh:
    boundary = membrane(unit, spacing) if unit.dimension == 2 else without_stairs(unit, spacing)
    if crossing(boundary):
        raise Failure("it has a neck that is narrower than the cells")
    fill = netgen_calls.fill_curve if unit.dimension == 2 else netgen_calls.fill_surface
    seconds = SECONDS + SECONDS_PER_ITEM * (nodes + len(unit.cells))
    arrays = isolated(fill, seconds, points=boundary.points, cells=boundary.cells, spacing=spacing)
    if not arrays["cells"].size:
        raise Failure("it made no cells")
    used, cells = np.unique(arrays["cells"], return_inverse=True)
    mesh = oriented(arrays["points"][used], cells.reshape(arrays["cells"].shape))
    if abs(mesh.volumes().sum() / enclosed(boundary)[0] - 1) > 0.5 or mesh.volumes().min() <= 0:
        raise Failure("it filled only a part")
    return mesh
