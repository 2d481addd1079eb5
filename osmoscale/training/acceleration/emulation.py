"""Learning the emulator, a polynomial chaos expansion of the large ROM.

The emulator has three expansions in the parameters: for the coordinates of u, for those of the displacement, and for
volume and variance. They are fitted to samples of the large ROM, and then measured on fresh samples. While they are too
far from those, the number of samples grows and they are fitted again.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from osmoscale.engine.internal import Broadcast
from osmoscale.online import indicator
from osmoscale.online.emulator import PARTS, Emulator
from osmoscale.online.polynomials import Polynomial
from osmoscale.online.rom import Rom
from osmoscale.online.stepping import Trajectories
from osmoscale.training.acceleration.fitting import fit
from osmoscale.training.acceleration.samples import BLOCK, Block, Samples

FIRST_COUNT = 160  # samples inside the box that the first fit learns from
FRESH_COUNT = 96  # samples inside the box that judge a fit, beside those on the faces
FAR = 4  # times the allowed distance. Beyond it the samples double; nearer, they grow by a quarter


def emulate(samples: Samples, allowed_distance: np.ndarray, max_samples: int) -> Emulator | None:
    """Return an emulator within `allowed_distance` (in u and Ψ) of the large ROM, or None if that ROM diverges.

    The samples inside the box stop growing at `max_samples`. The last fit is then returned even if it is too far off,
    and its `info["emulator"]` says so.
    """
    count = FIRST_COUNT
    max_count = (max_samples - FRESH_COUNT) // BLOCK * BLOCK
    while True:
        learned = samples.faces(0) + samples.inside(count)
        fresh = samples.inside(count + FRESH_COUNT, start=count) + samples.faces(1)
        samples.solve(learned + fresh)
        if samples.diverged:
            return None

        polynomials = _fit_all_parts(samples, learned, allowed_distance)
        distance = _largest_distance(samples, polynomials, fresh)
        samples.session.journal.log(
            f"An emulator of {count} samples is within {distance[0]:.2e} and {distance[1]:.2e} of the ROM."
        )
        scaled_error = (distance / allowed_distance).max()
        if scaled_error <= 1 or count == max_count:
            break

        growth = 2 if scaled_error > FAR else 5 / 4
        count = min(max_count, BLOCK * ceil(count * growth / BLOCK))

    account = {
        "samples": sum(len(block.table) for block in learned + fresh),
        "terms": {part: len(polynomial.degrees) for part, polynomial in polynomials.items()},
        "allowed": allowed_distance.tolist(),
        "distance": distance.tolist(),
        "reached": bool(scaled_error <= 1),
    }
    return _emulator(samples.rom, polynomials, {"emulator": account})


def _emulator(rom: Rom, polynomials: dict[str, Polynomial], info: dict[str, Any]) -> Emulator:
    """Return an emulator with the modes of `rom`. It takes no time steps, so it needs none of the forms."""
    return Emulator(rom.problem, replace(rom.operators, forms={}), info, polynomials)


class _FitContext(NamedTuple):
    """The samples that all parts are fitted to."""

    source: Broadcast  # of the samples' `Source`
    blocks: list[Block]


class _FitJob(NamedTuple):
    """One of the emulator's `PARTS`, and the relative error that its fit aims at."""

    part: str
    tolerance: float


def _fit_all_parts(samples: Samples, blocks: list[Block], allowed_distance: np.ndarray) -> dict[str, Polynomial]:
    """Fit a polynomial for each of the emulator's `PARTS`, each in a task of its own."""
    jobs = [
        _FitJob("concentration", allowed_distance[0]),
        _FitJob("displacement", allowed_distance[1]),
        _FitJob("outputs", allowed_distance.min()),
    ]
    polynomials = samples.session.map(_fit_part, _FitContext(samples.broadcast, blocks), jobs, "fitting")
    return dict(zip(PARTS, polynomials, strict=True))


def _fit_part(context: _FitContext, job: _FitJob) -> Polynomial:
    """Fit the change of one part since the initial state, as a polynomial of the parameters."""
    source = context.source.content
    blocks = context.blocks
    unfitted = _emulator(source.rom, {}, {})
    units = _units(unfitted, job.part, blocks[-1].table, source.read(blocks[-1]))

    def batches() -> Iterator[np.ndarray]:
        return (unfitted.changes(job.part, block.table, source.read(block)) / units for block in blocks)

    points = unfitted.problem.space.to_unit(np.vstack([block.table for block in blocks]))
    polynomial = fit(points, batches, job.tolerance)
    return replace(polynomial, patterns=(polynomial.patterns * units).astype(np.float32))


def _units(emulator: Emulator, part: str, table: np.ndarray, solved: Trajectories) -> np.ndarray:
    """Return the units of a part in which its relative tolerance is an absolute one, judging by some solves.

    A field's unit is its smallest norm. Volume and variance each have their largest change as a unit: (2, 1).
    """
    if part == "outputs":
        largest_changes = np.abs(emulator.changes(part, table, solved)).max(axis=(0, 2))
        return largest_changes.clip(1e-12)[:, None]

    concentration_norms, transformation_norms = indicator.norms(emulator.operators, solved)
    if part == "concentration":
        return np.min(concentration_norms / emulator.start(table).scale[:, None])
    return np.min(transformation_norms)


class _DistanceContext(NamedTuple):
    """A fit that is to be measured against the samples."""

    source: Broadcast  # of the samples' `Source`
    polynomials: dict[str, Polynomial]


def _largest_distance(samples: Samples, polynomials: dict[str, Polynomial], blocks: list[Block]) -> np.ndarray:
    """Return the largest distance of a fit from the large ROM over all `blocks`, in u and Ψ: (2,)."""
    context = _DistanceContext(samples.broadcast, polynomials)
    by_block = list(samples.session.map(_distance_on_block, context, blocks, "checking the fit"))
    return np.max(by_block, axis=0)


def _distance_on_block(context: _DistanceContext, block: Block) -> np.ndarray:
    """Return the largest distance on one block, in u and Ψ: (2,). Each sample's is first divided by its slack."""
    source = context.source.content
    emulated = _emulator(source.rom, context.polynomials, {}).solve(block.table).as_trajectories()
    distances = indicator.gaps(source.rom.operators, source.read(block), emulated)
    return (distances / block.slack[:, None]).max(axis=0)
