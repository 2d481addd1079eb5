"""Making the models that `[online]` asks for, or taking them from the campaign's folder if they are there already.

The user allows an error against the full-order solver. The large ROM uses up some of it, and the rest is the distance
from that ROM that a faster model is allowed.
"""

import warnings
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from osmoscale import engine
from osmoscale.engine.storage.checkpoints import digest
from osmoscale.errors import OsmoscaleWarning
from osmoscale.host.spacing import even_indices
from osmoscale.online import storage
from osmoscale.online.emulator import Emulator
from osmoscale.online.operators import Operators
from osmoscale.online.rom import Rom
from osmoscale.training.acceleration.emulation import emulate
from osmoscale.training.acceleration.samples import Samples, samples_of, slack_at
from osmoscale.training.acceleration.shrinking import shrink
from osmoscale.training.validation.comparison import largest_errors

MEASURED_TRAJECTORIES = 32  # of the training set, on which the large ROM's error is measured
MARGIN = 0.9  # the share of the allowed error that is aimed at, since a user's parameters are not our samples
LEAST_SHARE = 0.3  # of the allowed error: a distance that is always allowed, as it adds little to the large ROM's error
LEAST_EMULATOR_DISTANCE = 1e-6  # no emulator is asked to come closer to the large ROM


class Accelerator:
    """Makes the shrunk ROM and the emulator of one large ROM, from samples that the two share.

    The samples are set up when they are first needed, and the workers keep them until `stack` is closed.
    An `allowed_error` is relative to the solver, and has an entry for u and one for Ψ.
    """

    def __init__(self, session: engine.Session, large: Rom, snapshots: engine.Snapshots, stack: ExitStack) -> None:
        self._session = session
        self._large = large
        self._snapshots = snapshots
        self._stack = stack

    @cached_property
    def large_rom_error(self) -> np.ndarray:
        """The large ROM's largest error in u and Ψ on some training trajectories, each divided by its slack: (2,)."""
        snapshots = self._snapshots
        indices = even_indices(len(snapshots), MEASURED_TRAJECTORIES)
        slack = slack_at(self._large.problem.space.to_unit(snapshots.parameters[indices]))

        source = self._samples.broadcast
        errors = largest_errors(self._session, lambda: source.content.rom, snapshots, indices)
        return (errors / slack[:, None]).max(axis=0)

    def rom(self, allowed_error: list[float]) -> Rom:
        """Return the cheapest ROM within `allowed_error`; or the large one, if it misses that or no other will do."""
        large = self._large
        inputs = self._inputs("rom", allowed_error)
        with self._session.stage("shrinking"):
            saved = storage.load_if_made_from(self._session.folder / "rom.npz", inputs)
            operators = saved.operators if saved else self._shrunk_operators(allowed_error)
        if operators is None:
            return large
        return Rom(large.problem, operators, large.info | {"inputs": inputs})

    def emulator(self, allowed_error: list[float] | None, max_samples: int) -> Emulator | None:
        """Return an emulator that aims at `allowed_error`, or None if the large ROM diverges at a sample."""
        inputs = self._inputs("emulator", allowed_error, max_samples)
        with self._session.stage("emulating"):
            emulator = storage.load_if_made_from(self._session.folder / "emulator.npz", inputs)
            if not isinstance(emulator, Emulator):
                allowed_distance = self._emulator_distance(allowed_error)
                emulator = emulate(self._samples, allowed_distance, max_samples)
        if emulator is None:
            return None
        return replace(emulator, info=self._large.info | {"inputs": inputs, "emulator": emulator.info["emulator"]})

    @cached_property
    def _samples(self) -> Samples:
        """The solves of the large ROM that both models learn from."""
        return self._stack.enter_context(samples_of(self._session, self._large))

    def _shrunk_operators(self, allowed_error: list[float]) -> Operators | None:
        """Shrink the large ROM if it is within `allowed_error` itself, and tell the user what stood in the way."""
        if not (self.large_rom_error <= allowed_error).all():
            return None

        operators = shrink(self._samples, self._allowed_distance(allowed_error))
        if operators is None:
            self._session.say("No smaller ROM stays within the error, so rom.npz is the large one.")
        if self._samples.diverged:
            warnings.warn(
                f"The ROM diverges at {self._samples.diverged} sampled parameters of the box, "
                "which shrinking leaves aside. Train with more points, or narrow the ranges.",
                OsmoscaleWarning,
                stacklevel=1,
            )
        return operators

    def _allowed_distance(self, allowed_error: list[float]) -> np.ndarray:
        """Return how far a faster model may be from the large ROM, in u and Ψ: (2,).

        What that model leaves out is about orthogonal to the large ROM's error, so the two add in squares.
        """
        error = np.array(allowed_error)
        remaining_square = (MARGIN * error) ** 2 - self.large_rom_error**2
        return np.sqrt(np.maximum(remaining_square, (LEAST_SHARE * error) ** 2))

    def _emulator_distance(self, allowed_error: list[float] | None) -> np.ndarray:
        """Return how far the emulator may be from the large ROM: (2,).

        If no error is asked for, or the large ROM misses it, there is no point in coming closer than that ROM's error.
        """
        large_rom_error = np.nan_to_num(self.large_rom_error, posinf=1)
        if not allowed_error:
            distance = large_rom_error
        elif (large_rom_error <= allowed_error).all():
            distance = self._allowed_distance(allowed_error)
        else:
            distance = np.maximum(large_rom_error, allowed_error)
        return np.maximum(distance, LEAST_EMULATOR_DISTANCE)

    def _inputs(self, *settings: Any) -> str:
        """Return a digest of all that a faster model is made from, by which a saved one is recognised."""
        space = self._large.problem.space
        return digest(self._large.info["inputs"], space.box, space.scales, *settings)
