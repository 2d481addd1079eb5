"""The search behind `mesh.smoothing = "auto"`.

It finds about the least smoothing with which the probes finish with a margin, and the motion of the mesh to go with it.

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
from osmoscale.training.probing.prober import Probe, Prober, rows_of, with_steps
from osmoscale.training.stiffness import stable_steps

# The margin that passes. A tip that shrinks to a wedge keeps little more; at 0.03, a ROM has diverged.
MARGIN = 0.035
CLOSE_CALL = 0.2  # a margin below which a long step may have leapt over a tangle

# The smoothing lengths that are tried form a ladder. They are relative to the cell's radius.
MIN_LENGTH = 0.02
MAX_LENGTH = 0.7
RUNG = 2**0.5  # the factor from one length to the next
BISECTIONS = 2  # of the rung below the first length that passes

WHOLE_BAY = 0.25  # of the cell: to fill more, just to keep the membrane from itself, makes another cell
MAX_SEARCH_NODES = {2: 10_000, 3: 6_000}  # of the meshes that are searched on, by dimension

Keys = dict[str, Any]  # of `[mesh]`, with their values


class Choice(NamedTuple):
    """A smoothing and a motion of the mesh, as `keys` of `[mesh]`; and the worst probe with them."""

    keys: Keys
    worst: Probe

    @property
    def passes(self) -> bool:
        """Whether all probes finish with enough margin."""
        return self.worst.margin > MARGIN


def least_smoothing(prober: Prober, config: Config, outline: Outline, table: np.ndarray | None = None) -> Choice:
    """Return about the least smoothing that passes, or else the one that comes nearest to passing.

    The probes are at the rows of `table`, or by default at the hardest corners of the box.
    """
    search = _Search(prober, config, outline, table)
    shortest = max(MIN_LENGTH, usual_spacing(outline.membrane.dimension, search.nodes) / 2)
    rungs = max(1, np.log(MAX_LENGTH / shortest) / np.log(RUNG))
    passing = search.first_to_pass(shortest * RUNG ** np.arange(rungs))
    if passing is None:
        return search.nearest_to_passing()

    for bisection in range(1, BISECTIONS + 1):
        shorter = passing / RUNG ** (0.5**bisection)
        if shorter > shortest and search.first_to_pass(np.array([shorter])) is not None:
            passing = shorter
    return search.least_changing()


def _motions(section: MeshSection) -> list[Keys]:
    """Return the motions of the mesh to try, the likeliest to last first. They set no key that the user has set."""
    sliding: Keys = {"sliding": True} if section.sliding is None and section.degree == 1 else {}
    if section.extension:
        return [sliding]
    return [sliding, sliding | {"extension": HARMONIC}]


class _Search:
    """The smoothing lengths that have been tried on an outline, each with its best motion.

    A `length` is relative to the cell's radius. The meshes have about so many `nodes`.
    """

    def __init__(self, prober: Prober, config: Config, outline: Outline, table: np.ndarray | None) -> None:
        self._prober = prober
        self._config = config
        self._outline = outline
        self._table = table
        self.nodes = min(outline.nodes, MAX_SEARCH_NODES[outline.membrane.dimension])
        self._best_at: dict[float, Choice] = {}  # by length
        self._first_refusal: InputError | None = None  # of a length that could not be meshed

    def first_to_pass(self, lengths: np.ndarray) -> float | None:
        """Try the ascending `lengths`, each with all motions, and return the first that passes; or None."""
        for length in lengths:
            try:
                self._mesh(length)
            except InputError as refusal:
                if self._first_refusal is None:
                    self._first_refusal = refusal
                if isinstance(refusal, TooThin):  # the cell is too thin for all longer ones too
                    break
                continue

            for motion in _motions(self._config.mesh):
                choice = self._try(length, motion)
                if length not in self._best_at or _merit(choice) > _merit(self._best_at[length]):
                    self._best_at[length] = choice
                if choice.passes:
                    return float(length)
        return None

    def least_changing(self) -> Choice:
        """Return the choice that passes and changes the cell least, with the paper's motion if that passes too.

        A shorter length may change more: it may cut off a thin lobe that a longer one joins to the cell. If the choice
        fills a bay in which the membrane would touch itself, the choice that shows this contact is returned instead.
        """
        passing = sorted(length for length, choice in self._best_at.items() if choice.passes)
        length = min(passing, key=self._changed_share)
        if self._fills_a_bay(length):
            contact = self._contact()
            if contact:
                return contact

        with_paper_motion = self._try(length, motion={})
        return with_paper_motion if with_paper_motion.passes else self._best_at[length]

    def nearest_to_passing(self) -> Choice:
        """Return the least smoothing with which the probes finish at all, or else the one that lasts longest."""
        if not self._best_at:  # no length could be meshed
            assert self._first_refusal
            raise self._first_refusal

        for length in sorted(self._best_at):
            choice = self._try(length, self._best_at[length].keys, margin=0)
            if not choice.worst.failure:
                return choice
        return max(self._best_at.values(), key=_merit)

    def _try(self, length: float, motion: Keys, margin: float = MARGIN) -> Choice:
        """Probe one length with one motion. `margin` is as for `Prober.worst`, and 0 asks only that they finish."""
        keys = {"smoothing": self._smoothing(length)} | motion
        problem = problem_on(self._mesh(length), self._config, keys)

        # Steps that are far too long are no reason to smooth; the check of the campaign names them.
        stable = stable_steps(problem)
        if stable and stable >= 2 * problem.grid.steps:
            problem = with_steps(problem, stable) or problem

        table = self._table_for(problem)
        worst = self._prober.worst(problem, table, margin)

        # A close call must also finish with half the step.
        is_close_call = 0 < margin < worst.margin < CLOSE_CALL
        finer = with_steps(problem, 2 * problem.grid.steps) if is_close_call else None
        if finer:
            with_half_step = self._prober.worst(finer, table)
            if with_half_step.failure and not with_half_step.is_cut_short:
                worst = with_half_step

        if worst.failure and worst.is_cut_short:
            raise SolveError(f"A probe of {self._outline.path.name} was cut short: {worst.failure.cause}.")
        return Choice(keys, worst)

    def _fills_a_bay(self, length: float) -> bool:
        """Tell whether smoothing by that length adds more than `WHOLE_BAY` to the cell, before it is scaled back."""
        if self._changed_share(length) < WHOLE_BAY:
            return False
        smoothed = unit_outline(self._outline.membrane, self._outline.path, self._smoothing(length))
        volume_ratio = radius_of(smoothed) ** smoothed.dimension
        return volume_ratio > 1 + WHOLE_BAY

    def _contact(self) -> Choice | None:
        """Return the choice of next to no smoothing, if the membrane then touches itself in a probe; or else None."""
        with suppress(InputError):  # the mesher may fail on so little smoothing
            keys = {"smoothing": self._smoothing(MIN_LENGTH)} | _motions(self._config.mesh)[0]
            problem = problem_on(self._mesh(MIN_LENGTH), self._config, keys)
            for probe in self._prober.probes(problem, rows_of(self._table_for(problem))):
                if probe.failure and is_contact(probe.failure.cause):
                    return Choice(keys, probe)
        return None

    def _smoothing(self, length: float) -> float:
        """Return the `mesh.smoothing` for a length: in the file's units, and rounded as it will be printed."""
        membrane = self._outline.membrane
        radius = radius_of(membrane)
        nearest_level = relative_smoothing(membrane, radius * length)
        return float(f"{radius * nearest_level:.3g}")

    def _mesh(self, length: float) -> Mesh:
        """Return the mesh of the outline, smoothed by that length."""
        return self._outline.meshed(self._smoothing(length), self.nodes)

    def _changed_share(self, length: float) -> float:
        """Return the share of the cell that a length changes, rounded so that the shorter of two alike wins."""
        return round(self._outline.changed_share(self._mesh(length)), 3)

    def _table_for(self, problem: Problem) -> np.ndarray:
        """Return the parameters to probe at, (rows, varying)."""
        return hardest_corners(problem) if self._table is None else self._table


def _merit(choice: Choice) -> tuple[float, float]:
    """Return what choices are ranked by: their margin, and among those that fail, how long they last."""
    return choice.worst.margin, choice.worst.reached
