"""The cell that `[mesh]` describes: built in, read from a file, or meshed from an outline."""

from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from zipfile import BadZipFile

import numpy as np

from osmoscale.engine.storage.checkpoints import digest
from osmoscale.errors import InputError, refuse_if_newer
from osmoscale.host.files import replacing
from osmoscale.host.progress import say
from osmoscale.model.geometry.mesh_files import read_mesh
from osmoscale.model.geometry.meshing import departure, mesh_outline
from osmoscale.model.geometry.outlines import read_outline
from osmoscale.model.mesh import Mesh
from osmoscale.model.round_meshes import round_mesh
from osmoscale.training.config import MAX_NODES, MeshSection

FORMAT_VERSION = 1
MAX_MISS = 500  # between the nodes of a stored mesh and an odd number that it may have been asked to have


class MeshedOutline(NamedTuple):
    """Kept as `mesh.npz`, since another version of the mesher would give another mesh."""

    key: str
    mesh: Mesh

    def save(self, folder: Path) -> None:
        with replacing(folder / "mesh.npz") as file:
            np.savez(file, format_version=FORMAT_VERSION, key=self.key, points=self.mesh.points, cells=self.mesh.cells)


class Cell(NamedTuple):
    mesh: Mesh
    centre: list[float] | None
    meshed: MeshedOutline | None


def cell_of(section: MeshSection, folder: Path | None) -> Cell:
    centre, meshed = section.centre, None
    if section.outline:
        meshed = _meshed(Path(section.outline), section.nodes, folder)
        mesh, centre = meshed.mesh, centre or meshed.mesh.centroid.tolist()
    elif section.file:
        mesh = read_mesh(Path(section.file))
    else:
        mesh = round_mesh(section.dimension, section.nodes, section.radius)
    if centre and len(centre) != mesh.dimension:
        raise InputError(
            f"mesh.centre has {len(centre)} coordinates, but the cell is in {mesh.dimension}D. Give as many."
        )

    if section.degree == 2 and len(mesh.points) <= MAX_NODES:
        mesh = mesh.quadratic()
    if len(mesh.points) > 1.02 * MAX_NODES:  # a built-in mesh may round up
        raise InputError(
            f"The mesh has {len(mesh.points):,} nodes, over the limit of {MAX_NODES:,}. Use a coarser one."
        )
    return Cell(mesh, centre if centre and any(centre) else None, meshed)


def _meshed(path: Path, nodes: int, folder: Path | None) -> MeshedOutline:
    outline = read_outline(path)
    key, stored = _key(outline, nodes), _stored(folder) if folder else None
    mesh = stored.mesh if stored and stored.key == key else mesh_outline(outline, nodes, path)
    distance = departure(mesh, outline)
    say(
        f"The mesh of {path.name} has {len(mesh.points):,} nodes, and departs from the outline by at most "
        f"{distance:.2g} ({distance / mesh.equivalent_radius:.2%} of the cell's radius)."
    )
    return MeshedOutline(key, mesh)


def nodes_of_stored_mesh(path: Path, folder: Path) -> int | None:
    """The `mesh.nodes` with which the folder's mesh was made from that outline. Only its key tells."""
    if not (stored := _stored(folder)):
        return None
    outline, count = read_outline(path), len(stored.mesh.points)
    usual = [digits * 10**power for power in range(6) for digits in range(1, 100)]
    near = range(max(1, count - MAX_MISS), count + MAX_MISS)
    return next((nodes for nodes in (*usual, *near) if _key(outline, nodes) == stored.key), None)


def _key(outline: Mesh, nodes: int) -> str:
    return digest(outline.points, outline.cells, nodes)


def _stored(folder: Path) -> MeshedOutline | None:
    path, version, stored = folder / "mesh.npz", 0, None
    with suppress(OSError, ValueError, EOFError, KeyError, BadZipFile), np.load(path, allow_pickle=False) as archive:
        version = int(archive["format_version"])
        stored = MeshedOutline(str(archive["key"]), Mesh(archive["points"], archive["cells"]))
    refuse_if_newer(path, version, FORMAT_VERSION)
    return stored
