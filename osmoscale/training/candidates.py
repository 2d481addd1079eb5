"""Choosing the next training parameters: many candidates, ranked on the workers by the error indicator."""

import numpy as np

from osmoscale import engine
from osmoscale.online.rom import ReducedModel

CANDIDATES = 192
PER_TASK = 48
HOPELESS = 0.03  # larger gaps only say that the ROM is wrong there, and would crowd a batch into one spot


def worst_candidates(
    session: engine.Session, rom: ReducedModel, known: np.ndarray, count: int, seed: int
) -> np.ndarray:
    """`count` parameters with a large indicator, kept apart from each other and from the `known` ones."""
    low, high = rom._problem.space.box.T
    unit = engine.sample([[-0.3, 1.3]] * len(low), "sobol", max(CANDIDATES, 8 * count), seed=seed, corners=False)
    # Errors peak on the faces of the box and at its corners, so many candidates are put there.
    unit = np.unique(np.vstack([unit.clip(0, 1), unit[::4].clip(0, 1).round()]), axis=0)
    table = (1 - unit) * low + unit * high
    parts = np.array_split(table, -(-len(table) // PER_TASK))
    gaps = np.vstack(list(session.map(_gaps, rom, parts, "ranking candidates")))
    score = np.clip(gaps.max(axis=1), 1e-300, HOPELESS)

    def distance(points: np.ndarray) -> np.ndarray:
        return np.min([np.linalg.norm(unit - point, axis=1) for point in points], axis=0)

    nearest, chosen = distance((known - low) / (high - low)), []
    for _ in range(count):
        # A solve also cures its neighbours, so closeness to one counts against a candidate.
        chosen.append(int(np.argmax(score * nearest)))
        nearest = np.minimum(nearest, distance(unit[chosen[-1:]]))
    return table[chosen]


def _gaps(rom: ReducedModel, table: np.ndarray) -> np.ndarray:
    return rom._indicator(rom._solve(table, True, allow_diverged=True), table)
