"""The models that a training leaves in its folder, and whether they have the error that was asked for."""

import warnings
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from osmoscale import engine
from osmoscale.errors import OsmoscaleWarning
from osmoscale.online import storage
from osmoscale.online.emulator import Emulator
from osmoscale.online.indicator import ERRORS
from osmoscale.online.reduced import Rom
from osmoscale.training.acceleration.models import Accelerator
from osmoscale.training.acceleration.samples import SLACK_ON_FACES
from osmoscale.training.config import OnlineSection
from osmoscale.training.summary import both_errors
from osmoscale.training.validation.results import record_in, save_validation, warn_of_doubts
from osmoscale.training.validation.unseen import References, measure


@dataclass(frozen=True)
class Products:
    """`rom` is `large` unless it was shrunk to `error`. `measured` is the best that is known of its error."""

    online: OnlineSection
    large: Rom
    rom: Rom
    emulator: Emulator | None
    error: list[float] | None
    measured: np.ndarray | None

    def accounts(self) -> dict[str, Any]:
        """The summary's entries "online" and "emulator"."""
        accounts: dict[str, Any] = {}
        if self.error:
            large, measured = self.large.operators, self.measured
            accounts["online"] = {
                "error": self.error,
                "reached": measured is None or bool((measured <= self.error).all()),
                "measured": None if measured is None else [float(e) if np.isfinite(e) else None for e in measured],
                "windows": [len(window.concentration_basis) for window in self.rom.operators.windows],
                "large": {"dimensions": large.dimensions, "interpolation_points": large.interpolation_points},
            }
        if self.online.emulator:
            info = self.emulator.info if self.emulator else None
            accounts["emulator"] = info and info["emulator"] | {key: info[key] for key in ("inputs", "validation")}
        return accounts


def file_name(model: storage.Model) -> str:
    return "rom.npz" if isinstance(model, Rom) else "emulator.npz"


def accelerate(
    session: engine.Session, large: Rom, snapshots: engine.Snapshots, error: list[float] | None, online: OnlineSection
) -> Products:
    """Each model is saved at once, so it is usable even if the rest is cut short."""
    with ExitStack() as stack:
        accelerator = Accelerator(session, large, snapshots, stack)
        rom = accelerator.rom(error) if error else large
        storage.save(rom, session.folder / file_name(rom))
        measured = accelerator.own_error if error and rom is large else None
        emulator = accelerator.emulator(online.error, online.max_samples) if online.emulator else None

    if emulator:
        storage.save(emulator, session.folder / file_name(emulator))
        if not (account := emulator.info["emulator"])["reached"]:
            _warn(
                f"From {account['samples']:,} samples the emulator is within {both_errors(account['distance'])} "
                f"of the ROM, not {both_errors(account['allowed'])}. "
                "Raise online.max_samples, narrow the ranges, or use rom.npz."
            )
    elif (session.folder / "emulator.npz").exists():
        session.say("emulator.npz is from an earlier training, and is left as it was.")
    return Products(online, large, rom, emulator, error, measured)


def validated(session: engine.Session, products: Products, references: References) -> Products:
    """With the measured errors in the models' files."""
    rom, emulator, error = products.rom, products.emulator, products.error
    validation = measure(session, rom, references)
    if error and rom is not products.large and not validation.within(error):
        missed = validation.largest_errors
        rom, validation = products.large, measure(session, products.large, references)
        if validation.within(error) and products.online.error:
            _warn(
                f"The shrunk ROM missed online.error, with {both_errors(missed)}, "
                "so rom.npz is the large and slow one. Train with more points, or try a somewhat larger online.error."
            )
    record_in(rom, validation)
    save_validation(session.folder, rom, validation)
    if emulator:
        record_in(emulator, measure(session, emulator, references))

    models: list[storage.Model] = [rom, emulator] if emulator else [rom]
    for model in models:
        storage.save(model, session.folder / file_name(model))
        warn_of_doubts(model, model.info["validation"])
        if products.online.error and validation.within(products.online.error):
            _warn_of_misses(model, np.array(products.online.error))
    return replace(products, rom=rom, measured=validation.largest_errors)


def _warn_of_misses(model: storage.Model, error: np.ndarray) -> None:
    verdict, name = model.info["validation"], file_name(model)
    inside, faces = (
        np.array([found[key] or 0 for key in ERRORS]) for found in (verdict, verdict["surface"] or verdict)
    )
    if (inside > error).any():
        _warn(
            f"{name} misses online.error, with {both_errors(inside)} at unseen parameters. "
            "Use rom.npz where that matters."
        )
    elif (faces > SLACK_ON_FACES * error).any():
        fix = 'More points and training.density = "arcsine" mend that.'
        if isinstance(model, Emulator):  # whose error more full-order solves need not lower
            fix = "Use rom.npz there, or train on somewhat wider ranges than you need."
        _warn(
            f"On the faces, edges and corners of the box {name} has errors of {both_errors(faces)}, over "
            f"{SLACK_ON_FACES} times online.error. {fix}"
        )


def _warn(message: str) -> None:
    warnings.warn(message, OsmoscaleWarning, stacklevel=1)
