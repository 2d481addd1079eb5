"""The search for the cheapest ROM that stays within a distance of the large one.

Each round turns every knob down on its own, and measures what that changes. That scales the knob's
prior to an error, and the sizes are then chosen so that all knobs buy accuracy at the same price.
"""

from typing import NamedTuple

import numpy as np

from osmoscale.engine.execution.parcel import Parcel
from osmoscale.online import indicator
from osmoscale.online.operators import Operators, Sizes, Window
from osmoscale.online.reduced import Rom
from osmoscale.online.stepping import Trajectories
from osmoscale.training.acceleration.knobs import Knobs, Setting, shrunk
from osmoscale.training.acceleration.samples import Block, Samples

POOL = 256  # samples inside the box that the result is checked on, beside those on its surface
WATCHED = 16  # of them, on which the knobs are probed
ROUNDS = 4
STEP = 5  # by which a probe raises a knob's prior
FIRST_SHARE = 0.5  # of the budget: the priors of the first setting
WORST = 30  # budgets, for a probe that diverges
LADDER = 2.5 * 0.85 ** np.arange(24)  # foreseen errors, in budgets; they add up less than foreseen


class _Watched(NamedTuple):
    table: np.ndarray
    solved: Trajectories
    slack: np.ndarray


class _Probe(NamedTuple):
    size: int
    error: float  # in budgets


def shrink(samples: Samples, budget: np.ndarray) -> Operators | None:
    """`budget` is the relative distance allowed in u and Ψ. None if nothing but the large ROM will do."""
    return _Search(samples, budget).run()


class _Search:
    def __init__(self, samples: Samples, budget: np.ndarray) -> None:
        self.samples, self.budget, self.operators = samples, budget, samples.rom.operators
        self.blocks = samples.inside(0, POOL) + samples.surface()

    def run(self) -> Operators | None:
        if self.samples.diverged > POOL / 2:
            return None
        batches = ((self.samples.source.read(block), block.slack) for block in self.blocks)
        sound = ((solved.rows(~solved.diverged), slack) for solved, slack in batches)
        self.knobs = knobs = Knobs.of(self.operators, self.samples.rom.problem.steps, sound)

        tolerance = FIRST_SHARE * self.budget.min()
        while True:
            setting = {knob: knobs.size(knob, tolerance) for knob in knobs.priors}
            errors = self._check(setting)
            if errors.max() < WORST:
                break
            if tolerance < 1e-12:
                return None
            tolerance /= STEP**2
        self._watch(errors)

        for number in range(ROUNDS):
            probes = self._probe(setting)
            setting = self._allocate(setting, probes, 1)
            if number == ROUNDS // 2 - 1:
                self._watch(self._check(setting))  # other parameters are the worst by now
        found = self._first_to_pass([self._allocate(setting, probes, error) for error in LADDER])
        return shrunk(self.operators, knobs.windows, knobs.sizes(found)) if found else None

    def _probe(self, setting: Setting) -> dict[str, _Probe]:
        sizes = {}
        for knob, prior in self.knobs.priors.items():
            below = max(0, setting[knob] - 1)
            sizes[knob] = min(self.knobs.size(knob, STEP * prior[below]), max(1, below), setting[knob])
        base, *probed = self._solve([setting, *(setting | {knob: size} for knob, size in sizes.items())])
        sound = ~base.diverged
        errors = [self._errors(base, each, self.watched.slack)[sound].max(initial=0) for each in probed]
        if not sound.any():
            errors = [WORST] * len(probed)
        return {knob: _Probe(size, min(error, WORST)) for (knob, size), error in zip(sizes.items(), errors)}

    def _allocate(self, setting: Setting, probes: dict[str, _Probe], error: float) -> Setting:
        """The cheapest setting near `setting` whose foreseen `error` is as given. No size goes below its probe."""
        options = {}
        for knob, (least, measured) in probes.items():
            prior = self.knobs.priors[knob]
            sizes = np.arange(least, len(prior))
            squares = (measured * prior[least:] / max(prior[least], 1e-300)) ** 2
            options[knob] = sizes, self.knobs.cost(setting | {knob: sizes}), squares

        for price in np.geomspace(1, 1e14, 800):
            best = {knob: (costs + price * squares).argmin() for knob, (_, costs, squares) in options.items()}
            if sum(options[knob][2][place] for knob, place in best.items()) <= error**2:
                break
        return {knob: int(options[knob][0][place]) for knob, place in best.items()}

    def _first_to_pass(self, settings: list[Setting]) -> Setting | None:
        """The watched samples sift, and the whole pool decides."""
        settings = list({tuple(setting.values()): setting for setting in settings}.values())
        while settings:
            group, watched = settings[:4], self.watched
            errors = [self._errors(watched.solved, each, watched.slack).max() for each in self._solve(group)]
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
                slacks += [block.slack] * len(rows)
        self.watched = _Watched(np.vstack(tables), Trajectories.joined(solves), np.array(slacks))

    def _errors(self, fine: Trajectories, coarse: Trajectories, slack: np.ndarray) -> np.ndarray:
        """For each solve, in budgets."""
        return (indicator.gaps(self.operators, fine, coarse) / self.budget).max(axis=1) / slack

    def _solve(self, settings: list[Setting]) -> list[Trajectories]:
        """At the watched samples."""
        context = self.samples.parcel, self.knobs.windows, self.watched.table
        return list(self.samples.session.map(_solve, context, [*map(self.knobs.sizes, settings)], "probing sizes"))

    def _check(self, setting: Setting) -> np.ndarray:
        """The errors over the pool, in budgets; -1 where the large ROM diverged."""
        context = self.samples.parcel, self.knobs.windows, self.knobs.sizes(setting), self.budget
        parts = self.samples.session.map_parts(_check, context, self.blocks, "checking sizes")
        return np.concatenate(list(parts))


def _candidate(parcel: Parcel, windows: list[Window], sizes: Sizes) -> Rom:
    large = parcel.content.rom
    return Rom(large.problem, shrunk(large.operators, windows, sizes), {})


def _solve(context: tuple[Parcel, list[Window], np.ndarray], sizes: Sizes) -> Trajectories:
    parcel, windows, table = context
    return _candidate(parcel, windows, sizes).solve(table)


def _check(context: tuple[Parcel, list[Window], Sizes, np.ndarray], blocks: list[Block]) -> np.ndarray:
    parcel, windows, sizes, budget = context
    source, candidate, errors = parcel.content, _candidate(parcel, windows, sizes), []
    for block in blocks:
        fine = source.read(block)
        gaps = indicator.gaps(source.rom.operators, fine, candidate.solve(block.table))
        errors.append(np.where(fine.diverged, -1, (gaps / budget).max(axis=1) / block.slack))
    return np.concatenate(errors)
