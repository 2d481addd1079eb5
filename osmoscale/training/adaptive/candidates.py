"""Choosing the next training parameters, as in a weak greedy algorithm.

The workers rank many candidates by the ROM's error indicator, which needs no full-order solve. The worst ones are
taken, but kept apart, since one solve also cures its neighbours.
"""

from math import ceil

import numpy as np

from osmoscale import engine
from osmoscale.online.rom import Rom

MIN_CANDIDATES = 192  # inside the box
CANDIDATES_PER_CHOICE = 8  # inside the box, where so many are chosen that this is more
CANDIDATES_PER_TASK = 72
HOPELESS = 0.03  # a larger indicator only says that the ROM is wrong there, and would crowd a batch into one spot


def worst_candidates(
    session: engine.Session, rom: Rom, training_table: np.ndarray, count: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return `count` parameters with a large error indicator, as two tables: from inside the box, and from its faces.

    The first show what a user's worst case will be. The second teach most, since a ROM is worst where it extrapolates.
    All are kept apart from each other and from those in `training_table`.
    """
    space = rom.problem.space
    candidate_count = max(MIN_CANDIDATES, CANDIDATES_PER_CHOICE * count)
    inside = engine.sample([[0, 1]] * len(space.names), "sobol", candidate_count, seed=seed, corners=False)
    points = np.vstack([inside, _towards_faces(inside)])
    table = space.from_unit(points)
    scores = _scores(session, rom, table)

    chosen_inside = (count + 1) // 2
    chosen = [int(scores[: len(inside)].argmax())]
    clearance = _distance_to_nearest(points, space.to_unit(training_table))
    while len(chosen) < count:
        clearance = np.minimum(clearance, _distance_to_nearest(points, points[chosen[-1:]]))
        merits = scores * np.sqrt(clearance)
        if len(chosen) < chosen_inside:
            chosen.append(int(merits[: len(inside)].argmax()))
        else:
            chosen.append(len(inside) + int(merits[len(inside) :].argmax()))
    return table[chosen[:chosen_inside]], table[chosen[chosen_inside:]]


def _towards_faces(inside: np.ndarray) -> np.ndarray:
    """Return distinct points of the unit cube that lie mostly on its faces, made from some points `inside` it.

    A third of these are moved twice as far from the centre and clipped. Half of those also give their nearest corner.
    """
    stretched = (2 * inside[: len(inside) // 3] - 0.5).clip(0, 1)
    corners = stretched[: len(stretched) // 2].round()
    return np.unique(np.vstack([stretched, corners]), axis=0)


def _scores(session: engine.Session, rom: Rom, table: np.ndarray) -> np.ndarray:
    """Return for each row of `table` the larger of the indicators for u and Ψ, but at most `HOPELESS`: (n,)."""
    parts = np.array_split(table, ceil(len(table) / CANDIDATES_PER_TASK))
    indicators = np.vstack(list(session.map(_indicators, rom, parts, "ranking candidates")))
    return np.clip(indicators.max(axis=1), 1e-300, HOPELESS)


def _indicators(rom: Rom, table: np.ndarray) -> np.ndarray:
    """Solve the ROM for each row of `table`, and return its error indicators for u and Ψ: (n, 2)."""
    return rom.gaps(table, rom.solve(table))


def _distance_to_nearest(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the distance from each of the `points` to the nearest of the `others`: (points,)."""
    return np.min([np.linalg.norm(points - other, axis=1) for other in others], axis=0)
