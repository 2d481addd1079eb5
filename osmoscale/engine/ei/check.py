"""The pass that measures interpolants at every point, a block of sites and a batch of snapshots at a time.

Tiles and batches are the same for any number of workers, and findings merge to the same result in any order.

A task needs the basis on its block, and the weights of its batch. If there is one block, all tasks share the basis;
if there are several, they share the weights. What they share is computed beforehand, and passed through the store.
"""

import uuid
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, solve_triangular

from osmoscale.engine.ei.basis import basis_tiles, blocks_of, tiles_of
from osmoscale.engine.ei.functions import AtPoints, Part, Source, read_inputs, refuse_unless_finite
from osmoscale.engine.ei.greedy import Picks
from osmoscale.engine.ei.peaks import NO_PEAKS, one_for_each_snapshot, peaks_of, worst_peaks
from osmoscale.engine.execution.broadcast import Broadcast
from osmoscale.engine.execution.session import Session
from osmoscale.engine.storage import checkpoints

BATCH = 128  # snapshots; enough for efficient matrix products
RUN = 8  # batches that share the basis on one of several blocks
TALL = 2  # the textbook's basis vectors are at most 1; these are so only on their sketch

Block = dict[int, range]  # some sites of some families, by their index


class Trial(NamedTuple):
    """Errors are measured for the first `sizes` of the `picks`, and last for all. Those over `floor` are peaks."""

    picks: Picks
    sizes: list[int]
    floor: float


class Finding(NamedTuple):
    """Of the errors, and then of the basis itself.

    Attributes:
        errors: The largest at each size.
        peaks: Where they are.
        summits: The peak of each basis vector that exceeds `TALL`, with the vector's number for a snapshot's.
        squares: (M,), each vector's sum of squares.
    """

    errors: np.ndarray
    peaks: np.ndarray = NO_PEAKS
    summits: np.ndarray = NO_PEAKS
    squares: np.ndarray | float = 0.0

    @classmethod
    def merged(cls, parts: Sequence["Finding"], steps: int) -> "Finding":
        errors, peaks, summits, squares = zip(*parts)
        peaks_kept = worst_peaks(np.concatenate(peaks), steps)
        return cls(np.max(errors, axis=0), peaks_kept, one_for_each_snapshot(np.concatenate(summits)), sum(squares))


def check(
    session: Session,
    source: Source,
    broadcast: Broadcast,
    trials: Mapping[str, Trial],
    snapshots: np.ndarray,
    stride: int,
    scratch: str,
    label: str,
) -> dict[str, Finding]:
    """Each trial's finding on these snapshots, at every `stride`th site of all but small families.

    `broadcast` holds the `source`, and `scratch` is a prefix in the store.
    """
    steps = source.selection.store.steps
    batches = _batches(snapshots, steps)
    blocks = _blocks(source, trials, stride, max(map(len, batches)), session.memory / 8)
    work = _Pass(broadcast, trials, blocks, snapshots[0], f"{scratch}/{uuid.uuid4().hex}")
    if len(blocks) == 1:
        list(session.map(_share_bases, work, list(blocks[0])))
    else:
        list(session.map(_share_weights, work, batches, batch=len(batches)))

    run = 1 if len(blocks) == 1 else RUN
    runs = [batches[start : start + run] for start in range(0, len(batches), run)]
    parts = list(session.map_parts(_measure, work, [(b, each) for b in range(len(blocks)) for each in runs], label))
    return {name: Finding.merged([part[name] for part in parts if name in part], steps) for name in trials}


def _batches(snapshots: np.ndarray, steps: int) -> list[np.ndarray]:
    """Of whole trajectories where those fit, so that each is read once."""
    batches: list[np.ndarray] = []
    for own in np.split(snapshots, 1 + np.flatnonzero(np.diff(snapshots // steps))):
        if batches and len(batches[-1]) + len(own) <= BATCH:
            batches[-1] = np.append(batches[-1], own)
        else:
            batches += np.array_split(own, -(-len(own) // BATCH))
    return batches


def _blocks(source: Source, trials: Mapping[str, Trial], stride: int, batch: int, room: float) -> list[Block]:
    """Families share a block where they fit, and then share their reads."""
    blocks: list[Block] = []
    filled = 0
    for index, own in source.by_family(trials).items():
        family = source.families[index]
        basis = sum(family.widths[name] * trial.picks.size for name, trial in own.items())
        site_bytes = 8 * (basis + 2 * batch)
        for sites in blocks_of(family, site_bytes, room, stride if family.sites > 4 * family.tile else 1):
            if not blocks or index in blocks[-1] or filled + site_bytes * len(sites) > room:
                blocks.append({})
                filled = 0
            blocks[-1][index] = sites
            filled += site_bytes * len(sites)
    return blocks


class _OnBlock(NamedTuple):
    parts: dict[int, Part]
    bases: dict[str, Sequence[np.ndarray]]  # on each tile


@dataclass(frozen=True)
class _Pass:
    """The context of a check's tasks. A worker keeps its last block."""

    broadcast: Broadcast
    trials: Mapping[str, Trial]
    blocks: list[Block]
    first_snapshot: int
    scratch: str
    _latest: dict[int, _OnBlock] = field(default_factory=dict)

    @cached_property
    def source(self) -> Source:
        return self.broadcast.content

    @cached_property
    def picks(self) -> dict[int, dict[str, Picks]]:
        """By family."""
        return self.source.by_family({name: trial.picks for name, trial in self.trials.items()})

    @cached_property
    def at_points(self) -> dict[int, AtPoints]:
        points = {name: trial.picks.points for name, trial in self.trials.items() if trial.picks.size}
        return {
            index: AtPoints(self.source.families[index], own) for index, own in self.source.by_family(points).items()
        }

    def weights(self, inputs: Mapping[int, np.ndarray]) -> dict[str, np.ndarray]:
        """From the inputs of `at_points`, each interpolant's coordinates in its basis: (M, snapshots)."""
        return {
            name: solve_triangular(self.trials[name].picks.matrix, values, lower=True, check_finite=False).copy("C")
            for index, at in self.at_points.items()
            for name, values in at.values(inputs[index]).items()
        }

    def on_block(self, number: int) -> _OnBlock:
        if number not in self._latest:
            self._latest.clear()
            found = _OnBlock({}, {})
            for index, sites in self.blocks[number].items():
                family = self.source.families[index]
                found.parts[index] = part = family.part(np.arange(sites.start, sites.stop, sites.step))
                picks = {name: each for name, each in self.picks[index].items() if each.size}
                if len(self.blocks) > 1:
                    found.bases.update(basis_tiles(self.source.selection, family, sites, part, picks))
                else:
                    found.bases.update({name: list(self.shared(name).values()) for name in picks})
            self._latest[number] = found
        return self._latest[number]

    def share(self, name: object, arrays: Mapping[str, np.ndarray]) -> float:
        """Returns their sum. As a task's result, a NaN in it has another worker do the task again."""
        checkpoints.save(self.source.objects, f"{self.scratch}-{name}", arrays, durable=False)
        with np.errstate(invalid="ignore", over="ignore"):
            return float(sum(array.sum() for array in arrays.values()))

    def shared(self, name: object) -> dict[str, np.ndarray]:
        return checkpoints.load(self.source.objects, f"{self.scratch}-{name}")


def _share_bases(work: _Pass, index: int) -> list[float]:
    """Those of one family together, since their picks lie in much the same trajectories."""
    family, sites = work.source.families[index], work.blocks[0][index]
    picks = {name: each for name, each in work.picks[index].items() if each.size}
    bases = basis_tiles(work.source.selection, family, sites, family.part(np.array(sites)), picks)
    return [work.share(name, {str(n): tile for n, tile in enumerate(tiles)}) for name, tiles in bases.items()]


def _share_weights(work: _Pass, batch: np.ndarray) -> float:
    inputs = read_inputs(work.source.selection, [(at.part, batch) for at in work.at_points.values()])
    with np.errstate(invalid="ignore", over="ignore"):
        return work.share(batch[0], work.weights(dict(zip(work.at_points, inputs))))


def _measure(work: _Pass, items: Sequence[tuple[int, list[np.ndarray]]]) -> dict[str, Finding]:
    found: dict[str, list[Finding]] = defaultdict(list)
    steps = work.source.selection.store.steps
    for number, batches in items:
        for batch in batches:
            with np.errstate(invalid="ignore", over="ignore"):
                for name, finding in _findings(work, number, batch):
                    found[name].append(finding)
        for name, parts in found.items():
            found[name] = [Finding.merged(parts, steps)]
    return {name: finding for name, (finding,) in found.items()}


def _findings(work: _Pass, number: int, batch: np.ndarray) -> Iterator[tuple[str, Finding]]:
    """Of each function on each tile of a block."""
    parts, bases = work.on_block(number)
    inputs, weights = _inputs_and_weights(work, parts, batch)
    for index, part in parts.items():
        family, names = work.source.families[index], list(work.picks[index])
        for tile, sites in enumerate(tiles_of(family, work.blocks[number][index])):
            for name, values in zip(names, part.values(inputs[index], tile, names)):
                trial, residual = work.trials[name], values.reshape(-1, len(batch))
                errors = _interpolated(residual, bases[name][tile], weights[name], trial.sizes) if name in bases else []
                largest = max(residual.max(), -residual.min())
                peaks = NO_PEAKS
                if not largest <= trial.floor:  # which few tiles are, or NaN
                    worst = np.abs(residual, out=residual).max(axis=0)
                    refuse_unless_finite(name, work.source.selection, batch, worst)
                    peaks = peaks_of(residual, worst, trial.floor, batch, sites)
                yield name, Finding(np.array([*errors, largest]), peaks)
                if name in bases and batch[0] == work.first_snapshot:
                    sizes = np.abs(bases[name][tile].T)
                    summits = peaks_of(sizes, sizes.max(axis=0), TALL, np.arange(trial.picks.size), sites)
                    yield name, Finding(np.zeros(len(trial.sizes)), summits=summits, squares=(sizes**2).sum(axis=0))


def _interpolated(values: np.ndarray, vectors: np.ndarray, weights: np.ndarray, sizes: list[int]) -> list[float]:
    """Subtract the interpolant from `values` (entries, snapshots), given its `vectors` (M, entries) and `weights`.

    Returns the largest error at each of the `sizes` on the way.
    """
    errors = []
    for first, last in pairwise([0, *sizes]):
        if last > first:
            blas.dgemm(
                -1.0, weights[first:last].T, vectors[first:last].T, 1.0, values.T, trans_b=True, overwrite_c=True
            )
        if last < sizes[-1]:
            errors.append(abs(values.flat[blas.idamax(values.ravel())]))
    return errors


def _inputs_and_weights(
    work: _Pass, parts: Mapping[int, Part], batch: np.ndarray
) -> tuple[dict[int, np.ndarray], dict[str, np.ndarray]]:
    if len(work.blocks) > 1:
        inputs = read_inputs(work.source.selection, [(part, batch) for part in parts.values()])
        return dict(zip(parts, inputs)), work.shared(batch[0])
    wanted = {}
    for index, part in parts.items():
        wanted[index, "block"] = part
        if index in work.at_points:
            wanted[index, "points"] = work.at_points[index].part
    found = dict(zip(wanted, read_inputs(work.source.selection, [(part, batch) for part in wanted.values()])))
    weights = work.weights({index: found[index, "points"] for index in work.at_points})
    return {index: found[index, "block"] for index in parts}, weights
