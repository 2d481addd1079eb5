"""What a validation found: its verdict, its warnings, and the file `validation.npz`.

A *verdict* is the short form of a validation, with only the largest errors. It goes into the model and the summary.
"""

import warnings
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import BadZipFile

import numpy as np

from osmoscale.errors import OsmoscaleWarning
from osmoscale.host.files import replacing
from osmoscale.online import indicator
from osmoscale.online.rom import Rom
from osmoscale.online.storage import Model
from osmoscale.training.validation.comparison import Comparison

FORMAT_VERSION = 2  # of validation.npz
UNTRUSTWORTHY = 0.1  # a relative error above which the user is told not to rely on a model
MEASURES = (*indicator.ESTIMATED_FIELDS, "volume", "variance")  # a verdict's keys for the errors against the solver


class Validation(NamedTuple):
    """All that was measured of one model."""

    inside: Comparison
    faces: Comparison | None
    rom_seconds: float  # of one solve of the model
    full_order_seconds: float
    failed: int  # full-order solves, which were left out

    def verdict(self) -> dict[str, Any]:
        """Return the largest errors inside the box, those on its faces under "surface", and the times; fit for JSON."""
        return {
            **_largest(self.inside),
            "surface": _largest(self.faces) if self.faces else None,
            "rom_seconds": self.rom_seconds,
            "full_order_seconds": self.full_order_seconds,
            "speedup": self.full_order_seconds / self.rom_seconds,
        }

    @property
    def largest_errors(self) -> np.ndarray:
        """The largest errors in u and in Ψ inside the box, (2,). They are infinite if a solve diverged."""
        return self.inside.errors.max(axis=(0, 2))

    def within(self, allowed_error: list[float]) -> bool:
        """Return whether both `largest_errors` are within those allowed."""
        return bool((self.largest_errors <= allowed_error).all())


def _largest(comparison: Comparison) -> dict[str, Any]:
    """Return the largest error of each kind over the solves that did not diverge, and the numbers of solves.

    An error is None if all diverged, or if the comparison is from a file of format 1, which lacks some.
    """
    errors_by_solve = dict(zip(indicator.ESTIMATED_FIELDS, comparison.errors.max(axis=2).T))
    errors_by_solve["volume"] = comparison.volume_errors
    errors_by_solve["variance"] = comparison.variance_errors / comparison.variances.max()
    errors_by_solve["mass_drift"] = comparison.mass_drift

    is_sound = np.isfinite(comparison.mass_drift)
    largest = {}
    for measure, errors in errors_by_solve.items():
        sound_errors = errors[is_sound]
        largest[measure] = float(sound_errors.max()) if np.isfinite(sound_errors).any() else None
    return {**largest, "count": len(is_sound), "diverged": int((~is_sound).sum())}


def record_validation(model: Model, validation: Validation) -> None:
    """Note the verdict in the model's `info`, and calibrate a ROM's error indicator on the measured errors."""
    errors = validation.inside.errors.max(axis=2)
    gaps = validation.inside.gaps
    calibration = {
        name: indicator.calibrate(gaps[:, i], errors[:, i]) for i, name in enumerate(indicator.ESTIMATED_FIELDS)
    }
    model.info["validation"] = validation.verdict()
    model.info["calibration"] = calibration if all(calibration.values()) else None


def doubts(verdict: dict[str, Any], name: str) -> list[str]:
    """Return the warnings that a user must not overlook in a verdict. They call the model by this `name`."""
    messages = _doubts_at("unseen parameters", verdict, name)
    if verdict.get("surface"):
        messages += _doubts_at("parameters on the box's surface", verdict["surface"], name)
    return messages


def _doubts_at(place: str, errors: dict[str, Any], name: str) -> list[str]:
    """Return the warnings about the `errors` at one place: that solves diverged, and that some errors are large."""
    messages = []
    if errors["diverged"]:
        messages.append(
            f"The {name} diverged at {errors['diverged']} of {errors['count']} {place}. "
            "Train with more points or a tighter ei_tolerance."
        )

    too_large = [measure for measure in MEASURES if (errors.get(measure) or 0) > UNTRUSTWORTHY]
    if too_large:
        listed = " and ".join(f"{100 * errors[measure]:.0f} % in the {measure}" for measure in too_large)
        messages.append(
            f"The {name} is off by up to {listed} at {place}. Do not rely on it there: "
            "train with more points and tighter tolerances, or narrow the ranges."
        )
    return messages


def warn_of_doubts(model: Model, verdict: dict[str, Any]) -> None:
    """Issue each of the `doubts` about a model as a warning."""
    for doubt in doubts(verdict, "ROM" if isinstance(model, Rom) else "emulator"):
        warnings.warn(doubt, OsmoscaleWarning, stacklevel=1)


def save_validation(folder: Path, rom: Rom, validation: Validation) -> None:
    """Write `validation.npz`, with the digest of the ROM that was measured."""
    arrays: dict[str, Any] = validation.inside._asdict()
    if validation.faces:
        arrays |= {f"surface_{name}": array for name, array in validation.faces._asdict().items()}
    arrays |= {"rom_seconds": [validation.rom_seconds], "full_order_seconds": [validation.full_order_seconds]}
    with replacing(folder / "validation.npz") as file:
        np.savez(file, format_version=FORMAT_VERSION, rom=rom.info["inputs"], failed=validation.failed, **arrays)


def load_validation(folder: Path, rom: Rom) -> Validation | None:
    """Return the folder's last validation, if its file is whole, of a known format, and was made of this ROM."""
    try:
        with np.load(folder / "validation.npz", allow_pickle=False) as archive:
            arrays = dict(archive)
    except (OSError, ValueError, EOFError, BadZipFile):
        return None
    if arrays["format_version"] > FORMAT_VERSION or arrays["rom"] != rom.info["inputs"]:
        return None

    unmeasured = np.full(len(arrays["rows"]), np.nan)  # for the fields that format 1 lacks
    inside = Comparison._make(arrays.get(name, unmeasured) for name in Comparison._fields)
    faces = None
    if "surface_rows" in arrays:
        faces = Comparison._make(arrays[f"surface_{name}"] for name in Comparison._fields)
    return Validation(
        inside,
        faces,
        rom_seconds=float(np.median(arrays["rom_seconds"])),
        full_order_seconds=float(np.median(arrays["full_order_seconds"])),
        failed=int(arrays.get("failed", 0)),
    )
