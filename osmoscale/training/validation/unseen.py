"""Measuring a model at parameters that it has not seen. Their full-order trajectories have stores of their own."""

import warnings
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from osmoscale import engine
from osmoscale.engine.internal import SnapshotGenerator
from osmoscale.errors import InputError, OsmoscaleWarning, SolveError
from osmoscale.online.storage import Model
from osmoscale.training.osmosis import OsmosisModel
from osmoscale.training.validation.comparison import Comparison, Subject, compare
from osmoscale.training.validation.points import corners_among, new_rows
from osmoscale.training.validation.results import Validation
from osmoscale.training.validation.timing import both_seconds


class References(NamedTuple):
    """Full-order trajectories to measure against."""

    inside: engine.Snapshots
    faces: list[engine.Snapshots]  # unseen ones, and corners from the training set; each if there are any
    failed: int  # solves, which are left out


class Unseen:
    """Solves and stores the trajectories that a validation needs, leaving out all training parameters.

    `training` fills the training store; without it, that in the session's folder is opened. `timeout` limits each
    solve, in seconds.
    """

    def __init__(
        self,
        session: engine.Session,
        model: OsmosisModel,
        training: SnapshotGenerator | None = None,
        timeout: float | None = None,
    ) -> None:
        if training is None:
            with session.stage("validation"):
                training = SnapshotGenerator(session, model)
        self._session = session
        self._model = model
        self._training = training
        self._timeout = timeout

    def references(self, inside: np.ndarray, faces: np.ndarray | None = None) -> References:
        """Solve or reuse the trajectories at two tables of parameters: `inside` the box, and on its `faces`.

        Raises:
            InputError: All parameters of `inside` are training parameters.
        """
        with self._session.stage("validation"):
            snapshots = self._solve_inside(inside)
            if faces is None:
                return References(snapshots, [], len(snapshots.failures))
            on_faces, failed_on_faces = self._solve_on_faces(faces)
            return References(snapshots, on_faces, failed_on_faces + len(snapshots.failures))

    def _solve_inside(self, table: np.ndarray) -> engine.Snapshots:
        """Return the trajectories at those rows of `table` that are unseen, and whose solves do not fail."""
        unseen = new_rows(table, self._training.parameters)
        if not len(unseen):
            raise InputError("All of these parameters are training parameters. Validate at others.")
        if len(unseen) < len(table):
            self._session.say(f"Leaving out {len(table) - len(unseen)} row(s) that are training parameters.")

        snapshots = self._inside_generator.fill(unseen, skip_failed=True)
        _warn_of_failures(len(snapshots.failures), "")
        return snapshots

    def _solve_on_faces(self, table: np.ndarray) -> tuple[list[engine.Snapshots], int]:
        """Return the trajectories on the faces, and the number of solves that failed there.

        The corners that training has solved are among them, since a smaller model may be worst there.
        """
        training_table = self._training.parameters
        unseen = new_rows(table, training_table)
        parts = []
        if len(unseen):
            with suppress(SolveError):  # all failed
                parts.append(self._generator("surface").fill(unseen, skip_failed=True))
        failed = len(unseen) - sum(len(part) for part in parts)
        _warn_of_failures(failed, " on the box's surface")

        parts.append(self._training.stored(corners_among(self._model.problem.space, training_table)))
        return [part for part in parts if len(part)], failed

    @cached_property
    def _inside_generator(self) -> SnapshotGenerator:
        """Fills the store for the inside of the box. It is kept, since training to a target validates several times."""
        return self._generator("validation")

    def _generator(self, name: str) -> SnapshotGenerator:
        """Open the store of that name, in the training store's precision."""
        precision = self._training.store.precision
        return SnapshotGenerator(self._session, self._model, name, precision, timeout=self._timeout)


def measure(session: engine.Session, model: Model, references: References, *, conservative: bool = True) -> Validation:
    """Compare a model with all `references`, and time it against the solver at the first of them."""
    with session.stage("validation"), session.broadcast(Subject(model, conservative)) as subject:
        inside = compare(session, subject, references.inside)
        on_faces = [compare(session, subject, snapshots) for snapshots in references.faces]
        (seconds,) = session.map(both_seconds, subject, [inside.parameters[0]], "timing")

    faces = Comparison.joined(on_faces) if on_faces else None
    rom_seconds, full_order_seconds = seconds
    return Validation(inside, faces, rom_seconds, full_order_seconds, references.failed)


def _warn_of_failures(count: int, place: str) -> None:
    """Warn that so many full-order solves failed, if any did. `place` is empty, or starts with a space."""
    if count:
        message = f"{count} full-order solve(s){place} failed and are left out of the validation. The log lists them."
        warnings.warn(message, OsmoscaleWarning, stacklevel=1)
