"""The cell that `[mesh]` describes: built in, read from a file, or meshed from an outline."""

from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from zipfile import BadZipFile

import numpy as np

from osmoscale.engine.storage.checks import digest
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
        unit = round_mesh(2 if section.shape == "disk" else 3, section.nodes)
        mesh = Mesh(section.radius * unit.points, unit.cells)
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
    key = digest(outline.points, outline.cells, nodes)
    mesh = (_stored(folder / "mesh.npz", key) if folder else None) or mesh_outline(outline, nodes, path)
    distance = departure(mesh, outline)
    say(
        f"The mesh of {path.name} has {len(mesh.points):,} nodes, and departs from the outline by at most "
        f"{distance:.2g} ({distance / mesh.equivalent_radius:.2%} of the cell's radius)."
    )
    return MeshedOutline(key, mesh)


def _stored(path: Path, key: str) -> Mesh | None:
    version, mesh = 0, None
    with suppress(OSError, ValueError, EOFError, KeyError, BadZipFile), np.load(path, allow_pickle=False) as archive:
        version = int(archive["format_version"])
        mesh = Mesh(archive["points"], archive["cells"]) if archive["key"] == key else None
    refuse_if_newer(path, version, FORMAT_VERSION)
    return mesh
