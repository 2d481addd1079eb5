"""Measuring a ROM at parameters that it has not seen, whose trajectories have a store of their own."""

import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from osmoscale import engine
from osmoscale.engine.snapshots import Ledger
from osmoscale.engine.storage.store import first_alike
from osmoscale.errors import InputError, OsmoscaleWarning
from osmoscale.host.files import replacing
from osmoscale.model.parameters import ParameterSpace
from osmoscale.online import indicator
from osmoscale.online.reduced import Rom
from osmoscale.training.osmosis import OsmosisModel
from osmoscale.training.validation.comparison import Comparison, compare

FORMAT_VERSION = 1


def random_parameters(space: ParameterSpace, count: int, seed: int, attempt: int = 0) -> np.ndarray:
    """Uniform in the box, from a stream apart from that of a training set with the same seed."""
    stream = int(np.random.SeedSequence(seed, spawn_key=(attempt,)).generate_state(1)[0])
    return engine.sample(space.box, "random", count, seed=stream, corners=False)


class Unseen:
    """The store of the unseen trajectories, which keeps out whatever the `training` store holds."""

    def __init__(self, session: engine.Session, model: OsmosisModel, training: Ledger | None = None) -> None:
        self._session = session
        with session.stage("validation"):
            self._training = training or Ledger(session, model)
            self._ledger = Ledger(session, model, "validation")

    def measure(self, rom: Rom, table: np.ndarray, *, conservative: bool = True) -> Comparison:
        """Solve or reuse the trajectories at `table`, and compare."""
        session, seen = self._session, self._training.parameters
        with session.stage("validation"):
            unseen = table[first_alike(np.vstack([seen, table]))[len(seen) :] >= len(seen)]
            if not len(unseen):
                raise InputError("All of these parameters are training parameters. Validate at others.")
            if len(unseen) < len(table):
                session.say(f"Leaving out {len(table) - len(unseen)} row(s) that are training parameters.")
            snapshots = self._ledger.fill(unseen, skip_failed=True)
            if snapshots.failures:
                message = f"{len(snapshots.failures)} full-order solve(s) failed and are left out of the validation."
                warnings.warn(f"{message} The log lists them.", OsmoscaleWarning, stacklevel=1)
            return compare(session, rom, snapshots, conservative=conservative)


def measure(session: engine.Session, rom: Rom, table: np.ndarray, *, conservative: bool = True) -> Comparison:
    return Unseen(session, OsmosisModel(rom.problem)).measure(rom, table, conservative=conservative)


def verdict(comparison: Comparison) -> dict[str, Any]:
    """The largest errors, for JSON: over the solves that did not diverge, and None if all did."""
    sound = np.isfinite(comparison.mass_drift)
    columns = [*comparison.errors.max(axis=2).T, comparison.mass_drift]
    largest = [float(column[sound].max()) if sound.any() else None for column in columns]
    rom, full = (float(np.median(s)) for s in (comparison.rom_seconds, comparison.full_order_seconds))
    return {
        **dict(zip([*indicator.ERRORS, "mass_drift"], largest)),
        "count": len(sound),
        "diverged": int((~sound).sum()),
        "rom_seconds": rom,
        "full_order_seconds": full,
        "speedup": full / rom,
    }


def record_in(rom: Rom, comparison: Comparison) -> None:
    """Note the measured errors in the ROM, and calibrate its estimate on them."""
    errors = comparison.errors.max(axis=2)
    fits = {name: indicator.calibrate(comparison.gaps[:, i], errors[:, i]) for i, name in enumerate(indicator.ERRORS)}
    rom.info.update(validation=verdict(comparison), calibration=fits if all(fits.values()) else None)
    if diverged := rom.info["validation"]["diverged"]:
        warnings.warn(
            f"The ROM diverged at {diverged} of {len(errors)} unseen parameters. "
            "Train with more points or a tighter ei_tolerance.",
            OsmoscaleWarning,
            stacklevel=1,
        )


def save_comparison(folder: Path, rom: Rom, comparison: Comparison) -> None:
    with replacing(folder / "validation.npz") as file:
        np.savez(file, format_version=FORMAT_VERSION, rom=rom.info["inputs"], **asdict(comparison))


def load_comparison(folder: Path, rom: Rom) -> Comparison | None:
    """The folder's last validation, if it is whole and was made of this ROM."""
    try:
        with np.load(folder / "validation.npz", allow_pickle=False) as archive:
            arrays = dict(archive)
    except (OSError, ValueError, EOFError, BadZipFile):
        return None
    if arrays.pop("format_version") > FORMAT_VERSION or arrays.pop("rom") != rom.info["inputs"]:
        return None
    return Comparison(**arrays)
