"""The cell that `[mesh]` describes: built in, read from a file, or meshed from an outline."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from osmoscale.errors import InputError, OsmoscaleWarning
from osmoscale.host.progress import say
from osmoscale.model.geometry.mesh_files import read_mesh
from osmoscale.model.geometry.meshing import departure
from osmoscale.model.geometry.topology import piece_of_each, through_holes
from osmoscale.model.mesh import Mesh
from osmoscale.model.problem import ELASTIC, Problem
from osmoscale.model.round_meshes import round_mesh
from osmoscale.training.config import AUTO, MAX_NODES, Config, MeshSection, as_toml
from osmoscale.training.outline import MeshedOutline, Outline, stored_mesh

MUCH_CHANGED = 0.1  # the share of the area or volume beyond which smoothing is warned of
NODES_SLACK = 1.02  # times `MAX_NODES`, since a built-in mesh may have a few more nodes than were asked for

ChooseSmoothing = Callable[[Outline], dict[str, Any]]  # returns the keys of `[mesh]` that "auto" stands for


def cell_of(config: Config, folder: Path | None, choose: ChooseSmoothing) -> tuple[Problem, MeshedOutline | None]:
    """Return the problem on the cell's mesh, and how that mesh was made if it is of an outline or was smoothed.

    `choose` is called for `mesh.smoothing = "auto"`, unless `folder` holds its result already.
    """
    section = config.mesh
    if section.outline or section.smoothing:
        meshed = _meshed_outline(section, folder, choose)
        return problem_on(meshed.mesh, config, meshed.chosen), meshed

    if section.file:
        mesh = read_mesh(Path(section.file))
    else:
        mesh = round_mesh(section.dimension, section.nodes, section.radius)
    return problem_on(mesh, config, {}), None


def problem_on(mesh: Mesh, config: Config, changes: dict[str, Any]) -> Problem:
    """Return the problem that `config` poses on `mesh`, with some `changes` to the keys of `[mesh]`.

    `mesh` has degree 1, and is raised to `mesh.degree` here.
    """
    section = config.mesh.model_copy(update=changes)
    centre = section.centre
    if not centre and section.outline:
        centre = mesh.centroid.tolist()
    if centre and len(centre) != mesh.dimension:
        raise InputError(
            f"mesh.centre has {len(centre)} coordinates, but the cell is in {mesh.dimension}D. Give as many."
        )

    limit = NODES_SLACK * MAX_NODES
    if section.degree == 2 and len(mesh.points) <= limit:  # a larger one is refused without that work
        mesh = mesh.quadratic()
    if len(mesh.points) > limit:
        raise InputError(
            f"The mesh has {len(mesh.points):,} nodes, over the limit of {MAX_NODES:,}. Use a coarser one."
        )

    return Problem(
        mesh,
        config.time.grid,
        config.space,
        config.shapes,
        is_round=not (section.file or section.outline),
        radius=section.radius,
        centre=centre if centre and any(centre) else None,
        extension=section.extension or ELASTIC,
        sliding=bool(section.sliding),
    )


def share_in_words(changed: float, dimension: int) -> str:
    """Return a share of the cell for a message, as in "2.5% of the area"."""
    measure = "area" if dimension == 2 else "volume"
    return f"{changed:.1%} of the {measure}"


def _meshed_outline(section: MeshSection, folder: Path | None, choose: ChooseSmoothing) -> MeshedOutline:
    """Mesh the outline, or take the mesh that `folder` holds of it; and tell the user what came out."""
    outline = Outline.of(section, note=lambda line: say(f"Note: {line}"))
    key = outline.key(section)
    stored = stored_mesh(folder) if folder else None

    if stored and stored.key == key:
        meshed = stored._replace(outline=outline.membrane)  # the oldest files lack the outline
    else:
        chosen = choose(outline) if section.smoothing == AUTO else {}
        smoothing = chosen.get("smoothing", section.smoothing)
        mesh = outline.meshed(smoothing)
        changed = outline.changed_share(mesh) if smoothing else None
        meshed = MeshedOutline(key, mesh, section.smoothing, chosen, changed, outline.membrane)

    _tell_of_mesh(meshed, outline)
    _tell_of_holes(meshed.mesh, outline)
    return meshed


def _tell_of_mesh(meshed: MeshedOutline, outline: Outline) -> None:
    """Say how far the mesh departs from the outline, what "auto" chose, and how much smoothing changed."""
    mesh = meshed.mesh
    name = outline.path.name
    distance = departure(mesh, outline.membrane)
    say(
        f"The mesh of {name} has {len(mesh.points):,} nodes, and departs from the outline by at most "
        f"{distance:.2g} ({distance / mesh.equivalent_radius:.2%} of the cell's radius)."
    )

    if meshed.chosen:
        settings = ", ".join(f"mesh.{key} = {as_toml(value)}" for key, value in meshed.chosen.items())
        say(f'"auto" stands for {settings}.')

    if meshed.changed is not None:
        share = share_in_words(meshed.changed, mesh.dimension)
        say(f"Smoothing changed {share}, and kept the total.")
        if meshed.changed > MUCH_CHANGED:
            _warn(
                f"Smoothing changed {share} of {name}, so the model is of a rounder cell than yours. "
                "See whether it will do: the report draws the outline over the mesh."
            )


def _tell_of_holes(mesh: Mesh, outline: Outline) -> None:
    """Say which holes of the outline the mesh has lost, and warn of a through-hole that it has."""
    name = outline.path.name
    has_several_pieces = piece_of_each(outline.membrane.cells).any()
    if has_several_pieces:
        hole = "hole" if mesh.dimension == 2 else "cavity"
        say(f"Note: a {hole} of {name} was filled.")

    if through_holes(mesh.boundary):
        _warn(f"The cell in {name} has a through-hole, whose wall counts as membrane. Fill it unless you mean that.")
    elif through_holes(outline.membrane):
        say(f"Note: {name} has a through-hole, which the mesh has not.")


def _warn(message: str) -> None:
    warnings.warn(message, OsmoscaleWarning, stacklevel=1)
