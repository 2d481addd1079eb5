"""The workers' side of a check: the residuals of the interpolants, on a block of sites for a batch of snapshots.

With the basis Q (M, points) and its lower triangular `matrix` B at the picked points, a snapshot's values f have

    the weights w = B⁻¹ f[picked points]   and the residual   f - Qᵀ w.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, solve_triangular

from osmoscale.engine.ei.basis import basis_tiles, tiles_of
from osmoscale.engine.ei.findings import TALL, Finding, Trial
from osmoscale.engine.ei.functions import AtPoints, Part, Source, read_inputs, refuse_unless_finite
from osmoscale.engine.ei.greedy import Picks
from osmoscale.engine.ei.peaks import NO_PEAKS, peaks_of
from osmoscale.engine.execution.broadcast import Broadcast
from osmoscale.engine.storage import checkpoints

Block = dict[int, range]  # some sites of some families, by the family's index


class Job(NamedTuple):
    """An item of a check: some batches of snapshots, to be measured on one block."""

    block: int  # its number
    batches: list[np.ndarray]


class _OnBlock(NamedTuple):
    """What a worker needs of a block, for any batch."""

    parts: dict[int, Part]  # by the family's index
    bases: dict[str, Sequence[np.ndarray]]  # of each function that has picks: on each tile, (M, width × sites)


@dataclass(frozen=True)
class CheckContext:
    """What all tasks of one check share. A worker keeps in it what it has built for its latest block."""

    broadcast: Broadcast  # of the `Source`
    trials: Mapping[str, Trial]
    blocks: list[Block]
    first_snapshot: int  # the tasks with its batch measure the basis too, so that each tile of that counts once
    scratch: str  # the prefix of what is shared through the store
    _latest: dict[int, _OnBlock] = field(default_factory=dict)

    @property
    def shares_bases(self) -> bool:
        """Whether the bases pass through the store, as they do for a single block. Otherwise the weights do."""
        return len(self.blocks) == 1

    @cached_property
    def source(self) -> Source:
        """The snapshots and the functions."""
        return self.broadcast.content

    @cached_property
    def picks(self) -> dict[int, dict[str, Picks]]:
        """The trials' picks, by the family's index and the function's name."""
        return self.source.by_family({name: trial.picks for name, trial in self.trials.items()})

    @cached_property
    def at_points(self) -> dict[int, AtPoints]:
        """The functions at their picked points, by the index of each family that has any."""
        points = {name: trial.picks.points for name, trial in self.trials.items() if trial.picks.size}
        return {
            index: AtPoints(self.source.families[index], family_points)
            for index, family_points in self.source.by_family(points).items()
        }

    def nonempty_picks(self, index: int) -> dict[str, Picks]:
        """Return the picks of those functions of a family that have any, and so have a basis."""
        return {name: picks for name, picks in self.picks[index].items() if picks.size}

    def weights(self, inputs: Mapping[int, np.ndarray]) -> dict[str, np.ndarray]:
        """Return each interpolant's weights (M, snapshots), from the `inputs` of each family's `at_points`."""
        weights = {}
        for index, at_points in self.at_points.items():
            for name, values in at_points.values(inputs[index]).items():
                matrix = self.trials[name].picks.matrix
                weights[name] = solve_triangular(matrix, values, lower=True, check_finite=False).copy("C")
        return weights

    def on_block(self, number: int) -> _OnBlock:
        """Return a block's parts and bases. They are built only if the worker's last job had another block."""
        if number not in self._latest:
            self._latest.clear()  # first, since only one block fits
            self._latest[number] = self._built(self.blocks[number])
        return self._latest[number]

    def share(self, name: object, arrays: Mapping[str, np.ndarray]) -> float:
        """Store the `arrays` for other tasks, and return their sum.

        As a task's result, a sum that is not finite has another worker do the task again.
        """
        checkpoints.save(self.source.objects, f"{self.scratch}-{name}", arrays, durable=False)
        with np.errstate(invalid="ignore", over="ignore"):
            return float(sum(array.sum() for array in arrays.values()))

    def shared(self, name: object) -> dict[str, np.ndarray]:
        """Load the arrays that a task has passed to `share`."""
        return checkpoints.load(self.source.objects, f"{self.scratch}-{name}")

    def _built(self, block: Block) -> _OnBlock:
        """Make the families' parts on a block, and load or compute the bases there."""
        parts = {}
        bases: dict[str, Sequence[np.ndarray]] = {}
        for index, sites in block.items():
            family = self.source.families[index]
            parts[index] = family.part(np.arange(sites.start, sites.stop, sites.step))
            picks = self.nonempty_picks(index)
            if self.shares_bases:
                bases.update({name: list(self.shared(name).values()) for name in picks})
            else:
                bases.update(basis_tiles(self.source.selection, family, sites, parts[index], picks))
        return _OnBlock(parts, bases)


def share_bases(context: CheckContext, index: int) -> list[float]:
    """A task: compute the bases of one family on the only block, and `share` each under its function's name.

    They are computed together, since their picks lie in much the same trajectories.
    """
    family = context.source.families[index]
    sites = context.blocks[0][index]
    picks = context.nonempty_picks(index)
    bases = basis_tiles(context.source.selection, family, sites, family.part(np.array(sites)), picks)

    sums = []
    for name, tiles in bases.items():
        by_number = {str(number): tile for number, tile in enumerate(tiles)}
        sums.append(context.share(name, by_number))
    return sums


def share_weights(context: CheckContext, batch: np.ndarray) -> float:
    """A task: compute all weights of one batch, and `share` them under the number of its first snapshot."""
    wanted = [(at_points.part, batch) for at_points in context.at_points.values()]
    inputs = dict(zip(context.at_points, read_inputs(context.source.selection, wanted)))
    with np.errstate(invalid="ignore", over="ignore"):
        return context.share(batch[0], context.weights(inputs))


def measure(context: CheckContext, jobs: Sequence[Job]) -> dict[str, Finding]:
    """A task: return what some jobs find together, for each function that their blocks have."""
    steps = context.source.selection.store.steps
    findings: dict[str, list[Finding]] = defaultdict(list)
    for job in jobs:
        for batch in job.batches:
            with np.errstate(invalid="ignore", over="ignore"):
                for name, finding in _findings(context, job.block, batch):
                    findings[name].append(finding)

        # After each job, so that the peaks do not pile up.
        for name, unmerged in findings.items():
            findings[name] = [Finding.merged(unmerged, steps)]
    return {name: merged for name, (merged,) in findings.items()}


def _findings(context: CheckContext, block: int, batch: np.ndarray) -> Iterator[tuple[str, Finding]]:
    """Yield the findings of one batch on each tile of a block, each with its function's name."""
    parts, bases = context.on_block(block)
    inputs, weights = _inputs_and_weights(context, parts, batch)
    for index, part in parts.items():
        family = context.source.families[index]
        names = list(context.picks[index])
        for tile, sites in enumerate(tiles_of(family, context.blocks[block][index])):
            for name, values in zip(names, part.values(inputs[index], tile, names)):
                trial = context.trials[name]
                residual = values.reshape(-1, len(batch))
                errors = []
                if name in bases:
                    errors = _subtract_interpolant(residual, bases[name][tile], weights[name], trial.sizes)
                largest, peaks = _largest_and_peaks(context, name, residual, batch, sites)
                yield name, Finding(np.array([*errors, largest]), peaks)

                if name in bases and batch[0] == context.first_snapshot:
                    yield name, _finding_of_basis(trial, bases[name][tile], sites)


def _subtract_interpolant(values: np.ndarray, basis: np.ndarray, weights: np.ndarray, sizes: list[int]) -> list[float]:
    """Turn `values` (entries, snapshots) into their residual, in place, by the `basis` (M, entries) and `weights`.

    Returns the largest error on the way at each of the `sizes` but the last.
    """
    errors = []
    for start, stop in pairwise([0, *sizes]):
        if stop > start:
            # values -= basis[start:stop].T @ weights[start:stop], in the transposes that BLAS takes without a copy.
            blas.dgemm(-1.0, weights[start:stop].T, basis[start:stop].T, 1.0, values.T, trans_b=True, overwrite_c=True)
        if stop < sizes[-1]:
            errors.append(abs(values.flat[blas.idamax(values.ravel())]))
    return errors


def _largest_and_peaks(
    context: CheckContext, name: str, residual: np.ndarray, batch: np.ndarray, sites: range
) -> tuple[float, np.ndarray]:
    """Return the largest error in a tile's `residual` (entries, snapshots), and its peaks. It may be overwritten."""
    floor = context.trials[name].floor
    largest = max(residual.max(), -residual.min())
    if largest <= floor:  # as on most tiles, and never for NaN
        return largest, NO_PEAKS

    errors = np.abs(residual, out=residual)
    worst = errors.max(axis=0)
    refuse_unless_finite(name, context.source.selection, batch, worst)
    return largest, peaks_of(errors, worst, floor, batch, sites)


def _finding_of_basis(trial: Trial, basis: np.ndarray, sites: range) -> Finding:
    """Return the peaks and the sums of squares of a `basis` (M, entries) on one tile, as a finding without errors."""
    heights = np.abs(basis.T)
    basis_peaks = peaks_of(heights, heights.max(axis=0), TALL, np.arange(trial.picks.size), sites)
    return Finding(np.zeros(len(trial.sizes)), basis_peaks=basis_peaks, squared_norms=(heights**2).sum(axis=0))


def _inputs_and_weights(
    context: CheckContext, parts: Mapping[int, Part], batch: np.ndarray
) -> tuple[dict[int, np.ndarray], dict[str, np.ndarray]]:
    """Return a batch's inputs for each family's part, and each interpolant's weights (M, snapshots)."""
    selection = context.source.selection
    if not context.shares_bases:
        inputs = read_inputs(selection, [(part, batch) for part in parts.values()])
        return dict(zip(parts, inputs)), context.shared(batch[0])

    # The inputs on the block and those at the picked points come from one read of each trajectory.
    wanted = {}
    for index, part in parts.items():
        wanted[index, "block"] = part
        if index in context.at_points:
            wanted[index, "points"] = context.at_points[index].part
    read = dict(zip(wanted, read_inputs(selection, [(part, batch) for part in wanted.values()])))

    weights = context.weights({index: read[index, "points"] for index in context.at_points})
    return {index: read[index, "block"] for index in parts}, weights
