"""A configuration made concrete: its mesh, its training parameters, and whether it fits the folder."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from osmoscale import engine
from osmoscale.engine.sampling import MAX_TRAJECTORIES
from osmoscale.engine.snapshots import store_for
from osmoscale.engine.storage import metadata
from osmoscale.engine.storage.objects import Objects
from osmoscale.engine.storage.store import allocate, first_alike
from osmoscale.errors import DamageError, InputError
from osmoscale.model.mesh import Mesh
from osmoscale.model.mesh_files import read_mesh
from osmoscale.model.parameters import ParameterSpace
from osmoscale.model.problem import Problem
from osmoscale.model.round_meshes import round_mesh
from osmoscale.model.tables import read_table
from osmoscale.online.reduced import warn_if_unbalanced
from osmoscale.training.config import MAX_NODES, Config, MeshSection
from osmoscale.training.osmosis import OsmosisModel
from osmoscale.training.reduction.sampled_coefficients import SampledCoefficients
from osmoscale.training.validation.points import new_rows, surface_parameters

FIRST_ROUND = 8  # trajectories, when the campaign picks its own


@dataclass(frozen=True)
class Footprint:
    """What a campaign still has to write."""

    new_trajectories: int
    bytes: int
    files: int


@dataclass(frozen=True, eq=False)
class Campaign:
    config: Config
    problem: Problem
    table: np.ndarray

    @classmethod
    def from_config(cls, config: Config) -> Self:
        space = ParameterSpace(config.ranges)
        if (config.online.error or config.online.emulator) and not space.names:
            raise InputError("[online] needs a parameter that varies. Give one a range, or remove that table.")
        table = _training_table(config, space)
        problem = Problem(
            _mesh(config.mesh), config.time.end, config.time.steps, space, config.shapes, not config.mesh.file
        )
        problem.boundary_shapes()  # raises if a formula is not finite on this mesh
        warn_if_unbalanced(config.reduction.pod_tolerance, config.reduction.ei_tolerance)
        return cls(config, problem, table)

    @property
    def validation_count(self) -> int:
        return self.config.validation.count if self.problem.space.names else 0

    @property
    def surface_count(self) -> int:
        """The solves that validation adds on the surface of the box."""
        if not self.validation_count:
            return 0
        table = surface_parameters(self.problem.space, self.validation_count, self.config.validation.seed)
        return len(new_rows(table, self.table))

    def footprint(self, objects: Objects) -> Footprint:
        """Reads no record and writes nothing. It refuses a store that was made with other settings."""
        model = OsmosisModel(self.problem)
        store, unseen, surface = (store_for(objects, name, model) for name in ("snapshots", "validation", "surface"))
        finished = store.finished_rows()
        try:
            table = metadata.small_array(store, "parameters") if finished else self.table[:0]
            known = {row: table[row] for row in finished if row < len(table) and np.isfinite(table[row]).all()}
            training = sum(row not in known for row in allocate(known, self.table)[0])
        except DamageError:  # training rebuilds the table from the records
            training = max(0, len(self.table) - len(finished))
        new = training + max(0, self.validation_count - len(unseen.finished_rows()))
        new += max(0, self.surface_count - len(surface.finished_rows()))
        # Checkpoints: a quarter of the snapshots for the POD tree, and 200 vectors per coefficient.
        vectors = min(200, training * store.steps) * sum(SampledCoefficients(self.problem).sizes.values())
        checkpoint_bytes = training * store.trajectory_bytes // 4 + 8 * vectors
        return Footprint(
            new, new * store.trajectory_bytes + checkpoint_bytes, new * store.trajectory_files + training + 60
        )


def distinct(table: np.ndarray, path: Path) -> np.ndarray:
    """A user's table without its repeated rows."""
    table = table[np.sort(np.unique(table, axis=0, return_index=True)[1])] if table.size else table[:1]
    if len(table) > MAX_TRAJECTORIES:
        raise InputError(f"{path} has {len(table):,} rows, over the limit of {MAX_TRAJECTORIES:,}. Use fewer.")
    return table[np.unique(first_alike(table))]


def _training_table(config: Config, space: ParameterSpace) -> np.ndarray:
    training, adaptive = config.training, config.reduction.target_error is not None
    if adaptive and not space.names:
        raise InputError("reduction.target_error needs a parameter that varies. Give one a range, or set tolerances.")
    if training.file:
        table = distinct(read_table(Path(training.file), space, inside=True), Path(training.file))
    elif adaptive and not training.model_fields_set & {"sampling", "points"}:
        # Some well-spread corners, because a ROM is worst where it extrapolates.
        count = min(FIRST_ROUND, training.max_trajectories)
        spread = engine.sample([[0, 1]] * len(space.names), "sobol", count, seed=training.seed, corners=False)
        table = np.unique(np.where(spread < 0.5, *space.box.T), axis=0)
    else:
        key = "points" if training.sampling == "grid" else "count"
        try:
            options = training.model_dump(include={"seed", "corners", "density"})
            table = engine.sample(space.box, training.sampling, getattr(training, key), **options)
        except InputError as error:
            raise InputError(f"training.{key}: {error}") from None
    if len(table) > training.max_trajectories and (adaptive or "max_trajectories" in training.model_fields_set):
        raise InputError(
            f"The training set has {len(table)} trajectories, but training.max_trajectories is "
            f"{training.max_trajectories}. Raise it, or start with fewer."
        )
    return table


def _mesh(section: MeshSection) -> Mesh:
    if section.file:
        mesh = read_mesh(Path(section.file))
    else:
        mesh = round_mesh(2 if section.shape == "disk" else 3, section.nodes)
    if section.degree == 2 and len(mesh.points) <= MAX_NODES:
        mesh = mesh.quadratic()
    if len(mesh.points) > 1.02 * MAX_NODES:  # a built-in mesh may round up
        raise InputError(
            f"The mesh has {len(mesh.points):,} nodes, over the limit of {MAX_NODES:,}. Use a coarser one."
        )
    return mesh
