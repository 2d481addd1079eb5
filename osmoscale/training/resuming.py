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
from osmoscale.training.config import AUTO, MeshSection, as_flags
from osmoscale.training.osmosis import grid_of, mesh_label
from osmoscale.training.outline import nodes_of_stored_mesh, smoothing_of_stored_mesh

# The keys of a store's settings that `--set` takes under the same name.
SETTABLE = re.compile(r"time\.\w+|mesh\.(degree|extension|sliding)|parameters\.\w+")
# Any store of the osmosis problem has these keys.
OSMOSIS_KEYS = {"mesh", "time.end", "time.steps"}
# How the mesh moves if the settings do not say.
PAPER_MOTION = {"mesh.extension": ELASTIC, "mesh.sliding": False}


def refuse_other_settings(
    objects: Objects, folder: Path | None, settings: dict[str, Any], section: MeshSection
) -> None:
    """Refuse a store that was made with other `settings`, if overrides can be named that would go on with it.

    All other stores pass here, and refuse the campaign themselves. `section` is the campaign's `[mesh]`.
    """
    try:
        store = Store.open(objects, "snapshots")
    except FormatError:
        return
    if store.settings == settings or not store.settings.keys() >= OSMOSIS_KEYS:
        return

    old = _with_defaults(store.settings)
    new = _with_defaults(settings)
    has_other_mesh = old["mesh"] != new["mesh"]
    if has_other_mesh and section.outline and not section.centre:  # the centre then follows the mesh
        old.pop("mesh.centre", None)
        new.pop("mesh.centre", None)
    if old.keys() != new.keys():
        return

    overrides = {key: value for key, value in old.items() if key != "mesh" and value != new[key]}
    if not all(_can_be_set(key, value) for key, value in overrides.items()):
        return

    # The settings hold only a label of the mesh, so the key that gave it must be found.
    if has_other_mesh:
        smoothing = smoothing_of_stored_mesh(section, folder) if folder else None
        if smoothing is not None:
            old["mesh.smoothing"] = smoothing
            new["mesh.smoothing"] = section.smoothing or 0
            if smoothing == AUTO:  # which brings its own motion
                overrides = {key: value for key, value in overrides.items() if key not in PAPER_MOTION}
            overrides["mesh.smoothing"] = smoothing
        else:
            nodes = _earlier_nodes(store, folder, section)
            if not nodes:
                return
            if nodes != section.nodes:
                overrides["mesh.nodes"] = nodes

    if overrides:
        raise InputError(
            f"{store.url} was made with other settings: {'; '.join(differences(old, new))}. "
            f"Use another output folder; or, to go on with this one, add: {as_flags(overrides)}"
        )


def _with_defaults(settings: dict[str, Any]) -> dict[str, Any]:
    """Return a store's settings with the keys of motion and time that it leaves out at their defaults."""
    time = {f"time.{name}": value for name, value in asdict(grid_of(settings)).items()}
    return PAPER_MOTION | settings | time


def _can_be_set(key: str, value: Any) -> bool:
    """Tell whether an override can restore that setting. Of a parameter that varied, the settings keep no range."""
    return bool(SETTABLE.fullmatch(key)) and value != "varying"


def _earlier_nodes(store: Store, folder: Path | None, section: MeshSection) -> int | None:
    """Return the `mesh.nodes` that gives the store's mesh with the other keys of `section`, or None if none does."""
    try:
        stored = Mesh(metadata.small_array(store, "points"), metadata.small_array(store, "cells"))
    except DamageError:
        return None
    if section.outline:
        return nodes_of_stored_mesh(section, folder) if folder else None
    if section.file:
        return None

    mesh = round_mesh(section.dimension, stored.vertex_count, section.radius)
    if stored.degree == 2:
        mesh = mesh.quadratic()
    is_same = mesh_label(mesh, is_round=True) == store.settings["mesh"]
    return stored.vertex_count if is_same else None
