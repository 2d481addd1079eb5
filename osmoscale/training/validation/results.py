"""What a validation found: its verdict, its warnings, and the file `validation.npz`."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import BadZipFile

import numpy as np

from osmoscale.errors import OsmoscaleWarning
from osmoscale.host.files import replacing
from osmoscale.online import indicator
from osmoscale.online.reduced import Rom
from osmoscale.online.storage import Model
from osmoscale.training.validation.comparison import Comparison

FORMAT_VERSION = 2
UNTRUSTWORTHY = 0.1
MEASURES = (*indicator.ERRORS, "volume", "variance")


class Validation(NamedTuple):
    inside: Comparison
    faces: Comparison | None
    rom_seconds: float
    full_order_seconds: float
    failed: int  # full-order solves, which were left out

    def verdict(self) -> dict[str, Any]:
        """For JSON."""
        return {
            **_largest(self.inside),
            "surface": _largest(self.faces) if self.faces else None,
            "rom_seconds": self.rom_seconds,
            "full_order_seconds": self.full_order_seconds,
            "speedup": self.full_order_seconds / self.rom_seconds,
        }

    @property
    def largest_errors(self) -> np.ndarray:
        """In u and in Ψ, inside the box."""
        return self.inside.errors.max(axis=(0, 2))

    def within(self, error: list[float]) -> bool:
        return bool((self.largest_errors <= error).all())


def _largest(comparison: Comparison) -> dict[str, Any]:
    """Over the solves that did not diverge; None if all did, or if a file of format 1 lacks the measure."""
    sound, variance = np.isfinite(comparison.mass_drift), comparison.variance_errors / comparison.variances.max()
    columns = [*comparison.errors.max(axis=2).T, comparison.volume_errors, variance, comparison.mass_drift]
    largest = [float(column[sound].max()) if np.isfinite(column[sound]).any() else None for column in columns]
    return {**dict(zip([*MEASURES, "mass_drift"], largest)), "count": len(sound), "diverged": int((~sound).sum())}


def record_in(model: Model, validation: Validation) -> None:
    """Note the measured errors in the model, and calibrate a ROM's estimate on them."""
    errors, gaps = validation.inside.errors.max(axis=2), validation.inside.gaps
    fits = {name: indicator.calibrate(gaps[:, i], errors[:, i]) for i, name in enumerate(indicator.ERRORS)}
    model.info.update(validation=validation.verdict(), calibration=fits if all(fits.values()) else None)


def doubts(verdict: dict[str, Any], name: str) -> list[str]:
    """What a user must not overlook in a verdict on the model of that `name`."""
    found = []
    for place, errors in (("unseen parameters", verdict), ("parameters on the box's surface", verdict.get("surface"))):
        if errors and errors["diverged"]:
            found.append(
                f"The {name} diverged at {errors['diverged']} of {errors['count']} {place}. "
                "Train with more points or a tighter ei_tolerance."
            )
        large = {key: errors[key] for key in MEASURES if errors and (errors.get(key) or 0) > UNTRUSTWORTHY}
        if large:
            listed = " and ".join(f"{100 * error:.0f} % in the {key}" for key, error in large.items())
            found.append(
                f"The {name} is off by up to {listed} at {place}. Do not rely on it there: "
                "train with more points and tighter tolerances, or narrow the ranges."
            )
    return found


def warn_of_doubts(model: Model, verdict: dict[str, Any]) -> None:
    for doubt in doubts(verdict, "ROM" if isinstance(model, Rom) else "emulator"):
        warnings.warn(doubt, OsmoscaleWarning, stacklevel=1)


def save_validation(folder: Path, rom: Rom, validation: Validation) -> None:
    arrays: dict[str, Any] = validation.inside._asdict()
    if validation.faces:
        arrays |= {f"surface_{name}": array for name, array in validation.faces._asdict().items()}
    arrays |= {"rom_seconds": [validation.rom_seconds], "full_order_seconds": [validation.full_order_seconds]}
    with replacing(folder / "validation.npz") as file:
        np.savez(file, format_version=FORMAT_VERSION, rom=rom.info["inputs"], failed=validation.failed, **arrays)


def load_validation(folder: Path, rom: Rom) -> Validation | None:
    """The folder's last one, if it is whole and was made of this ROM."""
    try:
        with np.load(folder / "validation.npz", allow_pickle=False) as archive:
            arrays = dict(archive)
    except (OSError, ValueError, EOFError, BadZipFile):
        return None
    if arrays["format_version"] > FORMAT_VERSION or arrays["rom"] != rom.info["inputs"]:
        return None
    unmeasured = np.full(len(arrays["rows"]), np.nan)  # in format 1
    inside = Comparison._make(arrays.get(name, unmeasured) for name in Comparison._fields)
    faces = None
    if "surface_rows" in arrays:
        faces = Comparison._make(arrays[f"surface_{name}"] for name in Comparison._fields)
    rom_seconds, full_order_seconds = (float(np.median(arrays[f"{who}_seconds"])) for who in ("rom", "full_order"))
    return Validation(inside, faces, rom_seconds, full_order_seconds, int(arrays.get("failed", 0)))
