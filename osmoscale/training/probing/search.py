"""About the least smoothing with which the probes finish with a margin, and the motion of the mesh that goes with it.

More smoothing is not always safer: it may thin a neck, or leave a bay nearly shut. So the lengths are tried from below,
and only one that has passed is ever chosen over another.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from osmoscale.errors import InputError, SolveError
from osmoscale.model.breakdown import is_contact
from osmoscale.model.geometry.meshing import TooThin, radius_of, relative_smoothing, unit_outline, usual_spacing
from osmoscale.model.mesh import Mesh
from osmoscale.model.problem import HARMONIC, Problem
from osmoscale.training.cell import problem_on
from osmoscale.training.config import Config, MeshSection
from osmoscale.training.outline import Outline
from osmoscale.training.probing.corners import hardest_corners
from osmoscale.training.probing.prober import Probe, Prober, with_steps
from osmoscale.training.stiffness import stable_steps

MARGIN = 0.035  # a tip that shrinks to a wedge keeps little more; at 0.03, a ROM has diverged
CLOSE_CALL = 0.2  # a margin below which a long step may have leapt over a tangle
LEAST, MOST = 0.02, 0.7  # smoothing, over the cell's radius
RUNG = 2**0.5  # from one length to the next
HALVINGS = 2  # of that factor, below the first length that passes
WHOLE_BAY = 0.25  # of the cell: to fill more, just to keep the membrane from itself, makes another cell
MOST_NODES = {2: 10_000, 3: 6_000}  # by dimension, of the meshes that are searched on

Keys = dict[str, Any]  # of `[mesh]`


class Choice(NamedTuple):
    keys: Keys
    worst: Probe

    @property
    def passes(self) -> bool:
        return self.worst.margin > MARGIN


def motions(section: MeshSection) -> list[Keys]:
    """The values of the keys that the user has left open, the likeliest to last first."""
    sliding = {"sliding": True} if section.sliding is None and section.degree == 1 else {}
    if section.extension:
        return [sliding]
    return [sliding, sliding | {"extension": HARMONIC}]


def least_smoothing(prober: Prober, config: Config, outline: Outline, table: np.ndarray | None = None) -> Choice:
    """For the rows of `table`, or the box's hardest corners. If none passes, the one that comes nearest."""
    search = _Search(prober, config, outline, table)
    least = max(LEAST, usual_spacing(outline.membrane.dimension, search.nodes) / 2)
    passing = search.first_to_pass(least * RUNG ** np.arange(max(1, np.log(MOST / least) / np.log(RUNG))))
    if passing is None:
        return search.nearest()

    for halving in range(1, HALVINGS + 1):
        shorter = passing / RUNG ** (0.5**halving)
        if shorter > least and search.first_to_pass(np.array([shorter])):
            passing = shorter
    return search.plainest()


class _Search:
    """Lengths are over the cell's radius."""

    def __init__(self, prober: Prober, config: Config, outline: Outline, table: np.ndarray | None) -> None:
        self._prober, self._config, self._outline, self._table = prober, config, outline, table
        self.nodes = min(outline.nodes, MOST_NODES[outline.membrane.dimension])
        self._best: dict[float, Choice] = {}
        self._refusal: InputError | None = None

    def first_to_pass(self, lengths: np.ndarray) -> float | None:
        for length in lengths:
            try:
                self._meshed(length)
            except InputError as refusal:
                self._refusal = self._refusal or refusal
                if isinstance(refusal, TooThin):
                    break
                continue
            for motion in motions(self._config.mesh):
                choice = self._tried(length, motion)
                self._best[length] = max(self._best.get(length, choice), choice, key=_merit)
                if choice.passes:
                    return float(length)
        return None

    def plainest(self) -> Choice:
        """The one that passes and changes least, with the paper's motion if that passes too; unless it fills a bay.

        A shorter length may change more: it may cut off a thin lobe that a longer one joins to the cell.
        """
        passing = sorted(length for length, choice in self._best.items() if choice.passes)
        length = min(passing, key=self._changed)
        if self._fills_a_bay(length) and (touching := self._touching()):
            return touching
        plain = self._tried(length, {})
        return plain if plain.passes else self._best[length]

    def nearest(self) -> Choice:
        """The least smoothing that finishes at all, or else the one that lasts longest."""
        if not self._best:
            raise self._refusal or AssertionError
        for length in sorted(self._best):
            if not (worst := self._tried(length, self._best[length].keys, margin=0)).worst.failure:
                return worst
        return max(self._best.values(), key=_merit)

    def _smoothing(self, length: float) -> float:
        """In the file's units, as it is printed."""
        membrane = self._outline.membrane
        radius = radius_of(membrane)
        return float(f"{radius * relative_smoothing(membrane, radius * length):.3g}")

    def _fills_a_bay(self, length: float) -> bool:
        if self._changed(length) < WHOLE_BAY:
            return False
        unit = unit_outline(self._outline.membrane, self._outline.path, self._smoothing(length))
        return radius_of(unit) ** unit.dimension > 1 + WHOLE_BAY

    def _touching(self) -> Choice | None:
        """With next to no smoothing, if the membrane then meets itself."""
        with suppress(InputError):
            keys = {"smoothing": self._smoothing(LEAST)} | motions(self._config.mesh)[0]
            problem = problem_on(self._meshed(LEAST), self._config, keys)
            for probe in self._prober.probes(problem, [*map(tuple, self._rows(problem).tolist())]):
                if probe.failure and is_contact(probe.failure.cause):
                    return Choice(keys, probe)
        return None

    def _rows(self, problem: Problem) -> np.ndarray:
        return hardest_corners(problem) if self._table is None else self._table

    def _changed(self, length: float) -> float:
        return round(self._outline.changed_share(self._meshed(length)), 3)

    def _meshed(self, length: float) -> Mesh:
        return self._outline.meshed(self._smoothing(length), self.nodes)

    def _tried(self, length: float, motion: Keys, margin: float = MARGIN) -> Choice:
        keys = {"smoothing": self._smoothing(length)} | motion
        problem = problem_on(self._meshed(length), self._config, keys)
        # Steps that are far too long are no reason to smooth; the check of the campaign names them.
        if (stable := stable_steps(problem) or 0) >= 2 * problem.grid.steps:
            problem = with_steps(problem, stable) or problem
        table = self._rows(problem)
        worst = self._prober.worst(problem, table, margin)
        if 0 < margin < worst.margin < CLOSE_CALL and (finer := with_steps(problem, 2 * problem.grid.steps)):
            again = self._prober.worst(finer, table)
            worst = again if again.failure and not again.is_cut_short else worst
        if worst.failure and worst.is_cut_short:
            raise SolveError(f"A probe of {self._outline.path.name} was cut short: {worst.failure.cause}.")
        return Choice(keys, worst)


def _merit(choice: Choice) -> tuple[float, float]:
    return choice.worst.margin, choice.worst.reached
