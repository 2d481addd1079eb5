"""Choosing the next training parameters: many candidates, ranked on the workers by the error indicator."""

import numpy as np

from osmoscale import engine
from osmoscale.online.reduced import Rom

CANDIDATES = 192
PER_TASK = 72
HOPELESS = 0.03  # larger gaps only say that the ROM is wrong there, and would crowd a batch into one spot


def worst_candidates(
    session: engine.Session, rom: Rom, known: np.ndarray, count: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """`count` parameters with a large indicator: some from inside the box, and some from its surface.

    The first show what a user's worst case will be. The second teach most, since a ROM is worst
    where it extrapolates. All are kept apart from each other and from the `known` ones.
    """
    space = rom.problem.space
    inside = engine.sample([[0, 1]] * len(space.names), "sobol", max(CANDIDATES, 8 * count), seed=seed, corners=False)
    stretched = (2 * inside[: len(inside) // 3] - 0.5).clip(0, 1)
    unit = np.vstack([inside, np.unique(np.vstack([stretched, stretched[: len(stretched) // 2].round()]), axis=0)])
    table = space.from_unit(unit)
    parts = np.array_split(table, -(-len(table) // PER_TASK))
    gaps = np.vstack(list(session.map(_gaps, rom, parts, "ranking candidates")))
    score = np.clip(gaps.max(axis=1), 1e-300, HOPELESS)

    def distance(points: np.ndarray) -> np.ndarray:
        return np.min([np.linalg.norm(unit - point, axis=1) for point in points], axis=0)

    nearest, chosen = distance(space.to_unit(known)), [int(score[: len(inside)].argmax())]
    for place in range(1, count):
        # A solve also cures its neighbours, so closeness to one counts against a candidate.
        nearest = np.minimum(nearest, distance(unit[chosen[-1:]]))
        first, last = (0, len(inside)) if place < count / 2 else (len(inside), len(unit))
        chosen.append(first + int((score * np.sqrt(nearest))[first:last].argmax()))
    return table[chosen[: (count + 1) // 2]], table[chosen[(count + 1) // 2 :]]


def _gaps(rom: Rom, table: np.ndarray) -> np.ndarray:
    return rom.gaps(table, rom.solve(table))
