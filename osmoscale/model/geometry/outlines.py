"""The one cell in a file of traced points or of surfaces."""

from pathlib import Path
from typing import TypeVar

import numpy as np

from osmoscale.errors import InputError
from osmoscale.model.geometry.curves import simple_curve
from osmoscale.model.geometry.nearness import meeting
from osmoscale.model.geometry.surfaces import read_surfaces
from osmoscale.model.geometry.topology import surrounds
from osmoscale.model.geometry.traces import Note, plain_label, read_traces
from osmoscale.model.mesh import Mesh, enclosed, place

SURFACES = (".stl", ".ply", ".obj", ".off")
SPECK = 0.01  # of the volume: further pieces that smoothing may drop
LISTED = 6  # cells, in a message

T = TypeVar("T")


def read_outline(
    path: Path, cell: int | str | None = None, *, is_smoothed: bool = False, note: Note = lambda _: None
) -> Mesh:
    """A closed, simple curve or surface, oriented outwards.

    Args:
        path: Of the file.
        cell: Which one, if the file has several.
        is_smoothed: Whether cavities may be filled and specks dropped.
        note: Gets a sentence on each repair.
    """
    if not path.is_file():
        raise InputError(f"The outline {str(path)!r} does not exist. Check mesh.outline, and write it with /.")
    if path.suffix.lower() not in SURFACES:
        return simple_curve(_picked(read_traces(path, note), cell, path), path, note)

    surface = _one_surface(read_surfaces(path), cell, is_smoothed, path, note)
    if found := meeting(surface):
        verb, point = found
        raise InputError(
            f"The outline in {path} {verb} itself at {_place(point, surface)}. Repair it, in MeshLab, say."
        )
    return surface


def _picked(cells: dict[str, T], wanted: int | str | None, path: Path) -> T:
    if wanted is None and len(cells) == 1:
        return next(iter(cells.values()))
    if wanted is not None and (label := plain_label(str(wanted))) in cells:
        return cells[label]

    labels = [label if label.isdecimal() else f'"{label:.40}"' for label in cells]
    listed = ", ".join(labels if len(labels) <= LISTED else [*labels[: LISTED - 2], "…", labels[-1]])
    problem = f"holds {len(cells)} cells" if wanted is None else f"has no cell {wanted!r:.40}"
    raise InputError(f"{path} {problem}. Pick one with mesh.cell = {labels[0]}; it has: {listed}.")


def _one_surface(surfaces: list[Mesh], cell: int | str | None, is_smoothed: bool, path: Path, note: Note) -> Mesh:
    """`surfaces` come with the largest first. One that lies inside another is the wall of a cavity."""
    pieces: list[Mesh] = []
    cavities: dict[Mesh, list[Mesh]] = {}
    for surface in surfaces:
        inner_point = surface.points[surface.cells[0]].mean(axis=0)
        if host := next((piece for piece in pieces if surrounds(piece, inner_point)), None):
            cavities[host].append(surface)
        else:
            pieces.append(surface)
            cavities[surface] = []

    if cell is None and len(pieces) > 1:
        share, where = _share_and_place(pieces[1:], pieces[0])
        if not is_smoothed or share > SPECK:
            raise InputError(
                f"The outline in {path} falls into {len(pieces)} separate pieces: a second piece lies at {where}. "
                "Pick one with mesh.cell, which counts from the largest: mesh.cell = 1."
            )
        note(f"{len(pieces) - 1} separate piece(s) of {path.name} were dropped, at {where}: {share:.2%} of the volume.")
    chosen = _picked({str(number): piece for number, piece in enumerate(pieces, 1)}, 1 if cell is None else cell, path)

    if cavities[chosen]:
        share, where = _share_and_place(cavities[chosen], chosen)
        if not is_smoothed:
            raise InputError(
                f"The outline in {path} has a cavity at {where}, of {share:.2%} of its volume. "
                'Set mesh.smoothing = "auto", which fills it; or mesh the cell yourself, and give mesh.file.'
            )
        note(f"A cavity of {path.name} was filled, at {where}. All its cavities are {share:.2%} of the volume.")
    return chosen


def _share_and_place(others: list[Mesh], cell: Mesh) -> tuple[float, str]:
    """Their volume over the cell's, and the place of the first."""
    share = sum(enclosed(each)[0] for each in others) / (enclosed(cell)[0] or 1)
    return share, _place(others[0].points.mean(axis=0), cell)


def _place(point: np.ndarray, surface: Mesh) -> str:
    return place(point, np.ptp(surface.points, axis=0).max())
