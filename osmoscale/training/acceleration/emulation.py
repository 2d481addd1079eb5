"""Growing the samples of an emulator until fresh ones show it within a distance of the large ROM."""

from collections.abc import Iterator
from dataclasses import replace
from math import ceil
from typing import Any

import numpy as np

from osmoscale.engine.internal import Broadcast
from osmoscale.online import indicator
from osmoscale.online.emulator import PARTS, Emulator
from osmoscale.online.polynomials import Polynomial
from osmoscale.online.reduced import Rom
from osmoscale.training.acceleration.fitting import fit
from osmoscale.training.acceleration.samples import BLOCK, Block, Samples

FIRST = 160  # samples inside the box
FRESH = 96  # samples that judge a fit, beside those on the surface
FAR = 4  # budgets, from which the samples double


def emulate(samples: Samples, budget: np.ndarray, most: int) -> Emulator | None:
    """From at most `most` samples inside the box. None if the large ROM diverges at one."""
    session, count, last = samples.session, FIRST, (most - FRESH) // BLOCK * BLOCK
    while True:
        known = samples.faces(0) + samples.inside(count)
        fresh = samples.inside(count + FRESH, start=count) + samples.faces(1)
        samples.solve(known + fresh)
        if samples.diverged:
            return None
        jobs = [("concentration", budget[0]), ("displacement", budget[1]), ("outputs", budget.min())]
        polynomials = dict(zip(PARTS, session.map(_fit, (samples.broadcast, known), jobs, "fitting"), strict=True))
        gaps = np.max(list(session.map(_gaps, (samples.broadcast, polynomials), fresh, "checking the fit")), axis=0)
        session.journal.log(f"An emulator of {count} samples is within {gaps[0]:.2e} and {gaps[1]:.2e} of the ROM.")
        excess = (gaps / budget).max()
        if excess <= 1 or count == last:
            break
        count = min(last, BLOCK * ceil(count * (2 if excess > FAR else 5 / 4) / BLOCK))

    account = {
        "samples": sum(len(block.table) for block in known + fresh),
        "terms": {part: len(polynomial.degrees) for part, polynomial in polynomials.items()},
        "allowed": budget.tolist(),
        "distance": gaps.tolist(),
        "reached": bool(excess <= 1),
    }
    return _emulator(samples.rom, polynomials, {"emulator": account})


def _emulator(rom: Rom, polynomials: dict[str, Polynomial], info: dict[str, Any]) -> Emulator:
    return Emulator(rom.problem, replace(rom.operators, forms={}), info, polynomials)


def _fit(context: tuple[Broadcast, list[Block]], job: tuple[str, float]) -> Polynomial:
    (broadcast, blocks), (part, tolerance) = context, job
    source = broadcast.content
    blank, first = _emulator(source.rom, {}, {}), source.read(blocks[-1])

    # In these units the tolerance is absolute.
    of_u, of_psi = indicator.norms(blank.operators, first)
    if part == "outputs":
        units = np.abs(blank.changes(part, blocks[-1].table, first)).max(axis=(0, 2)).clip(1e-12)[:, None]
    else:
        units = np.min(of_u / blank.start(blocks[-1].table).scale[:, None] if part == "concentration" else of_psi)

    def batches() -> Iterator[np.ndarray]:
        return (blank.changes(part, block.table, source.read(block)) / units for block in blocks)

    points = blank.problem.space.to_unit(np.vstack([block.table for block in blocks]))
    polynomial = fit(points, batches, tolerance)
    return replace(polynomial, patterns=(polynomial.patterns * units).astype(np.float32))


def _gaps(context: tuple[Broadcast, dict[str, Polynomial]], block: Block) -> np.ndarray:
    """The largest for u and Ψ, less the block's slack."""
    broadcast, polynomials = context
    source = broadcast.content
    emulated = _emulator(source.rom, polynomials, {}).solve(block.table).built()
    gaps = indicator.gaps(source.rom.operators, source.read(block), emulated)
    return (gaps / block.slack[:, None]).max(axis=0)
