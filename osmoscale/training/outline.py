"""A user's outline, and the mesh that a campaign folder keeps of it."""

import json
import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Self
from zipfile import BadZipFile

import numpy as np

from osmoscale.engine.storage.checkpoints import digest
from osmoscale.errors import refuse_if_newer
from osmoscale.host.files import replacing
from osmoscale.model.geometry.mesh_files import read_mesh
from osmoscale.model.geometry.meshing import mesh_outline, relative_smoothing
from osmoscale.model.geometry.outlines import read_outline
from osmoscale.model.geometry.traces import Note
from osmoscale.model.mesh import Mesh
from osmoscale.training.config import AUTO, MeshSection

FORMAT_VERSION = 2
MAX_MISS = 500  # between the nodes of a stored mesh and an odd number that it may have been asked to have


@dataclass(frozen=True, eq=False)
class Outline:
    """The membrane as it was given: that of `mesh.outline`, or the boundary of `mesh.file`."""

    membrane: Mesh
    path: Path
    nodes: int
    _meshes: dict[tuple[int, float | None], Mesh] = field(default_factory=dict)

    @classmethod
    def of(cls, section: MeshSection, note: Note = lambda _: None) -> Self:
        if section.outline:
            path = Path(section.outline)
            return cls(
                read_outline(path, section.cell, is_smoothed=bool(section.smoothing), note=note), path, section.nodes
            )
        assert section.file
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* counts as membrane")  # smoothing fills it
            mesh = read_mesh(Path(section.file))
        return cls(mesh.boundary, Path(section.file), len(mesh.points))

    def meshed(self, smoothing: float | None, nodes: int | None = None) -> Mesh:
        nodes = nodes or self.nodes
        if (nodes, smoothing) not in self._meshes:
            self._meshes[nodes, smoothing] = mesh_outline(self.membrane, nodes, self.path, smoothing)
        return self._meshes[nodes, smoothing]

    def changed_share(self, mesh: Mesh) -> float:
        from osmoscale.model.geometry.rounding import changed_share  # which needs the extra "mesh"

        return changed_share(self.membrane, mesh.boundary)

    def key(self, section: MeshSection, nodes: int | None = None) -> str:
        """Of all that decides its mesh. "auto" leaves out the box, so that a campaign may widen its ranges."""
        settings: list[Any] = [nodes or self.nodes]
        if section.smoothing == AUTO:
            settings += [AUTO, section.extension, section.sliding, section.degree]
        elif section.smoothing:
            settings.append(f"{relative_smoothing(self.membrane, float(section.smoothing)):.6g}")
        return digest(self.membrane.points, self.membrane.cells, *settings)


class MeshedOutline(NamedTuple):
    """Kept as `mesh.npz`, since another version of the mesher would give another mesh, and "auto" takes time.

    Attributes:
        smoothing: As it was asked for.
        chosen: The keys of `[mesh]` that "auto" has set.
        changed: The share of the area or volume that lies in only one of outline and mesh; None without smoothing.
        outline: None in version 1.
    """

    key: str
    mesh: Mesh
    smoothing: float | str | None
    chosen: dict[str, Any]
    changed: float | None
    outline: Mesh | None

    def save(self, folder: Path) -> None:
        assert self.outline
        with replacing(folder / "mesh.npz") as file:
            np.savez(
                file,
                format_version=FORMAT_VERSION,
                key=self.key,
                points=self.mesh.points,
                cells=self.mesh.cells,
                smoothing=json.dumps({"asked": self.smoothing, "chosen": self.chosen, "changed": self.changed}),
                outline_points=self.outline.points,
                outline_cells=self.outline.cells,
            )


def stored_mesh(folder: Path) -> MeshedOutline | None:
    path, version, stored = folder / "mesh.npz", 0, None
    with suppress(OSError, ValueError, EOFError, KeyError, BadZipFile), np.load(path, allow_pickle=False) as archive:
        version = int(archive["format_version"])
        key, mesh = str(archive["key"]), Mesh(archive["points"], archive["cells"])
        if version == 1:
            return MeshedOutline(key, mesh, None, {}, None, None)
        smoothing = json.loads(str(archive["smoothing"]))
        outline = Mesh(archive["outline_points"], archive["outline_cells"], is_surface=True)
        stored = MeshedOutline(key, mesh, smoothing["asked"], smoothing["chosen"], smoothing["changed"], outline)
    refuse_if_newer(path, version, FORMAT_VERSION)
    return stored


def smoothing_of_stored_mesh(section: MeshSection, folder: Path) -> float | str | None:
    """The `mesh.smoothing` that gives the folder's mesh with the other keys of `section`, if another one does."""
    stored = stored_mesh(folder)
    if not stored or not (section.outline or section.file) or (stored.smoothing or 0) == (section.smoothing or 0):
        return None
    earlier = section.model_copy(update={"smoothing": stored.smoothing})
    return (stored.smoothing or 0) if Outline.of(section).key(earlier) == stored.key else None


def nodes_of_stored_mesh(section: MeshSection, folder: Path) -> int | None:
    """The `mesh.nodes` with which the folder's mesh was made from that section's outline. Only its key tells."""
    if not (stored := stored_mesh(folder)):
        return None
    outline, count = Outline.of(section), len(stored.mesh.points)
    usual = [digits * 10**power for power in range(6) for digits in range(1, 100)]
    near = range(max(1, count - MAX_MISS), count + MAX_MISS)
    return next((nodes for nodes in (*usual, *near) if outline.key(section, nodes) == stored.key), None)
