"""The models that a training leaves in its folder: making them, and validating that they have the error asked for."""

import warnings
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from osmoscale import engine
from osmoscale.errors import OsmoscaleWarning
from osmoscale.online import storage
from osmoscale.online.emulator import Emulator
from osmoscale.online.indicator import ESTIMATED_FIELDS
from osmoscale.online.rom import Rom
from osmoscale.training.acceleration.models import Accelerator
from osmoscale.training.acceleration.samples import SLACK_ON_FACES
from osmoscale.training.config import OnlineSection
from osmoscale.training.summary import both_errors
from osmoscale.training.validation.results import Validation, record_validation, save_validation, warn_of_doubts
from osmoscale.training.validation.unseen import References, measure


@dataclass(frozen=True)
class Products:
    """The models of one training. Errors are against the solver, with an entry for u and one for Ψ.

    Attributes:
        online: The settings that they were made with.
        large: The ROM as the reduction gave it.
        rom: The one in `rom.npz`. It is `large` itself, unless that was shrunk.
        emulator: The one in `emulator.npz`, if one was asked for and could be made.
        allowed_error: What the ROM was to be shrunk to, if anything: `online.error`, or else a target that was met.
        measured_error: The best that is known of the error of `rom`, if anything.
    """

    online: OnlineSection
    large: Rom
    rom: Rom
    emulator: Emulator | None
    allowed_error: list[float] | None
    measured_error: np.ndarray | None

    def accounts(self) -> dict[str, Any]:
        """Return the summary's entries "online" and "emulator", each if its model was asked for."""
        accounts: dict[str, Any] = {}
        if self.allowed_error:
            accounts["online"] = self._shrinking_account(self.allowed_error)
        if self.online.emulator:
            accounts["emulator"] = self._emulator_account()
        return accounts

    def _shrinking_account(self, allowed_error: list[float]) -> dict[str, Any]:
        """Return the ROM's error and sizes for the summary. An error that was not measured counts as reached."""
        is_reached = True
        measured = None
        if self.measured_error is not None:
            is_reached = bool((self.measured_error <= allowed_error).all())
            measured = [float(error) if np.isfinite(error) else None for error in self.measured_error]

        large = self.large.operators
        return {
            "error": allowed_error,
            "reached": is_reached,
            "measured": measured,
            "windows": [len(window.concentration_basis) for window in self.rom.operators.windows],
            "large": {"dimensions": large.dimensions, "interpolation_points": large.interpolation_points},
        }

    def _emulator_account(self) -> dict[str, Any] | None:
        """Return what the summary says of the emulator, or None if none could be made."""
        if self.emulator is None:
            return None
        info = self.emulator.info
        return info["emulator"] | {"inputs": info["inputs"], "validation": info["validation"]}


def file_name(model: storage.Model) -> str:
    """Return the name of a model's file in the campaign's folder."""
    return "rom.npz" if isinstance(model, Rom) else "emulator.npz"


def accelerate(
    session: engine.Session,
    large: Rom,
    snapshots: engine.Snapshots,
    allowed_error: list[float] | None,
    online: OnlineSection,
) -> Products:
    """Shrink the large ROM to `allowed_error` if there is one, and emulate it if `online` asks for that.

    Each model is saved as soon as it is made, so it is usable even if the rest is cut short.
    """
    measured_error = None
    emulator = None
    with ExitStack() as stack:
        accelerator = Accelerator(session, large, snapshots, stack)
        rom = accelerator.rom(allowed_error) if allowed_error else large
        storage.save(rom, session.folder / file_name(rom))
        if allowed_error and rom is large:
            measured_error = accelerator.large_rom_error
        if online.emulator:
            emulator = accelerator.emulator(online.error, online.max_samples)

    if emulator:
        storage.save(emulator, session.folder / file_name(emulator))
        _warn_if_out_of_samples(emulator)
    elif (session.folder / "emulator.npz").exists():
        session.say("emulator.npz is from an earlier training, and is left as it was.")
    return Products(online, large, rom, emulator, allowed_error, measured_error)


def validate_products(session: engine.Session, products: Products, references: References) -> Products:
    """Measure the models against the `references`, save them again with their errors, and warn of what they miss."""
    rom, validation = _rom_to_keep(session, products, references)
    record_validation(rom, validation)
    save_validation(session.folder, rom, validation)

    models: list[storage.Model] = [rom]
    if products.emulator:
        record_validation(products.emulator, measure(session, products.emulator, references))
        models.append(products.emulator)

    online_error = products.online.error
    for model in models:
        storage.save(model, session.folder / file_name(model))
        warn_of_doubts(model, model.info["validation"])
        if online_error and validation.within(online_error):  # if the ROM misses it, the command fails for that
            _warn_of_misses(model, np.array(online_error))
    return replace(products, rom=rom, measured_error=validation.largest_errors)


def _rom_to_keep(session: engine.Session, products: Products, references: References) -> tuple[Rom, Validation]:
    """Return the ROM with its validation. A shrunk ROM that misses its error gives way to the large one."""
    allowed_error = products.allowed_error
    validation = measure(session, products.rom, references)
    if not allowed_error or products.rom is products.large or validation.within(allowed_error):
        return products.rom, validation

    large_validation = measure(session, products.large, references)
    if large_validation.within(allowed_error) and products.online.error:
        _warn(
            f"The shrunk ROM missed online.error, with {both_errors(validation.largest_errors)}, "
            "so rom.npz is the large and slow one. Train with more points, or try a somewhat larger online.error."
        )
    return products.large, large_validation


def _warn_if_out_of_samples(emulator: Emulator) -> None:
    """Warn if `online.max_samples` stopped the emulator before it was close enough to the large ROM."""
    account = emulator.info["emulator"]
    if not account["reached"]:
        _warn(
            f"From {account['samples']:,} samples the emulator is within {both_errors(account['distance'])} "
            f"of the ROM, not {both_errors(account['allowed'])}. "
            "Raise online.max_samples, narrow the ranges, or use rom.npz."
        )


def _warn_of_misses(model: storage.Model, allowed_error: np.ndarray) -> None:
    """Warn if a validated model misses `online.error` inside the box, or by more than the slack on its faces."""
    name = file_name(model)
    verdict = model.info["validation"]
    inside = _field_errors(verdict)
    on_faces = _field_errors(verdict["surface"]) if verdict["surface"] else inside

    if (inside > allowed_error).any():
        _warn(
            f"{name} misses online.error, with {both_errors(inside)} at unseen parameters. "
            "Use rom.npz where that matters."
        )
    elif (on_faces > SLACK_ON_FACES * allowed_error).any():
        if isinstance(model, Emulator):  # whose error more full-order solves need not lower
            fix = "Use rom.npz there, or train on somewhat wider ranges than you need."
        else:
            fix = 'More points and training.density = "arcsine" mend that.'
        _warn(
            f"On the faces, edges and corners of the box {name} has errors of {both_errors(on_faces)}, over "
            f"{SLACK_ON_FACES} times online.error. {fix}"
        )


def _field_errors(verdict: dict[str, Any]) -> np.ndarray:
    """Return a verdict's errors in u and Ψ, (2,). They are 0 where it has none, because all solves diverged."""
    return np.array([verdict[key] or 0 for key in ESTIMATED_FIELDS])


def _warn(message: str) -> None:
    """Issue a warning of osmoscale's own category."""
    warnings.warn(message, OsmoscaleWarning, stacklevel=1)
