"""Measuring a model at parameters that it has not seen, whose trajectories have stores of their own."""

import warnings
from contextlib import nullcontext, suppress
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
    faces: list[engine.Snapshots]
    failed: int


class Unseen:
    """The stores of the unseen trajectories, which keep out whatever the `training` store holds."""

    def __init__(
        self,
        session: engine.Session,
        model: OsmosisModel,
        training: SnapshotGenerator | None = None,
        timeout: float | None = None,
    ) -> None:
        self._session, self._model, self._timeout = session, model, timeout
        with session.stage("validation") if training is None else nullcontext():
            self._training = training or SnapshotGenerator(session, model)

    @cached_property
    def _generator(self) -> SnapshotGenerator:
        return self._like_training("validation")

    def _like_training(self, name: str) -> SnapshotGenerator:
        return SnapshotGenerator(
            self._session, self._model, name, self._training.store.precision, timeout=self._timeout
        )

    def references(self, inside: np.ndarray, faces: np.ndarray | None = None) -> References:
        """Solve or reuse the trajectories at those parameters."""
        with self._session.stage("validation"):
            unseen = new_rows(inside, self._training.parameters)
            if not len(unseen):
                raise InputError("All of these parameters are training parameters. Validate at others.")
            if len(unseen) < len(inside):
                self._session.say(f"Leaving out {len(inside) - len(unseen)} row(s) that are training parameters.")
            snapshots = self._generator.fill(unseen, skip_failed=True)
            _warn_of_failures(len(snapshots.failures), "")
            on_faces, failed = ([], 0) if faces is None else self._on_faces(faces)
            return References(snapshots, on_faces, failed + len(snapshots.failures))

    def _on_faces(self, table: np.ndarray) -> tuple[list[engine.Snapshots], int]:
        """With the corners that training has solved, since a smaller model may be worst there; and how many failed."""
        known = self._training.parameters
        unseen, parts = new_rows(table, known), []
        if len(unseen):
            with suppress(SolveError):  # all failed
                parts.append(self._like_training("surface").fill(unseen, skip_failed=True))
        failed = len(unseen) - sum(map(len, parts))
        _warn_of_failures(failed, " on the box's surface")
        parts.append(self._training.stored(corners_among(self._model.problem.space, known)))
        return [part for part in parts if len(part)], failed


def measure(session: engine.Session, model: Model, references: References, *, conservative: bool = True) -> Validation:
    with session.stage("validation"), session.broadcast(Subject(model, conservative)) as subject:
        inside = compare(session, subject, references.inside)
        faces = [compare(session, subject, snapshots) for snapshots in references.faces]
        ((rom_seconds, full_order_seconds),) = session.map(both_seconds, subject, [inside.parameters[0]], "timing")
    on_faces = Comparison.joined(faces) if faces else None
    return Validation(inside, on_faces, rom_seconds, full_order_seconds, references.failed)


def _warn_of_failures(count: int, place: str) -> None:
    if count:
        message = f"{count} full-order solve(s){place} failed and are left out of the validation. The log lists them."
        warnings.warn(message, OsmoscaleWarning, stacklevel=1)
