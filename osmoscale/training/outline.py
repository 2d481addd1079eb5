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

FORMAT_VERSION = 2  # of `mesh.npz`
MAX_MISS = 500  # nodes, by which a stored mesh is taken to miss a `mesh.nodes` that is not a round number


@dataclass(frozen=True, eq=False)
class Outline:
    """The membrane as the user gave it: that of `mesh.outline`, or the boundary of `mesh.file`.

    Attributes:
        membrane: A closed curve or surface.
        path: The file that it was read from.
        nodes: About how many its mesh is to have: `mesh.nodes`, or as many as `mesh.file` has.
    """

    membrane: Mesh
    path: Path
    nodes: int
    _meshes: dict[tuple[int, float | None], Mesh] = field(default_factory=dict)  # by nodes and smoothing

    @classmethod
    def of(cls, section: MeshSection, note: Note = lambda _: None) -> Self:
        """Read the outline that `section` names. `note` is told of the blemishes that are mended in it."""
        if section.outline:
            path = Path(section.outline)
            membrane = read_outline(path, section.cell, is_smoothed=bool(section.smoothing), note=note)
            return cls(membrane, path, section.nodes)

        assert section.file
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* counts as membrane")  # said of a hole, which smoothing fills
            mesh = read_mesh(Path(section.file))
        return cls(mesh.boundary, Path(section.file), len(mesh.points))

    def meshed(self, smoothing: float | None, nodes: int | None = None) -> Mesh:
        """Return a mesh of degree 1 with about so many `nodes`, smoothed by that length. Each is made only once."""
        nodes = nodes or self.nodes
        if (nodes, smoothing) not in self._meshes:
            self._meshes[nodes, smoothing] = mesh_outline(self.membrane, nodes, self.path, smoothing)
        return self._meshes[nodes, smoothing]

    def changed_share(self, mesh: Mesh) -> float:
        """Return the share of the area or volume that lies in only one of the outline and `mesh`."""
        from osmoscale.model.geometry.rounding import changed_share  # which needs the extra "mesh"

        return changed_share(self.membrane, mesh.boundary)

    def key(self, section: MeshSection, nodes: int | None = None) -> str:
        """Return a digest of all that decides the outline's mesh.

        What "auto" chooses also depends on the box. That is left out, so that a campaign may widen its ranges.
        """
        settings: list[Any] = [nodes or self.nodes]
        if section.smoothing == AUTO:
            settings += [AUTO, section.extension, section.sliding, section.degree]
        elif section.smoothing:
            settings.append(f"{relative_smoothing(self.membrane, float(section.smoothing)):.6g}")
        return digest(self.membrane.points, self.membrane.cells, *settings)


class MeshedOutline(NamedTuple):
    """The mesh of an outline, and how it was made.

    It is kept as `mesh.npz`, since another version of the mesher would give another mesh, and "auto" takes time.

    Attributes:
        key: The `Outline.key` that it was made for.
        mesh: The mesh, of degree 1.
        smoothing: `mesh.smoothing` as it was asked for, so perhaps "auto".
        chosen: The keys of `[mesh]` that "auto" has set.
        changed: The share of the area or volume that lies in only one of outline and mesh; None without smoothing.
        outline: The membrane as it was given; None if it comes from a file of format 1.
    """

    key: str
    mesh: Mesh
    smoothing: float | str | None
    chosen: dict[str, Any]
    changed: float | None
    outline: Mesh | None

    def save(self, folder: Path) -> None:
        """Write the folder's `mesh.npz`, whole or not at all."""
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
    """Return the folder's `mesh.npz`, or None if that is missing or damaged. One from a newer release is refused."""
    path = folder / "mesh.npz"
    version = 0
    stored = None
    with suppress(OSError, ValueError, EOFError, KeyError, BadZipFile), np.load(path, allow_pickle=False) as archive:
        version = int(archive["format_version"])
        key = str(archive["key"])
        mesh = Mesh(archive["points"], archive["cells"])
        if version == 1:
            return MeshedOutline(key, mesh, smoothing=None, chosen={}, changed=None, outline=None)

        smoothing = json.loads(str(archive["smoothing"]))
        outline = Mesh(archive["outline_points"], archive["outline_cells"], is_membrane=True)
        stored = MeshedOutline(key, mesh, smoothing["asked"], smoothing["chosen"], smoothing["changed"], outline)

    refuse_if_newer(path, version, FORMAT_VERSION)  # also if it could not be read to the end
    return stored


def smoothing_of_stored_mesh(section: MeshSection, folder: Path) -> float | str | None:
    """Return the `mesh.smoothing` of the folder's mesh, if `section` differs from it in that alone; or else None.

    A mesh that was not smoothed gives 0.
    """
    stored = stored_mesh(folder)
    if not stored or not (section.outline or section.file):
        return None

    smoothing = stored.smoothing or 0
    if smoothing == (section.smoothing or 0):
        return None

    earlier = section.model_copy(update={"smoothing": stored.smoothing})
    return smoothing if Outline.of(section).key(earlier) == stored.key else None


def nodes_of_stored_mesh(section: MeshSection, folder: Path) -> int | None:
    """Return the `mesh.nodes` with which the folder's mesh was made from the section's outline, or None.

    Only the mesh's key tells, so likely numbers are tried against it: round ones, and those near the mesh's own.
    """
    stored = stored_mesh(folder)
    if not stored:
        return None

    outline = Outline.of(section)
    count = len(stored.mesh.points)
    round_numbers = [digits * 10**power for power in range(6) for digits in range(1, 100)]
    near_count = range(max(1, count - MAX_MISS), count + MAX_MISS)
    for nodes in (*round_numbers, *near_count):
        if outline.key(section, nodes) == stored.key:
            return nodes
    return None
