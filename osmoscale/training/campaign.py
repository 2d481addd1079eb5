"""A configuration made concrete: its mesh, its training parameters, and whether it fits the folder."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import prod
from pathlib import Path
from typing import Any, Self

import numpy as np

from osmoscale import engine
from osmoscale.engine.internal import MAX_TRAJECTORIES, RESOLUTION, allocate, first_alike, metadata, store_for
from osmoscale.engine.storage.checkpoints import Objects
from osmoscale.errors import DamageError, InputError, OsmoscaleWarning
from osmoscale.host.progress import say
from osmoscale.model.problem import Problem
from osmoscale.model.tables import read_table
from osmoscale.online.reduced import warn_if_unbalanced
from osmoscale.training.cell import cell_of
from osmoscale.training.config import PAPER_PARAMETERS, PAPER_SHAPES, Config
from osmoscale.training.osmosis import OsmosisModel
from osmoscale.training.outline import MeshedOutline, Outline
from osmoscale.training.probing.prober import Prober
from osmoscale.training.probing.search import least_smoothing
from osmoscale.training.reduction.rounding import least_tolerance
from osmoscale.training.resuming import refuse_other_settings
from osmoscale.training.stiffness import too_long_steps
from osmoscale.training.validation.points import new_rows, parameters_on_faces
from osmoscale.training.workers import Workers

FIRST_ROUND = 8  # trajectories, when the campaign picks its own
TARGET_TO_POD = 200  # the first guess at its tolerance; on the paper's case errors are about 100 times that


@dataclass(frozen=True)
class Footprint:
    """What a campaign still has to write."""

    training_trajectories: int
    validation_trajectories: int
    trajectory_bytes: int
    pod_bytes: int
    files: int

    @property
    def new_trajectories(self) -> int:
        return self.training_trajectories + self.validation_trajectories

    @property
    def bytes(self) -> int:
        return self.new_trajectories * self.trajectory_bytes + self.pod_bytes


@dataclass(frozen=True, eq=False)
class Campaign:
    config: Config
    problem: Problem
    table: np.ndarray
    meshed: MeshedOutline | None
    folder: Path | None

    @classmethod
    def from_config(cls, config: Config, folder: Path | None = None, prober: Prober | None = None) -> Self:
        """A mesh that `folder` holds for the same outline is used again."""
        if (config.online.error or config.online.emulator) and not config.space.names:
            raise InputError("[online] needs a parameter that varies. Give one a range, or remove that table.")
        table, (problem, meshed) = _training_table(config), problem_of(config, folder, prober)
        warn_if_unbalanced(config.reduction.pod_tolerance, config.reduction.ei_tolerance)
        for doubt in filter(None, [*_wide_ranges(config), too_long_steps(problem)]):
            warnings.warn(doubt, OsmoscaleWarning, stacklevel=1)
        campaign = cls(config, problem, table, meshed, folder)
        campaign._refuse_tolerances_below_rounding()
        return campaign

    @property
    def settled(self) -> Config:
        """The configuration, with what "auto" stands for."""
        chosen = self.meshed.chosen if self.meshed else {}
        return self.config.model_copy(update={"mesh": self.config.mesh.model_copy(update=chosen)})

    @property
    def smoothing(self) -> dict[str, Any] | None:
        """The entry of that name in a model's `info` and in the summary."""
        if not self.meshed or self.meshed.changed is None:
            return None
        motion = {"extension": self.problem.extension, "sliding": self.problem.sliding}
        return {"length": self.settled.mesh.smoothing, "changed": self.meshed.changed, **motion}

    @cached_property
    def least_tolerance(self) -> float:
        return least_tolerance(self.problem) if self.config.snapshots.precision == "single" else RESOLUTION

    def _refuse_tolerances_below_rounding(self) -> None:
        if self.config.snapshots.precision != "single":
            return
        for key, value in self.config.as_used()["reduction"].items():
            least = self.least_tolerance * (TARGET_TO_POD if key == "target_error" else 1)
            if value < least:
                raise InputError(
                    f"reduction.{key} is {value:g}, but on this mesh snapshots in single precision allow no less than "
                    f'{1.05 * least:.2g}. Raise it, or set snapshots.precision = "double".'
                )

    @property
    def validation_count(self) -> int:
        return self.config.validation.count if self.problem.space.names else 0

    @property
    def faces_count(self) -> int:
        """The solves that validation adds on the surface of the box."""
        if not self.validation_count:
            return 0
        table = parameters_on_faces(self.problem.space, self.validation_count, self.config.validation.seed)
        return len(new_rows(table, self.table))

    def footprint(self, objects: Objects) -> Footprint:
        """Reads no record and writes nothing. It refuses a store that was made with other settings."""
        model = OsmosisModel(self.problem)
        refuse_other_settings(objects, self.folder, model.settings, self.config.mesh)
        store = store_for(objects, "snapshots", model, self.config.snapshots.precision)
        unseen, faces = (store_for(objects, name, model, store.precision) for name in ("validation", "surface"))
        finished = store.finished_rows()
        try:
            table = metadata.small_array(store, "parameters") if finished else self.table[:0]
            known = {row: table[row] for row in finished if row < len(table) and np.isfinite(table[row]).all()}
            training = sum(row not in known for row in allocate(known, self.table)[0])
        except DamageError:  # training rebuilds the table from the records
            training = max(0, len(self.table) - len(finished))
        new = training + max(0, self.validation_count - len(unseen.finished_rows()))
        new += max(0, self.faces_count - len(faces.finished_rows()))
        # The POD's tree takes about a third of the short fields, in double precision.
        short = sum(prod(store.shape(field)) for field in store.fields if not store.has_pieces(field))
        pod_bytes = 3 * short * training
        return Footprint(
            training, new - training, store.trajectory_bytes, pod_bytes, new * store.trajectory_files + training + 60
        )


def problem_of(
    config: Config, folder: Path | None, prober: Prober | None = None
) -> tuple[Problem, MeshedOutline | None]:
    """Without a `prober`, "auto" probes on this machine."""

    def choose(outline: Outline) -> dict[str, Any]:
        say(f"Probing how much smoothing {outline.path.name} needs.")
        with Workers() as here:
            choice = least_smoothing(prober or Prober(here.for_probes), config, outline)
        if choice.worst.failure:
            say(f"Note: no smoothing that keeps the cell lets the probes finish: {choice.worst.failure.cause}.")
        elif not choice.passes:
            say("Note: the probes finish, but with little margin.")
        return choice.keys

    problem, meshed = cell_of(config, folder, choose)
    problem.boundary_shapes()  # raises if a formula is not finite on this mesh
    if doubt := _misplaced_shapes(config, problem):
        warnings.warn(doubt, OsmoscaleWarning, stacklevel=1)
    return problem, meshed


def distinct(table: np.ndarray, name: object) -> np.ndarray:
    """A user's table without its repeated rows."""
    table = table[np.sort(np.unique(table, axis=0, return_index=True)[1])] if table.size else table[:1]
    if len(table) > MAX_TRAJECTORIES:
        raise InputError(f"{name} has {len(table):,} rows, over the limit of {MAX_TRAJECTORIES:,}. Use fewer.")
    return table[np.unique(first_alike(table))]


def _training_table(config: Config) -> np.ndarray:
    training, space, adaptive = config.training, config.space, config.reduction.target_error is not None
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
            table = engine.sample(
                space.box, training.sampling, getattr(training, key), scale=[*space.scales.values()], **options
            )
        except InputError as error:
            raise InputError(f"training.{key}: {error}") from None
    if len(table) > training.max_trajectories and (adaptive or "max_trajectories" in training.model_fields_set):
        raise InputError(
            f"The training set has {len(table)} trajectories, but training.max_trajectories is "
            f"{training.max_trajectories}. Raise it, or start with fewer."
        )
    return table


def _wide_ranges(config: Config) -> Iterator[str]:
    for name, value in config.parameters.items():
        is_wide = isinstance(value, list) and 0 < 100 * (1 - 1e-9) * value[0] <= value[1]
        if is_wide and (name, value) != ("beta", PAPER_PARAMETERS["beta"]):
            yield (
                f"{name} spans two decades or more, so nearly all samples fall in the last, and errors elsewhere go "
                f'unseen. Write {name} = {{ range = {value}, scale = "log" }}; or scale = "linear" if you mean that.'
            )


def _misplaced_shapes(config: Config, problem: Problem) -> str | None:
    if not config.mesh.file or config.shapes != PAPER_SHAPES or "shapes" in config.model_fields_set:
        return None
    distances = np.linalg.norm(problem.mesh.boundary.points - np.array(problem.centre or 0.0), axis=1)
    if np.abs(distances / (problem.length if problem.centre else 1) - 1).max() < 0.25:
        return None
    return (
        f"{config.mesh.file} gets the paper's two shapes, which are meant for the unit disk and push each point away "
        "from mesh.centre (default: the origin). For no shapes, add an empty [shapes] table; or set mesh.centre."
    )
