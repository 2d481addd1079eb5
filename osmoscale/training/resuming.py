"""Refusing a folder that was trained with other settings, with the --set that goes on with it."""

import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

from osmoscale.engine.internal import Store, differences, metadata
from osmoscale.engine.storage.checkpoints import Objects
from osmoscale.errors import DamageError, FormatError, InputError
from osmoscale.model.mesh import Mesh
from osmoscale.model.problem import ELASTIC
from osmoscale.model.round_meshes import round_mesh
from osmoscale.training.config import AUTO, MeshSection
from osmoscale.training.osmosis import grid_of, mesh_label
from osmoscale.training.outline import nodes_of_stored_mesh, smoothing_of_stored_mesh

SETTABLE = re.compile(r"time\.\w+|mesh\.(degree|extension|sliding)|parameters\.\w+")
PAPER_MOTION = {"mesh.extension": ELASTIC, "mesh.sliding": False}


def refuse_other_settings(
    objects: Objects, folder: Path | None, settings: dict[str, Any], section: MeshSection
) -> None:
    """Raises only if overrides would mend it. The store itself refuses all else."""
    try:
        store = Store.open(objects, "snapshots")
    except FormatError:
        return
    if store.settings == settings or not store.settings.keys() >= {"mesh", "time.end", "time.steps"}:
        return

    old, new = _with_defaults(store.settings), _with_defaults(settings)
    if section.outline and not section.centre and old["mesh"] != new["mesh"]:  # it follows the mesh
        old.pop("mesh.centre", None)
        new.pop("mesh.centre", None)
    changes = {key: old.get(key) for key in old | new if old.get(key) != new.get(key)}
    has_other_mesh = changes.pop("mesh", None)
    if old.keys() != new.keys() or not all(
        SETTABLE.fullmatch(key) and value != "varying" for key, value in changes.items()
    ):
        return
    if has_other_mesh and folder and (smoothing := smoothing_of_stored_mesh(section, folder)) is not None:
        old["mesh.smoothing"], new["mesh.smoothing"] = smoothing, section.smoothing or 0
        if smoothing == AUTO:  # which brings its own motion
            changes = {key: value for key, value in changes.items() if key not in PAPER_MOTION}
        changes["mesh.smoothing"] = smoothing
    elif has_other_mesh:
        if not (nodes := _earlier_nodes(store, folder, section)):
            return
        changes |= {"mesh.nodes": nodes} if nodes != section.nodes else {}
    if not changes:
        return
    flags = " ".join(f"--set {key}={str(value).lower()}" for key, value in changes.items())
    raise InputError(
        f"{store.url} was made with other settings: {'; '.join(differences(old, new))}. "
        f"Use another output folder; or, to go on with this one, add: {flags}"
    )


def _with_defaults(settings: dict[str, Any]) -> dict[str, Any]:
    return PAPER_MOTION | settings | {f"time.{name}": value for name, value in asdict(grid_of(settings)).items()}


def _earlier_nodes(store: Store, folder: Path | None, section: MeshSection) -> int | None:
    """The `mesh.nodes` that gives the store's mesh with the other keys of `section`, if one does."""
    try:
        stored = Mesh(metadata.small_array(store, "points"), metadata.small_array(store, "cells"))
    except DamageError:
        return None
    if section.outline:
        return nodes_of_stored_mesh(section, folder) if folder else None
    mesh = round_mesh(section.dimension, stored.vertex_count, section.radius)
    is_same = mesh_label(mesh.quadratic() if stored.degree == 2 else mesh, is_round=True) == store.settings["mesh"]
    return stored.vertex_count if is_same and not section.file else None
