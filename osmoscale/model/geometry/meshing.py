"""Filling an outline with about so many nodes. Netgen works on a copy of unit size, so units do not matter."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np

from osmoscale.errors import InputError, OsmoscaleError
from osmoscale.model.geometry import netgen_calls
from osmoscale.model.geometry.isolation import Failure, isolated
from osmoscale.model.geometry.nearness import crossing, distances_to
from osmoscale.model.geometry.outlines import enclosed
from osmoscale.model.geometry.smoothing import membrane, rounded_off
from osmoscale.model.mesh import UNIT_VOLUMES, Mesh, oriented

TRIES, CLOSE = 5, 0.1  # to come within that share of the nodes
SECONDS, SECONDS_PER_ITEM = 60, 0.01


def mesh_outline(outline: Mesh, nodes: int, path: Path) -> Mesh:
    """The mesh has the outline's volume."""
    if not find_spec("netgen"):
        raise OsmoscaleError('mesh.outline needs a mesher. Run pip install "osmoscale[mesh]".')
    d, (volume, centroid) = outline.dimension, enclosed(outline)
    radius = (volume / UNIT_VOLUMES[d]) ** (1 / d)
    unit = Mesh(np.round((outline.points - centroid) / radius, 9), outline.cells, is_surface=True)

    spacing, meshes = (1.9 if d == 2 else 2.0) / max(1, nodes ** (1 / d) - 1), list[Mesh]()
    for _ in range(TRIES):
        try:
            meshes.append(_filled(unit, spacing, nodes))
        except Failure as reason:
            if meshes:
                break
            raise InputError(
                f"Netgen cannot mesh {path}: {reason}. Raise mesh.nodes, smooth the outline, "
                "or mesh it yourself and give mesh.file."
            ) from None
        if abs(len(meshes[-1].points) / nodes - 1) <= CLOSE:
            break
        spacing *= (len(meshes[-1].points) / nodes) ** (1 / d)
    mesh = min(meshes, key=lambda mesh: abs(np.log(len(mesh.points) / nodes)))
    # Chords cut off a little, and the cell's solute goes with its volume.
    return Mesh(centroid + radius / mesh.equivalent_radius * mesh.points, mesh.cells)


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
    boundary = membrane(unit, spacing) if unit.dimension == 2 else rounded_off(unit, spacing)
    if crossing(boundary) is not None:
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
