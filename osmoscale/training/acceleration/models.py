"""What `[online]` asks for: the models, from the folder if they are there already, and the error left to them."""

import warnings
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from osmoscale import engine
from osmoscale.engine.storage.checkpoints import digest
from osmoscale.errors import OsmoscaleWarning
from osmoscale.host.spacing import evenly
from osmoscale.online import storage
from osmoscale.online.emulator import Emulator
from osmoscale.online.reduced import Rom
from osmoscale.training.acceleration.emulation import emulate
from osmoscale.training.acceleration.samples import Samples, samples_of, slack_at
from osmoscale.training.acceleration.shrinking import shrink
from osmoscale.training.validation.comparison import largest_errors

OWN_SAMPLES = 32  # training trajectories that show the large ROM's own error
MARGIN = 0.9  # of the error, since a user's parameters are not our samples
LEAST_SHARE = 0.3  # of the error, which adds little to the large ROM's own
FINEST = 1e-6  # distance asked of an emulator


class Accelerator:
    """`stack` holds what the workers are given, until both models are made."""

    def __init__(self, session: engine.Session, large: Rom, snapshots: engine.Snapshots, stack: ExitStack) -> None:
        self._session, self._large, self._snapshots, self._stack = session, large, snapshots, stack

    @cached_property
    def own_error(self) -> np.ndarray:
        """The large ROM's, in u and Ψ, at training parameters; less the slack of those on the surface."""
        snapshots = self._snapshots
        indices = evenly(len(snapshots), OWN_SAMPLES)
        slack = slack_at(self._large.problem.space.to_unit(snapshots.parameters[indices]))
        broadcast = self._samples.broadcast
        return (largest_errors(self._session, lambda: broadcast.content.rom, snapshots, indices) / slack[:, None]).max(
            axis=0
        )

    def rom(self, error: list[float]) -> Rom:
        """The cheapest one within `error`; the large one if that misses it, or nothing else will do."""
        large, inputs = self._large, self._inputs("rom", error)
        with self._session.stage("shrinking"):
            earlier = storage.saved(self._session.folder / "rom.npz", inputs)
            operators = earlier.operators if earlier else None
            if not operators and (self.own_error <= error).all():
                operators = shrink(self._samples, self._budget(error))
                if not operators:
                    self._session.say("No smaller ROM stays within the error, so rom.npz is the large one.")
                if diverged := self._samples.diverged:
                    warnings.warn(
                        f"The ROM diverges at {diverged} sampled parameters of the box, which shrinking leaves aside. "
                        "Train with more points, or narrow the ranges.",
                        OsmoscaleWarning,
                        stacklevel=1,
                    )
        return Rom(large.problem, operators, large.info | {"inputs": inputs}) if operators else large

    def emulator(self, error: list[float] | None, most: int) -> Emulator | None:
        inputs = self._inputs("emulator", error, most)
        with self._session.stage("emulating"):
            emulator = storage.saved(self._session.folder / "emulator.npz", inputs)
            if not isinstance(emulator, Emulator):
                own = np.nan_to_num(self.own_error, posinf=1)
                budget = self._budget(error) if error and (own <= error).all() else np.maximum(own, error or 0)
                emulator = emulate(self._samples, np.maximum(budget, FINEST), most)
        if not emulator:
            return None
        return replace(emulator, info=self._large.info | {"inputs": inputs, "emulator": emulator.info["emulator"]})

    @cached_property
    def _samples(self) -> Samples:
        return self._stack.enter_context(samples_of(self._session, self._large))

    def _budget(self, error: list[float]) -> np.ndarray:
        """The distance from the large ROM. What a smaller model leaves out is about orthogonal to that ROM's error."""
        return np.sqrt(
            np.maximum((MARGIN * np.array(error)) ** 2 - self.own_error**2, (LEAST_SHARE * np.array(error)) ** 2)
        )

    def _inputs(self, *settings: Any) -> str:
        space = self._large.problem.space
        return digest(self._large.info["inputs"], space.box, space.scales, *settings)
