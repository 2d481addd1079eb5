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
from osmoscale.model.mesh import Mesh, enclosed, format_point

SURFACE_SUFFIXES = (".stl", ".ply", ".obj", ".off")  # the suffixes of surfaces; any other file holds traced points
MAX_SPECKS = 0.01  # the fraction of the volume in further pieces that smoothing may drop
MAX_LISTED = 6  # cells, in a message

T = TypeVar("T")


def read_outline(
    path: Path, cell: int | str | None = None, *, is_smoothed: bool = False, note: Note = lambda _: None
) -> Mesh:
    """Return one cell's outline: a closed, simple curve or surface, oriented outwards.

    Args:
        path: The file.
        cell: The label or number of the cell, if the file has several.
        is_smoothed: Whether cavities may be filled and specks dropped.
        note: Gets a sentence on each repair.
    """
    if not path.is_file():
        raise InputError(f"The outline {str(path)!r} does not exist. Check mesh.outline, and write it with /.")
    if path.suffix.lower() not in SURFACE_SUFFIXES:
        points = _picked(read_traces(path, note), cell, path)
        return simple_curve(points, path, note)

    surface = _one_surface(read_surfaces(path), cell, is_smoothed, path, note)
    contact = meeting(surface)
    if contact is not None:
        where = _place(contact.point, surface)
        raise InputError(f"The outline in {path} {contact.verb} itself at {where}. Repair it, in MeshLab, say.")
    return surface


def _picked(cells: dict[str, T], wanted: int | str | None, path: Path) -> T:
    """Return the cell with the `wanted` label, or without one the only cell. Otherwise the error lists the labels."""
    if wanted is None:
        if len(cells) == 1:
            return next(iter(cells.values()))
        problem = f"holds {len(cells)} cells"
    else:
        wanted_label = plain_label(str(wanted))
        if wanted_label in cells:
            return cells[wanted_label]
        problem = f"has no cell {wanted!r:.40}"

    labels = [label if label.isdecimal() else f'"{label:.40}"' for label in cells]  # as TOML would have them
    if len(labels) > MAX_LISTED:
        labels = [*labels[: MAX_LISTED - 2], "…", labels[-1]]
    raise InputError(f"{path} {problem}. Pick one with mesh.cell = {labels[0]}; it has: {', '.join(labels)}.")


def _one_surface(surfaces: list[Mesh], cell: int | str | None, is_smoothed: bool, path: Path, note: Note) -> Mesh:
    """Return the outer surface of the wanted `cell`. Only smoothing may drop specks beside it, or cavities in it."""
    cavities = _cavities_by_piece(surfaces)
    pieces = list(cavities)

    if cell is None and len(pieces) > 1:
        share, where = _share_and_place(pieces[1:], pieces[0])
        if not is_smoothed or share > MAX_SPECKS:
            raise InputError(
                f"The outline in {path} falls into {len(pieces)} separate pieces: a second piece lies at {where}. "
                "Pick one with mesh.cell, which counts from the largest: mesh.cell = 1."
            )
        note(f"{len(pieces) - 1} separate piece(s) of {path.name} were dropped, at {where}: {share:.2%} of the volume.")

    numbered = {str(number): piece for number, piece in enumerate(pieces, 1)}
    chosen = _picked(numbered, 1 if cell is None else cell, path)

    if cavities[chosen]:
        share, where = _share_and_place(cavities[chosen], chosen)
        if not is_smoothed:
            raise InputError(
                f"The outline in {path} has a cavity at {where}, of {share:.2%} of its volume. "
                'Set mesh.smoothing = "auto", which fills it; or mesh the cell yourself, and give mesh.file.'
            )
        note(f"A cavity of {path.name} was filled, at {where}. All its cavities are {share:.2%} of the volume.")
    return chosen


def _cavities_by_piece(surfaces: list[Mesh]) -> dict[Mesh, list[Mesh]]:
    """Return the outermost surfaces, each with those inside it. `surfaces` and the result have the largest first."""
    cavities: dict[Mesh, list[Mesh]] = {}
    for surface in surfaces:
        point = surface.points[surface.cells[0]].mean(axis=0)
        host = next((piece for piece in cavities if surrounds(piece, point)), None)
        if host is None:
            cavities[surface] = []
        else:
            cavities[host].append(surface)
    return cavities


def _share_and_place(others: list[Mesh], cell: Mesh) -> tuple[float, str]:
    """Return the volume inside some `others` over that inside the `cell`, and the place of the first as text."""
    cell_volume, _ = enclosed(cell)
    share = sum(enclosed(other)[0] for other in others) / (cell_volume or 1)
    return share, _place(others[0].points.mean(axis=0), cell)


def _place(point: np.ndarray, surface: Mesh) -> str:
    """Return a `point` as text, with the digits that matter at the surface's size."""
    return format_point(point, np.ptp(surface.points, axis=0).max())
