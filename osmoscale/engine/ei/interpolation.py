"""The driver's side of the EI greedy: sweep, extend the basis on the worst snapshots, and repeat."""

import inspect
import warnings
from collections.abc import Iterator, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from itertools import count

import numpy as np

from osmoscale.engine.ei import extension, sweeps
from osmoscale.engine.ei.basis import StoredBasis
from osmoscale.engine.ei.offers import Doubts, Offer
from osmoscale.engine.ei.residuals import Gauge
from osmoscale.engine.ei.state import State, resume
from osmoscale.engine.execution.parcel import Parcel
from osmoscale.engine.execution.session import Session
from osmoscale.engine.interface import is_plain_name
from osmoscale.engine.snapshots import Snapshots, selection_of
from osmoscale.engine.storage import checkpoints
from osmoscale.engine.storage.checks import digest
from osmoscale.engine.storage.trajectory import Entry, Selection
from osmoscale.errors import InputError, OsmoscaleWarning
from osmoscale.host.spacing import evenly

MAX_POOL = 400
MAX_POOL_TRAJECTORIES = 160
PART_BYTES = 2**26  # of the pools, for one task to prepare; more if a basis is larger, since each task reads it
SAMPLE = 32
SMALL = 2048  # a function's size, below which single precision saves nothing
MAX_BLOCK = 128  # snapshots; enough for efficient matrix products


@dataclass(frozen=True, eq=False)
class Interpolant:
    """f ≈ basis.T @ solve(matrix, f[points]), with a lower triangular `matrix`; so is any leading part.

    Attributes:
        points: (M,), indices into a step's flattened values.
        matrix: (M, M), the basis at the points.
        sizes, errors: `errors[i]` is the largest sup-norm error of the first `sizes[i]` points over all training
            snapshots, relative to their largest sup norm. The last entry is the whole interpolant's.
        sweeps: The passes over the snapshots that it took.
    """

    _stored: StoredBasis
    points: np.ndarray
    matrix: np.ndarray
    sizes: np.ndarray
    errors: np.ndarray
    sweeps: int

    @property
    def basis(self) -> np.ndarray:
        """(M, size), read from a checkpoint that lasts until the next greedy under this name."""
        return self.vectors(0, len(self.points))

    def vectors(self, start: int, stop: int) -> np.ndarray:
        """`basis[start:stop]`, without holding the rest."""
        return self._stored.vectors.read(slice(*slice(start, stop).indices(len(self.points))))


def ei_greedy(
    session: Session,
    snapshots: Snapshots,
    functions: Mapping[str, sweeps.Function],
    tolerance: float | Mapping[str, float],
    *,
    points_per_sweep: int | None = None,
) -> dict[str, Interpolant]:
    """An empirical interpolant of each function, within `tolerance` on every stored time step.

    Args:
        session: Whose workers compute, and whose store keeps the bases.
        snapshots: From `run_solver` or `open_snapshots`.
        functions: By name. Each takes `States` and returns a row per step, which depends on that step alone.
        tolerance: In the sup norm, relative to the function's largest value. One number, or one for each name.
        points_per_sweep: The most that one pass over the snapshots adds; 1 is the textbook greedy.

    Returns:
        An `Interpolant` for each name.

    Raises:
        InputError: A function returns the wrong shape, or values that are not finite.
    """
    return interpolate(session, snapshots, functions, tolerance, points_per_sweep, may_have_changed=True)


def interpolate(
    session: Session,
    snapshots: Snapshots,
    functions: Mapping[str, sweeps.Function],
    tolerance: float | Mapping[str, float],
    points_per_sweep: int | None = None,
    *,
    may_have_changed: bool,
) -> dict[str, Interpolant]:
    """`ei_greedy`. Finished checkpoints are measured again if the functions `may_have_changed` unseen."""
    if not isinstance(functions, Mapping) or not all(is_plain_name(n) and callable(f) for n, f in functions.items()):
        raise InputError("functions must map names (letters, digits and _) to functions, as in {'f': f}.")
    tolerances = tolerance if isinstance(tolerance, Mapping) else dict.fromkeys(functions, tolerance)
    if tolerances.keys() != functions.keys():
        raise InputError(f"Give one tolerance, or one for each of: {', '.join(functions)}.")
    if not all(0 < each < 1 for each in tolerances.values()) or (points_per_sweep is not None and points_per_sweep < 1):
        raise InputError("The EI tolerance must lie between 0 and 1, and points_per_sweep must be positive.")
    with (
        session.stage("interpolation"),
        selection_of(snapshots).for_workers(session.objects) as selection,
        session.parcel(sweeps.Source(selection.store, functions)) as source,
    ):
        greedy = _Greedy(session, selection, source, tolerances, points_per_sweep)
        greedy.start(functions)
        if may_have_changed:
            greedy.recheck()
        for number in count(1):
            if not (unfinished := [name for name, state in greedy.states.items() if not state.done]):
                break
            # The full sweeps wait for all that still scout, so that they share one read of the store.
            greedy.advance([name for name in unfinished if greedy.states[name].scouting] or unfinished, number)
        bases = [greedy.basis(name) for name in functions]
        matrices = list(session.map(_matrix_of, None, bases, batch=len(bases)))
    return {
        name: _result(name, greedy.states[name], basis, matrix, tolerances[name])
        for name, basis, matrix in zip(functions, bases, matrices)
    }


@dataclass
class _Greedy:
    """The greedies of several functions, resumed from their checkpoints."""

    session: Session
    selection: Selection
    source: Parcel
    tolerances: Mapping[str, float]
    points_per_sweep: int | None

    def start(self, functions: Mapping[str, sweeps.Function]) -> None:
        entries = self.selection.entries
        probes = list(
            self.session.map(sweeps.probe, self.source, [entries[0], entries[len(entries) // 2], entries[-1]])
        )
        inputs = digest(checkpoints.VERSION, self.selection.digests, self.points_per_sweep)
        self._fresh = {}
        for name, function in functions.items():
            key = digest(inputs, self.tolerances[name], _source(function), [probe[name] for probe in probes])
            self._fresh[name] = State(key, probes[0][name][0], scouting=self.points_per_sweep is None)
        jobs = [(self._prefix(name), state) for name, state in self._fresh.items()]
        self.states = dict(zip(functions, self.session.map(resume, self.session.objects, jobs, batch=8), strict=True))

    def recheck(self) -> None:
        """Trust no saved errors: a constant that a function closes over may change where no probe looks."""
        for state in self.states.values():
            if not state.done:  # its last sweep is yet to come
                state.measured = []
        if finished := [name for name, state in self.states.items() if state.done]:
            _, errors = self._measured(self._sweep(finished), self.selection.entries, "checking the saved EI")
            self.states |= {
                name: self._fresh[name] for name in finished if not self.states[name].agrees_with(errors[name])
            }

    def basis(self, name: str) -> StoredBasis:
        return self.states[name].basis(self.session.objects, self._prefix(name))

    def advance(self, names: list[str], number: int) -> None:
        """Sweep, extend the bases that are not good enough, and save."""
        sweep, entries = self._sweep(names), self._entries(names)
        label = f"EI sweep {number} ({', '.join(names) if len(names) < len(self.states) else 'all'})"
        offers, errors = self._measured(sweep, entries, label)

        targets = {name: self.states[name].note(errors[name], self.tolerances[name]) for name in names}
        wanted = [(name, offers[name], target) for name, target in targets.items() if target is not None]
        for name, basis in self._extended(sweep, entries, wanted, f"{label}, new points"):
            state = self.states[name]
            if len(basis.points) == len(state.points):  # only round-off is left
                state.done, state.scouting = not sweep.scouting, False
            state.adopt(basis)
        for name in names:
            self.states[name].save(self.session.objects, self._prefix(name))

    def _prefix(self, name: str) -> str:
        return f"checkpoints/{self.selection.name}/interpolation/{name}"

    def _sweep(self, names: list[str]) -> sweeps.Sweep:
        gauges, room = {}, self.session.memory / 6
        for name in sorted(names, key=lambda name: self.states[name].size):
            state, head = self.states[name], self._head(name)
            needed = 4 * state.size * (len(state.points) + head)
            gauges[name] = Gauge(self.basis(name), state.levels(), head, resident=needed <= room)
            room -= needed if needed <= room else 0
        largest = max(state.size for state in self.states.values())
        block = min(2 * self.selection.store.slab, MAX_BLOCK, _rows_in(self.session.memory / 12, largest))
        return sweeps.Sweep(self.source, gauges, block, self.states[names[0]].scouting)

    def _head(self, name: str) -> int:
        """How many vectors need double precision, for the margin to stay a small part of the tolerance."""
        state, tolerance = self.states[name], self.tolerances[name]
        if self.points_per_sweep or state.size < SMALL or tolerance < 3e-6 or not 1e-15 < state.scale < 1e15:
            return len(state.points)
        return 0 if state.scouting or tolerance > 3e-4 else min(8, len(state.points))

    def _entries(self, names: list[str]) -> list[Entry]:
        """All; but far from the tolerance, a sample shows what is missing. Sets often begin with their corners."""
        entries = self.selection.entries
        if not all(self.states[name].is_far_from(self.tolerances[name]) for name in names):
            return entries
        spread = evenly(len(entries), max(SAMPLE, len(entries) // SAMPLE))
        return [entries[index] for index in np.union1d(np.arange(min(SAMPLE // 2, len(entries))), spread)]

    def _groups(self, sweep: sweeps.Sweep, entries: list[Entry]) -> list[list[Entry]]:
        """A scout takes few steps of a trajectory, so several go together. The groups do not depend on the workers."""
        marks = sweeps.landmarks(self.selection.store.steps)
        each = max(1, min(4, sweep.block // len(marks))) if sweep.scouting else 1
        return [entries[start : start + each] for start in range(0, len(entries), each)]

    def _measured(
        self, sweep: sweeps.Sweep, entries: list[Entry], label: str
    ) -> tuple[dict[str, Offer], dict[str, np.ndarray]]:
        """Each function's offer, and its largest error at each level."""
        parts = list(self.session.map_parts(sweeps.measure, sweep, self._groups(sweep, entries), label))
        offers = {name: Offer.merged([part[name] for part in parts]) for name in sweep.gauges}
        return offers, self._settled(sweep, {name: offer.doubts for name, offer in offers.items()})

    def _settled(self, sweep: sweeps.Sweep, doubts: dict[str, Doubts]) -> dict[str, np.ndarray]:
        """The largest errors. Snapshots that may have them, for all that single precision tells, are measured again."""
        errors = {name: each.floors for name, each in doubts.items()}
        jobs = [
            (name, self._picks(each.places[start : start + sweep.block]))
            for name, each in doubts.items()
            for start in range(0, len(each.places), sweep.block)
        ]
        for (name, _), exact in zip(jobs, self.session.map(sweeps.settle, sweep, jobs, batch=len(jobs)), strict=True):
            errors[name] = np.maximum(errors[name], exact)
        return errors

    def _extended(
        self, sweep: sweeps.Sweep, entries: list[Entry], wanted: list[tuple[str, Offer, float]], label: str
    ) -> Iterator[tuple[str, StoredBasis]]:
        """A longer basis for each name, offer and target."""
        sizes, memory = {name: self.states[name].size for name, _, _ in wanted}, self.session.memory
        pools, jobs = {}, {}
        for name, offer, target in sorted(wanted, key=lambda each: -sizes[each[0]]):
            room = min(MAX_POOL, max(4, _rows_in(memory / 6, sizes[name])))
            pools[name] = offer.pool(target, room, MAX_POOL_TRAJECTORIES)
            jobs[name] = extension.Extension(
                len(pools[name]), target, self.points_per_sweep or room, self._prefix(name)
            )
        largest = max((8 * size * len(self.states[name].points) for name, size in sizes.items()), default=0)
        parts = extension.parts_of(pools, sizes, entries, min(memory / 12, max(PART_BYTES, largest / 2)))
        with self.session.bar(label, len(parts) + len(jobs)) if jobs else nullcontext() as bar:
            stored = list(self.session.map(extension.prepare, (sweep, jobs), parts, bar))
            items = [
                (job, self.basis(name), [keys[name] for keys in stored if name in keys]) for name, job in jobs.items()
            ]
            bases = list(self.session.map(extension.extend, None, items, bar))
        return zip(jobs, bases, strict=True)

    def _picks(self, places: np.ndarray) -> sweeps.Picks:
        index, steps = places.T
        return [(self.selection.entries[each], steps[index == each]) for each in np.unique(index)]


def _matrix_of(_: None, basis: StoredBasis) -> np.ndarray:
    return basis.matrix


def _rows_in(memory: float, size: int) -> int:
    return max(1, int(memory / (8 * size)))


def _source(function: sweeps.Function) -> str:
    function = getattr(function, "func", function)
    with suppress(OSError, TypeError):
        return inspect.getsource(function if inspect.isroutine(function) else type(function))
    return ""


def _result(name: str, state: State, basis: StoredBasis, matrix: np.ndarray, tolerance: float) -> Interpolant:
    sizes, errors = (np.array(column) for column in zip(*state.measured))
    errors = errors / (state.scale or 1)
    if errors[-1] > tolerance:
        message = f"The EI of {name} stopped at round-off, with error {errors[-1]:.1e}. Use a larger tolerance."
        warnings.warn(message, OsmoscaleWarning, stacklevel=4)
    # A shorter basis may have proved good enough.
    levels = 1 + int(np.argmax(errors <= max(tolerance, errors[-1])))
    size = sizes[levels - 1]
    return Interpolant(basis, basis.points[:size], matrix[:size, :size], sizes[:levels], errors[:levels], state.sweeps)
