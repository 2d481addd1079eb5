"""Trying out shrunk ROMs: the workers build one for a setting, solve it at samples, and compare it with the large ROM.

A *scaled error* is a solve's distance from the large ROM, divided by the allowed distance and by the sample's slack.
The larger of those in u and in Ψ counts, and up to 1 is good enough.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from osmoscale.engine.internal import Broadcast
from osmoscale.online import indicator
from osmoscale.online.operators import Operators, Sizes
from osmoscale.online.rom import Rom
from osmoscale.online.stepping import Trajectories
from osmoscale.training.acceleration.samples import Block, Samples, Source
from osmoscale.training.acceleration.sizing import Setting, Sizing, shrunk
from osmoscale.training.acceleration.windows import WindowBuilder

WATCHED = 12  # the number of samples that are watched
OVERFITTED = 2  # times the error on the learned samples. A ROM with more on the fresh ones is overfitted
HARMLESS = 0.25  # a scaled error. In that comparison, less on the learned samples counts as this much


class Ingredients(NamedTuple):
    """What a worker needs to build a shrunk ROM of any sizes."""

    source: Broadcast  # of the samples' `Source`
    builders: list[WindowBuilder]


class Watched(NamedTuple):
    """The few samples at which a shrunk ROM did worst. They stand in for all, where many settings are compared."""

    table: np.ndarray  # (n, varying parameters)
    solved: Trajectories  # by the large ROM
    slack: np.ndarray  # (n,)


class Trials:
    """Measures settings, for windows that were learned from the `learned` samples and have not seen the `fresh` ones.

    `ingredients` is a broadcast of the `Ingredients`.

    Attributes:
        is_overfitted: Whether the last setting that was measured on all samples did much worse on the fresh ones.
    """

    def __init__(
        self,
        samples: Samples,
        sizing: Sizing,
        ingredients: Broadcast,
        allowed_distance: np.ndarray,
        learned: list[Block],
        fresh: list[Block],
    ) -> None:
        self.sizing = sizing
        self.is_overfitted = False
        self._samples = samples
        self._ingredients = ingredients
        self._allowed_distance = allowed_distance
        self._learned = learned
        self._blocks = learned + fresh

    def errors_on_all(self, setting: Setting) -> np.ndarray:
        """Return the scaled error at each sample, or -1 where the large ROM diverged; and update `is_overfitted`."""
        candidate = _Candidate(self._ingredients, self.sizing.sizes(setting))
        context = _ErrorContext(candidate, self._allowed_distance)
        by_block = list(self._samples.session.map(_errors_on_block, context, self._blocks, "checking sizes"))

        errors = np.concatenate(by_block)
        learned_errors = np.concatenate(by_block[: len(self._learned)])
        self.is_overfitted = errors.max() > OVERFITTED * max(learned_errors.max(), HARMLESS)
        return errors

    def worst_samples(self, errors: np.ndarray) -> Watched:
        """Return the samples with the largest `errors`, which are a result of `errors_on_all`."""
        worst = np.argsort(-errors, kind="stable")[:WATCHED]
        tables = []
        solves = []
        slacks = []
        start = 0
        for block in self._blocks:
            stop = start + len(block.table)
            rows = worst[(start <= worst) & (worst < stop)] - start
            if len(rows):
                tables.append(block.table[rows])
                solves.append(self._samples.source.read(block).rows(rows))
                slacks.append(block.slack[rows])
            start = stop
        return Watched(np.vstack(tables), Trajectories.joined(solves), np.concatenate(slacks))

    def solve(self, settings: list[Setting], watched: Watched) -> list[Trajectories]:
        """Solve the ROM of each setting at the watched samples.

        The ROMs are nested. So a worker builds only one, with the tightest of each tolerance, and slices it.
        """
        tightest = {name: min(setting[name] for setting in settings) for name in self.sizing.names}
        largest = _Candidate(self._ingredients, self.sizing.sizes(tightest))
        context = _SliceContext(largest, watched.table)
        sizes = [self.sizing.sizes(setting) for setting in settings]
        return list(self._samples.session.map(_solve_slice, context, sizes, "probing sizes"))

    def scaled_errors(self, reference: Trajectories, solved: Trajectories, slack: np.ndarray) -> np.ndarray:
        """Return the scaled error of each solve against the `reference`, which has all of its modes: (n,)."""
        return _scaled_errors(self._samples.rom.operators, reference, solved, self._allowed_distance, slack)


def _scaled_errors(
    large: Operators, reference: Trajectories, solved: Trajectories, allowed_distance: np.ndarray, slack: np.ndarray
) -> np.ndarray:
    """Return the scaled error of each solve: (n,). It is infinite where either side diverged."""
    distances = indicator.gaps(large, reference, solved)
    return (distances / allowed_distance).max(axis=1) / slack


@dataclass(frozen=True, eq=False)
class _Candidate:
    """A shrunk ROM that travels as its sizes alone, and is built once on each worker."""

    ingredients: Broadcast
    window_sizes: list[Sizes]

    @cached_property
    def source(self) -> Source:
        """The worker's access to the large ROM and its samples."""
        return self.ingredients.content.source.content

    @cached_property
    def rom(self) -> Rom:
        """The large ROM, shrunk to the `window_sizes`."""
        large = self.source.rom
        operators = shrunk(large.operators, self.ingredients.content.builders, self.window_sizes)
        return Rom(large.problem, operators, {})


class _SliceContext(NamedTuple):
    """A ROM whose slices are all solved for the same table of parameters."""

    largest: _Candidate
    table: np.ndarray


def _solve_slice(context: _SliceContext, window_sizes: list[Sizes]) -> Trajectories:
    """Cut the context's ROM to these sizes, and solve it."""
    rom = context.largest.rom
    return replace(rom, operators=rom.operators.cut(window_sizes)).solve(context.table)


class _ErrorContext(NamedTuple):
    """A ROM that is to be measured against the samples."""

    candidate: _Candidate
    allowed_distance: np.ndarray


def _errors_on_block(context: _ErrorContext, block: Block) -> np.ndarray:
    """Return the scaled error at each sample of a block, or -1 where the large ROM diverged."""
    source = context.candidate.source
    reference = source.read(block)
    solved = context.candidate.rom.solve(block.table)
    errors = _scaled_errors(source.rom.operators, reference, solved, context.allowed_distance, block.slack)
    return np.where(reference.diverged, -1, errors)
