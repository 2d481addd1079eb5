"""The search for the cheapest ROM that stays within a distance of the large one.

Each round turns every knob down on its own, and measures what that changes. That scales the knob's
tolerance to an error, and the tolerances are then chosen so that all knobs buy accuracy at the same price.
A ROM does better on the samples that it was learned from, so it is checked on others too.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil
from typing import NamedTuple

import numpy as np

from osmoscale.engine.internal import Broadcast
from osmoscale.online import indicator
from osmoscale.online.operators import Operators, Sizes
from osmoscale.online.reduced import Rom
from osmoscale.online.stepping import Trajectories
from osmoscale.training.acceleration.samples import BLOCK, Block, Samples, Source
from osmoscale.training.acceleration.sizing import Setting, Sizing, shared_forms, shrunk
from osmoscale.training.acceleration.windows import WindowBuilder, learn, window_steps

ATTEMPTS = 3
OVERFITTED = 2  # times the error on the samples that were learned from
HARMLESS = 0.25  # budgets
WORTHWHILE = 0.75  # of the large ROM's cost
WATCHED = 12  # samples, on which the knobs are probed
ROUNDS = 3
STEP = 3  # by which a probe raises a knob's tolerance
CHOICES = STEP * 0.85 ** np.arange(30)  # of a tolerance, relative to the last
WORST = 30  # budgets, from which a solve counts as diverged
LADDER = 2.5 * 0.85 ** np.arange(22)  # foreseen errors, in budgets; they add up less than foreseen


class _Watched(NamedTuple):
    table: np.ndarray
    solved: Trajectories
    slack: np.ndarray


def shrink(samples: Samples, budget: np.ndarray) -> Operators | None:
    """`budget` is the relative distance allowed in u and Ψ. None if nothing but the large ROM will do."""
    parameters, found = max(4, len(samples.rom.problem.space.names)), None
    count, more = BLOCK * ceil(1.5 * parameters), 2 * BLOCK * (parameters - 3)
    for attempt in range(ATTEMPTS):
        known = samples.inside(count) + [block for draw in range(attempt + 1) for block in samples.faces(draw)]
        fresh = samples.inside(count + more, start=count) + samples.faces(attempt + 1)
        samples.solve(known + fresh)
        if samples.diverged > count / 2:
            break
        search = _Search(samples, budget, known, fresh)
        found = search.run() or found
        if not search.is_overfitted:
            break
        count, more = count + more, 2 * more
    return found


class _Search:
    """It learns from the `known` samples. `is_overfitted` says that its last ROM did much worse on the `fresh` ones."""

    def __init__(self, samples: Samples, budget: np.ndarray, known: list[Block], fresh: list[Block]) -> None:
        self.samples, self.budget, self.operators = samples, budget, samples.rom.operators
        self.known, self.blocks, self.is_overfitted = known, known + fresh, False

    def run(self) -> Operators | None:
        session, problem = self.samples.session, self.samples.rom.problem
        windows, context = window_steps(problem.grid), (self.samples.broadcast, self.known, self.budget.min())
        builders = list(session.map(_learn, context, windows, "learning the windows"))
        shares = np.array([*map(len, windows)]) / (problem.grid.steps + 1)
        shared_points: Sizes = {form: len(reduced.matrix) for form, reduced in shared_forms(self.operators).items()}
        self.knobs = Sizing(builders, shares, problem.mesh.dimension, shared_points)

        with session.broadcast((self.samples.broadcast, builders)) as self.kit:
            setting = dict.fromkeys(self.knobs.names, float(self.budget.min()))
            for number in range(ROUNDS):
                if number in (0, ROUNDS - 1):  # other parameters are the worst by the last round
                    if not (tame := self._tamed(setting)):
                        return None
                    setting = tame
                options = self._probe(setting)
                setting = _cheapest(options, 1)
            ladder = (_cheapest(options, error) for error in LADDER)
            found = self._first_to_pass([each for each in ladder if self._pays(each)])
        return shrunk(self.operators, builders, self.knobs.sizes(found)) if found else None

    def _tamed(self, setting: Setting) -> Setting | None:
        """Tightened until its errors are small enough to tell something. Its worst samples are then watched."""
        while (errors := self._check(setting)).max() > WORST:
            if self.is_overfitted or not self._pays(setting):
                return None
            setting = {knob: tolerance / STEP for knob, tolerance in setting.items()}
        self._watch(errors)
        return setting

    def _pays(self, setting: Setting) -> bool:
        return self.knobs.cost(setting) < WORTHWHILE * self.knobs.cost(dict.fromkeys(setting, 0.0))

    def _probe(self, setting: Setting) -> dict[str, np.ndarray]:
        """For each knob, some tolerances with their costs and their foreseen errors: (3, choices)."""
        base, *probed = self._solve([setting, *(setting | {knob: STEP * value} for knob, value in setting.items())])
        options = {}
        for (knob, value), solved in zip(setting.items(), probed):
            errors = _errors(self.operators, base, solved, self.budget, self.watched.slack)
            foreseen = max(errors[errors < WORST], default=WORST) * CHOICES / STEP
            if errors.max() >= WORST:  # a cliff, not a slope
                foreseen[CHOICES > 1] = np.inf
            costs = [self.knobs.cost(setting | {knob: tolerance}) for tolerance in value * CHOICES]
            options[knob] = np.array([value * CHOICES, costs, foreseen])
        return options

    def _first_to_pass(self, settings: list[Setting]) -> Setting | None:
        """The watched samples sift, and all of them decide."""
        settings = list({tuple(setting.values()): setting for setting in settings}.values())
        while settings:
            group, watched = settings[:4], self.watched
            errors = [
                _errors(self.operators, watched.solved, each, self.budget, watched.slack).max()
                for each in self._solve(group)
            ]
            place = next((place for place, error in enumerate(errors) if error <= 1), len(group) - 1)
            if errors[place] <= 1:
                if (of_all := self._check(group[place])).max() <= 1:
                    return group[place]
                self._watch(of_all)
            settings = settings[place + 1 :]
        return None

    def _watch(self, errors: np.ndarray) -> None:
        """The samples with the largest `errors`."""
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
        """The errors of all samples, in budgets; -1 where the large ROM diverged."""
        context = _Candidate(self.kit, self.knobs.sizes(setting)), self.budget
        parts = list(self.samples.session.map(_check, context, self.blocks, "checking sizes"))
        errors, known = np.concatenate(parts), np.concatenate(parts[: len(self.known)])
        self.is_overfitted = errors.max() > OVERFITTED * max(known.max(), HARMLESS)
        return errors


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


def _learn(context: tuple[Broadcast, list[Block], float], steps: range) -> WindowBuilder:
    broadcast, blocks, tolerance = context
    return learn(broadcast.content.rom, steps, ((block, broadcast.content.read(block)) for block in blocks), tolerance)


@dataclass(frozen=True, eq=False)
class _Candidate:
    """Built once on each worker. `kit` holds the samples' broadcast and the builders."""

    kit: Broadcast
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
