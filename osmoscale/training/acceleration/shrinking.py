"""The search for the cheapest ROM that stays within a distance of the large one.

Each round turns every knob down on its own, and measures what that changes. That scales the knob's
tolerance to an error, and the tolerances are then chosen so that all knobs buy accuracy at the same price.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from osmoscale.engine.execution.parcel import Parcel
from osmoscale.online import indicator
from osmoscale.online.operators import Operators, Sizes
from osmoscale.online.reduced import Rom
from osmoscale.online.stepping import Trajectories
from osmoscale.training.acceleration.knobs import Knobs, Setting, shrunk
from osmoscale.training.acceleration.samples import Block, Samples, Source
from osmoscale.training.acceleration.windows import Recipe, learn, window_steps

LEARNED = 192  # samples inside the box that the windows are learned from, beside those on its surface
POOL = 256  # that a ROM is checked on: it does better on those that it was learned from
WATCHED = 12  # of them, on which the knobs are probed
ROUNDS = 3
STEP = 3  # by which a probe raises a knob's tolerance
CHOICES = STEP * 0.85 ** np.arange(30)  # of a tolerance, relative to the last
WORST = 30  # budgets, for a probe that diverges
LADDER = 2.5 * 0.85 ** np.arange(22)  # foreseen errors, in budgets; they add up less than foreseen


class _Watched(NamedTuple):
    table: np.ndarray
    solved: Trajectories
    slack: np.ndarray


def shrink(samples: Samples, budget: np.ndarray) -> Operators | None:
    """`budget` is the relative distance allowed in u and Ψ. None if nothing but the large ROM will do."""
    return _Search(samples, budget).run()


class _Search:
    def __init__(self, samples: Samples, budget: np.ndarray) -> None:
        self.samples, self.budget, self.operators = samples, budget, samples.rom.operators
        self.blocks = samples.inside(POOL) + samples.surface() + samples.surface(fresh=True)

    def run(self) -> Operators | None:
        self.samples.solve(self.blocks)
        if self.samples.diverged > POOL / 2:
            return None
        session, problem, tolerance = self.samples.session, self.samples.rom.problem, self.budget.min()
        learned = self.samples.inside(LEARNED) + self.samples.surface()
        windows, context = window_steps(problem.steps), (self.samples.parcel, learned, tolerance)
        recipes = list(session.map(_learn, context, windows, "learning the windows"))
        shares = np.array([*map(len, windows)]) / (problem.steps + 1)
        self.knobs = Knobs(recipes, shares, problem.mesh.dimension, self.operators.interpolation_points["c6"])

        with session.parcel((self.samples.parcel, recipes)) as self.kit:
            while True:
                setting = dict.fromkeys(self.knobs.names, tolerance)
                errors = self._check(setting)
                if errors.max() <= WORST:
                    break
                tolerance /= STEP**2
                if tolerance < 1e-12:
                    return None
            self._watch(errors)
            for number in range(1, ROUNDS + 1):
                options = self._probe(setting)
                setting = _cheapest(options, 1)
                if number == ROUNDS - 1:
                    self._watch(self._check(setting))  # other parameters are the worst by now
            found = self._first_to_pass([_cheapest(options, error) for error in LADDER])
        return shrunk(self.operators, recipes, self.knobs.sizes(found)) if found else None

    def _probe(self, setting: Setting) -> dict[str, np.ndarray]:
        """For each knob, some tolerances with their costs and their foreseen errors: (3, choices)."""
        base, *probed = self._solve([setting, *(setting | {knob: STEP * value} for knob, value in setting.items())])
        options = {}
        for (knob, value), solved in zip(setting.items(), probed):
            error = min(WORST, _errors(self.operators, base, solved, self.budget, self.watched.slack).max())
            costs = [self.knobs.cost(setting | {knob: tolerance}) for tolerance in value * CHOICES]
            options[knob] = np.array([value * CHOICES, costs, error * CHOICES / STEP])
        return options

    def _first_to_pass(self, settings: list[Setting]) -> Setting | None:
        """The watched samples sift, and the whole pool decides."""
        settings = list({tuple(setting.values()): setting for setting in settings}.values())
        while settings:
            group, watched = settings[:4], self.watched
            errors = [
                _errors(self.operators, watched.solved, each, self.budget, watched.slack).max()
                for each in self._solve(group)
            ]
            place = next((place for place, error in enumerate(errors) if error <= 1), len(group) - 1)
            if errors[place] <= 1:
                pool = self._check(group[place])
                if pool.max() <= 1:
                    return group[place]
                self._watch(pool)
            settings = settings[place + 1 :]
        return None

    def _watch(self, errors: np.ndarray) -> None:
        """The samples with the largest of the pool's `errors`."""
        worst = np.argsort(-errors, kind="stable")[:WATCHED]
        tables, solves, slacks, first = [], [], [], 0
        for block in self.blocks:
            rows = worst[(first <= worst) & (worst < first + len(block.table))] - first
            first += len(block.table)
            if len(rows):
                tables.append(block.table[rows])
                solves.append(self.samples.source.read(block).rows(rows))
                slacks.append(block.slack[rows])
        self.watched = _Watched(np.vstack(tables), Trajectories.joined(solves), np.concatenate(slacks))

    def _solve(self, settings: list[Setting]) -> list[Trajectories]:
        """At the watched samples, with slices of one ROM."""
        tightest = {knob: min(setting[knob] for setting in settings) for knob in self.knobs.names}
        context = _Candidate(self.kit, self.knobs.sizes(tightest)), self.watched.table
        return list(self.samples.session.map(_solve, context, [*map(self.knobs.sizes, settings)], "probing sizes"))

    def _check(self, setting: Setting) -> np.ndarray:
        """The errors over the pool, in budgets; -1 where the large ROM diverged."""
        context = _Candidate(self.kit, self.knobs.sizes(setting)), self.budget
        return np.concatenate(list(self.samples.session.map(_check, context, self.blocks, "checking sizes")))


def _errors(
    large: Operators, fine: Trajectories, coarse: Trajectories, budget: np.ndarray, slack: np.ndarray
) -> np.ndarray:
    """For each solve, in budgets."""
    return (indicator.gaps(large, fine, coarse) / budget).max(axis=1) / slack


def _cheapest(options: dict[str, np.ndarray], error: float) -> Setting:
    """The setting whose foreseen errors, added in squares, are within `error`."""
    for price in np.geomspace(1, 1e14, 800):
        best = {knob: each[:, (each[1] + price * each[2] ** 2).argmin()] for knob, each in options.items()}
        if sum(foreseen**2 for _, _, foreseen in best.values()) <= error**2:
            break
    return {knob: float(tolerance) for knob, (tolerance, _, _) in best.items()}


def _learn(context: tuple[Parcel, list[Block], float], steps: range) -> Recipe:
    parcel, blocks, tolerance = context
    return learn(parcel.content.rom, steps, ((block, parcel.content.read(block)) for block in blocks), tolerance)


@dataclass(frozen=True, eq=False)
class _Candidate:
    """Built once on each worker. `kit` holds the samples' parcel and the recipes."""

    kit: Parcel
    stages: list[Sizes]

    @cached_property
    def source(self) -> Source:
        return self.kit.content[0].content

    @cached_property
    def rom(self) -> Rom:
        large = self.source.rom
        return Rom(large.problem, shrunk(large.operators, self.kit.content[1], self.stages), {})


def _solve(context: tuple[_Candidate, np.ndarray], stages: list[Sizes]) -> Trajectories:
    largest, table = context
    return replace(largest.rom, operators=largest.rom.operators.cut(stages)).solve(table)


def _check(context: tuple[_Candidate, np.ndarray], block: Block) -> np.ndarray:
    candidate, budget = context
    fine, coarse = candidate.source.read(block), candidate.rom.solve(block.table)
    return np.where(fine.diverged, -1, _errors(candidate.source.rom.operators, fine, coarse, budget, block.slack))
