"""A configuration made concrete: its mesh, its training parameters, and whether it fits the folder."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import prod
from pathlib import Path
from typing import Any, Self

import numpy as np

from osmoscale.engine.internal import RESOLUTION, Store, allocate, metadata, store_for
from osmoscale.engine.storage.checkpoints import Objects
from osmoscale.errors import DamageError, InputError, OsmoscaleWarning
from osmoscale.host.progress import say
from osmoscale.model.problem import Problem
from osmoscale.online.rom import warn_if_unbalanced
from osmoscale.training.cell import cell_of
from osmoscale.training.config import PAPER_PARAMETERS, PAPER_SHAPES, Config
from osmoscale.training.osmosis import OsmosisModel
from osmoscale.training.outline import MeshedOutline, Outline
from osmoscale.training.probing.prober import Prober
from osmoscale.training.probing.search import least_smoothing
from osmoscale.training.reduction.rounding import least_tolerance
from osmoscale.training.resuming import refuse_other_settings
from osmoscale.training.stiffness import too_long_steps
from osmoscale.training.training_set import training_table
from osmoscale.training.validation.points import new_rows, parameters_on_faces
from osmoscale.training.workers import Workers

# A `target_error` over the first guess at the POD's tolerance. On the paper's case, errors are about 100 tolerances.
TARGET_TO_POD = 200
POD_BYTES_PER_VALUE = 3  # the POD's tree takes about a third of the short fields, in double precision
OTHER_FILES = 60  # about how many files a campaign writes that belong to no trajectory
WIDE_RANGE = 100  # the ratio of a range's ends from which a linear scale is warned of
NEARLY_ROUND = 0.25  # of the radius: a membrane that keeps this close to the circle or sphere suits the paper's shapes


@dataclass(frozen=True)
class Footprint:
    """What a campaign still has to write to its store.

    Attributes:
        training_trajectories: How many of the training set are not solved yet.
        validation_trajectories: Likewise for the validation, inside the box and on its faces.
        trajectory_bytes: The size of one trajectory.
        pod_bytes: About the size of the POD's checkpoints.
        files: About how many files all that makes.
    """

    training_trajectories: int
    validation_trajectories: int
    trajectory_bytes: int
    pod_bytes: int
    files: int

    @property
    def new_trajectories(self) -> int:
        """How many trajectories are still to be solved in all."""
        return self.training_trajectories + self.validation_trajectories

    @property
    def bytes(self) -> int:
        """The space that the new trajectories and the POD's checkpoints will take."""
        return self.new_trajectories * self.trajectory_bytes + self.pod_bytes


@dataclass(frozen=True, eq=False)
class Campaign:
    """One training, with all that its configuration determines.

    Attributes:
        config: The settings as the user gave them.
        problem: The mesh, the time grid and the parameter space.
        table: The training parameters, (trajectories, varying). For a `target_error`, those of the first round.
        meshed: How the mesh was made, if it is of an outline or was smoothed.
        folder: The campaign's folder, if it has one.
    """

    config: Config
    problem: Problem
    table: np.ndarray
    meshed: MeshedOutline | None
    folder: Path | None

    @classmethod
    def from_config(cls, config: Config, folder: Path | None = None, prober: Prober | None = None) -> Self:
        """Sample the training parameters and make the mesh. Settings that cannot work are refused, or warned of.

        A mesh that `folder` holds for the same outline is used again. The `prober` serves `mesh.smoothing = "auto"`.
        """
        if (config.online.error or config.online.emulator) and not config.space.names:
            raise InputError("[online] needs a parameter that varies. Give one a range, or remove that table.")
        table = training_table(config)
        problem, meshed = problem_of(config, folder, prober)

        warn_if_unbalanced(config.reduction.pod_tolerance, config.reduction.ei_tolerance)
        for doubt in [*_wide_ranges(config), too_long_steps(problem)]:
            if doubt:
                warnings.warn(doubt, OsmoscaleWarning, stacklevel=1)

        campaign = cls(config, problem, table, meshed, folder)
        campaign._refuse_tolerances_below_rounding()
        return campaign

    @property
    def resolved_config(self) -> Config:
        """The configuration, with the keys of `[mesh]` that "auto" has chosen in place of that word."""
        chosen = self.meshed.chosen if self.meshed else {}
        mesh = self.config.mesh.model_copy(update=chosen)
        return self.config.model_copy(update={"mesh": mesh})

    @property
    def smoothing(self) -> dict[str, Any] | None:
        """The entry "smoothing" of a model's `info` and of the summary, or None if the cell was not smoothed."""
        if not self.meshed or self.meshed.changed is None:
            return None
        return {
            "length": self.resolved_config.mesh.smoothing,
            "changed": self.meshed.changed,
            "extension": self.problem.extension,
            "sliding": self.problem.sliding,
        }

    @cached_property
    def least_tolerance(self) -> float:
        """The tightest tolerance that the reduction can resolve, given the precision of the snapshots."""
        return least_tolerance(self.problem) if self.config.snapshots.precision == "single" else RESOLUTION

    @property
    def validation_count(self) -> int:
        """How many solves the validation takes inside the box. If no parameter varies, it takes none."""
        return self.config.validation.count if self.problem.space.names else 0

    @property
    def faces_count(self) -> int:
        """How many solves the validation adds on the faces of the box."""
        if not self.validation_count:
            return 0
        on_faces = parameters_on_faces(self.problem.space, self.validation_count, self.config.validation.seed)
        return len(new_rows(on_faces, self.table))

    def footprint(self, objects: Objects) -> Footprint:
        """Return what is still to be written to `objects`, and refuse a store that was made with other settings.

        It reads no trajectory's record, and writes nothing.
        """
        model = OsmosisModel(self.problem)
        refuse_other_settings(objects, self.folder, model.settings, self.config.mesh)
        store = store_for(objects, "snapshots", model, self.config.snapshots.precision)
        inside_store = store_for(objects, "validation", model, store.precision)
        faces_store = store_for(objects, "surface", model, store.precision)

        training = self._count_unsolved(store)
        inside = max(0, self.validation_count - len(inside_store.finished_rows()))
        on_faces = max(0, self.faces_count - len(faces_store.finished_rows()))

        # A long field is stored in pieces, and its POD keeps nothing long.
        short_values = sum(prod(store.shape(field)) for field in store.fields if not store.has_pieces(field))
        return Footprint(
            training_trajectories=training,
            validation_trajectories=inside + on_faces,
            trajectory_bytes=store.trajectory_bytes,
            pod_bytes=POD_BYTES_PER_VALUE * short_values * training,
            files=(training + inside + on_faces) * store.trajectory_files + training + OTHER_FILES,
        )

    def _count_unsolved(self, store: Store) -> int:
        """Return how many of the training parameters have no finished trajectory in `store`."""
        finished = store.finished_rows()
        try:
            stored = metadata.small_array(store, "parameters") if finished else self.table[:0]
            solved = {row: stored[row] for row in finished if row < len(stored) and np.isfinite(stored[row]).all()}
            rows, _ = allocate(solved, self.table)
            return sum(row not in solved for row in rows)
        except DamageError:  # training rebuilds the store's table from the records
            return max(0, len(self.table) - len(finished))

    def _refuse_tolerances_below_rounding(self) -> None:
        """Refuse a tolerance or a target that snapshots in single precision cannot meet."""
        if self.config.snapshots.precision != "single":
            return
        for key, value in self.config.as_used()["reduction"].items():
            least = self.least_tolerance * (TARGET_TO_POD if key == "target_error" else 1)
            if value < least:
                advised = 1.05 * least  # so that it still passes when it is printed with two digits
                raise InputError(
                    f"reduction.{key} is {value:g}, but on this mesh snapshots in single precision allow no less than "
                    f'{advised:.2g}. Raise it, or set snapshots.precision = "double".'
                )


def problem_of(
    config: Config, folder: Path | None, prober: Prober | None = None
) -> tuple[Problem, MeshedOutline | None]:
    """Return the problem that `config` describes, and how its mesh was made if it is of an outline or was smoothed.

    The `prober` serves `mesh.smoothing = "auto"`. Without one, the probes run on this machine.
    """

    def choose_smoothing(outline: Outline) -> dict[str, Any]:
        say(f"Probing how much smoothing {outline.path.name} needs.")
        with Workers() as local_workers:
            choice = least_smoothing(prober or Prober(local_workers.for_probes), config, outline)
        if choice.worst.failure:
            say(f"Note: no smoothing that keeps the cell lets the probes finish: {choice.worst.failure.cause}.")
        elif not choice.passes:
            say("Note: the probes finish, but with little margin.")
        return choice.keys

    problem, meshed = cell_of(config, folder, choose_smoothing)
    problem.boundary_shapes()  # raises if a formula is not finite on this mesh
    if doubt := _misplaced_shapes(config, problem):
        warnings.warn(doubt, OsmoscaleWarning, stacklevel=1)
    return problem, meshed


def _wide_ranges(config: Config) -> Iterator[str]:
    """Yield a warning for each positive range that spans two decades and names no scale, except the paper's beta."""
    for name, value in config.parameters.items():
        if not isinstance(value, list) or (name == "beta" and value == PAPER_PARAMETERS["beta"]):
            continue
        low, high = value
        if 0 < WIDE_RANGE * (1 - 1e-9) * low <= high:  # exactly two decades count, whatever the round-off
            yield (
                f"{name} spans two decades or more, so nearly all samples fall in the last, and errors elsewhere go "
                f'unseen. Write {name} = {{ range = {value}, scale = "log" }}; or scale = "linear" if you mean that.'
            )


def _misplaced_shapes(config: Config, problem: Problem) -> str | None:
    """Return a warning if a mesh file gets the paper's shapes by default, though it is unlike the paper's disk."""
    has_default_shapes = config.shapes == PAPER_SHAPES and "shapes" not in config.model_fields_set
    if not config.mesh.file or not has_default_shapes:
        return None

    distances = np.linalg.norm(problem.mesh.boundary.points - np.array(problem.centre or 0.0), axis=1)
    radius = problem.length if problem.centre else 1
    if np.abs(distances / radius - 1).max() < NEARLY_ROUND:
        return None
    return (
        f"{config.mesh.file} gets the paper's two shapes, which are meant for the unit disk and push each point away "
        "from mesh.centre (default: the origin). For no shapes, add an empty [shapes] table; or set mesh.centre."
    )
