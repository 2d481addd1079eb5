"""The driver's side of the EI greedy: sweep, extend the basis on the worst snapshots, and repeat."""

import inspect
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from itertools import count, takewhile

import numpy as np

from osmoscale.engine.ei import sweeps
from osmoscale.engine.ei.greedy import StoredBasis
from osmoscale.engine.execution.session import Session
from osmoscale.engine.interface import is_plain_name
from osmoscale.engine.snapshots import Snapshots, selection_of
from osmoscale.engine.storage import checkpoints
from osmoscale.engine.storage.checkpoints import WideMatrix
from osmoscale.engine.storage.checks import digest, get_sealed, put_sealed
from osmoscale.engine.storage.objects import Objects, find, prune
from osmoscale.errors import DamageError, InputError, OsmoscaleWarning

MAX_POOL = 400
MAX_BLOCK = 64  # steps; enough for efficient matrix products
ROUND_OFF = 1e-13
OVERSHOOT = 0.9  # of the tolerance, for the pool, so that its neighbours end up within tolerance too
SCOUT_ABOVE = 2  # times the tolerance; closer than this, the next sweep may well be the proof


@dataclass(frozen=True, eq=False)
class Interpolant:
    """f ≈ basis.T @ solve(matrix, f[points]), with a lower triangular `matrix`; so is any leading part.

    `errors[i]` is the largest sup-norm error of the first `sizes[i]` points over all training
    snapshots, relative to their largest sup norm. The last entry is the whole interpolant's.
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
        return self.columns(0, self._stored.size)

    def columns(self, start: int, stop: int) -> np.ndarray:
        """`basis[:, start:stop]`, without reading the rest."""
        return self._stored.vectors.read(start, stop)[: len(self.points)]


@dataclass
class _State:
    """All that one function's greedy needs to go on. `measured` pairs sizes with absolute errors."""

    key: str
    size: int
    scouting: bool
    file: str = ""
    checksums: list[int] = field(default_factory=list)
    points: list[int] = field(default_factory=list)
    measured: list[tuple[int, float]] = field(default_factory=list)
    scale: float = 0.0
    sweeps: int = 0
    done: bool = False

    def levels(self) -> list[int]:
        """The shorter bases whose error is not known yet. The empty one gives the scale."""
        if self.scouting:
            return [0]
        ladder = takewhile(lambda size: size < len(self.points), (round(2 * k**1.6) for k in count()))
        return [size for size in ladder if size not in dict(self.measured)]

    def note(self, worst: float, level_errors: np.ndarray, tolerance: float) -> float | None:
        """Take in what a sweep found. Returns the error to which the pool is to be brought, if there is work."""
        worst, found = float(worst), dict(zip(self.levels(), level_errors.tolist()))
        self.sweeps += 1
        self.scale = max(self.scale, found.get(0, 0.0 if self.points else worst))
        allowed = max(tolerance, ROUND_OFF) * self.scale
        if self.scouting:
            self.scouting = worst > SCOUT_ABOVE * allowed
        else:
            self.measured = sorted({**dict(self.measured), **found, len(self.points): worst}.items())
            self.done = worst <= allowed
        # A pool speaks for the whole set only so far below the error at which it was chosen. Going a
        # decade a sweep catches what it missed early, and keeps the shorter bases good for truncation.
        decade = min(worst / 3, OVERSHOOT * self.scale * 0.1 ** (self.sweeps + 1))
        return None if worst <= allowed else max(OVERSHOOT * allowed, worst / 100, decade)


def ei_greedy(
    session: Session,
    snapshots: Snapshots,
    functions: Mapping[str, sweeps.Function],
    tolerance: float,
    *,
    points_per_sweep: int | None = None,
) -> dict[str, Interpolant]:
    """An empirical interpolant of each function, within `tolerance` on every stored time step.

    A function takes `States` and returns an array with one row per step. `points_per_sweep=1` is
    the textbook greedy.
    """
    if not isinstance(functions, Mapping) or not all(is_plain_name(n) and callable(f) for n, f in functions.items()):
        raise InputError("functions must map names (letters, digits and _) to functions, as in {'f': f}.")
    if not 0 < tolerance < 1 or (points_per_sweep is not None and points_per_sweep < 1):
        raise InputError("The EI tolerance must lie between 0 and 1, and points_per_sweep must be positive.")
    with session.stage("interpolation"):
        greedy = _Greedy(session, snapshots, functions, tolerance, points_per_sweep)
        for number in count(1):
            if not (unfinished := [name for name, state in greedy.states.items() if not state.done]):
                break
            # The full sweeps wait for all that still scout, so that they share one read of the store.
            greedy.advance([name for name in unfinished if greedy.states[name].scouting] or unfinished, number)
    return {name: _result(name, state, greedy.bases[name], tolerance) for name, state in greedy.states.items()}


class _Greedy:
    """The greedies of several functions, resumed from their checkpoints."""

    def __init__(
        self,
        session: Session,
        snapshots: Snapshots,
        functions: Mapping[str, sweeps.Function],
        tolerance: float,
        points_per_sweep: int | None,
    ) -> None:
        selection = selection_of(snapshots)
        self.session, self.store, self.entries = session, selection.store, selection.entries
        self.functions, self.tolerance, self.points_per_sweep = functions, tolerance, points_per_sweep
        self.prefix = f"checkpoints/{self.store.name}/interpolation"
        some = [self.entries[index] for index in (0, len(self.entries) // 2, -1)]
        probes = list(session.map(sweeps.probe, (self.store, functions), some))
        inputs = digest(checkpoints.VERSION, selection.digests, tolerance, points_per_sweep)
        self.states: dict[str, _State] = {}
        self.bases: dict[str, StoredBasis] = {}
        for name, function in functions.items():
            key = digest(inputs, _source(function), [probe[name] for probe in probes])
            fresh = _State(key, probes[0][name][0], scouting=points_per_sweep is None)
            self.states[name], self.bases[name] = _resume(self.store.objects, f"{self.prefix}/{name}", fresh)

    def advance(self, names: list[str], number: int) -> None:
        """Sweep, extend the bases that are not good enough, and save."""
        states, bases = {name: self.states[name] for name in names}, {name: self.bases[name] for name in names}
        largest = max(state.size for state in self.states.values())
        block = min(self.store.slab, MAX_BLOCK, _rows_in(self.session.memory / 12, largest))
        levels = {name: state.levels() for name, state in states.items()}
        sweep = sweeps.Sweep(self.store, self.functions, bases, levels, block, states[names[0]].scouting)
        label = f"EI sweep {number} ({', '.join(names) if len(names) < len(self.states) else 'all'})"

        shape = len(names), len(self.entries), len(sweeps.landmarks(self.store.steps))
        errors, steps = np.empty(shape), np.empty(shape, dtype=np.int32)
        level_errors = {name: np.zeros(len(levels[name])) for name in names}
        for index, offers in enumerate(self.session.map(sweeps.measure, sweep, self.entries, label, batch=32)):
            for place, name in enumerate(names):
                errors[place, index], steps[place, index], found = offers[name]
                level_errors[name] = np.maximum(level_errors[name], found)

        jobs = [
            self._extension(name, errors[place], steps[place], target)
            for place, name in enumerate(names)
            if (target := states[name].note(errors[place].max(), level_errors[name], self.tolerance)) is not None
        ]
        jobs.sort(key=lambda job: -states[job.name].size * job.snapshots)
        for job, basis in zip(jobs, self.session.map(sweeps.extend, sweep, jobs, f"{label}, new points"), strict=True):
            state = states[job.name]
            if len(basis.points) == len(state.points):  # only round-off is left
                state.done, state.scouting = not sweep.scouting, False
            self.bases[job.name], state.points = basis, basis.points.tolist()
            state.file, state.checksums = basis.vectors.key.rpartition("/")[2], basis.vectors.checksums
        for name, state in states.items():
            put_sealed(self.store.objects, f"{self.prefix}/{name}/state.json", asdict(state))
            prune(self.store.objects, f"{self.prefix}/{name}", {"state.json", state.file})

    def _extension(self, name: str, errors: np.ndarray, steps: np.ndarray, target: float) -> sweeps.Extension:
        state = self.states[name]
        room = min(MAX_POOL, max(4, _rows_in(self.session.memory / 6, state.size)))
        index, landmark = _pool(errors, target, room)
        pool = [(self.entries[each], steps[each, landmark[index == each]]) for each in np.unique(index)]
        return sweeps.Extension(name, pool, target, self.points_per_sweep or room, f"{self.prefix}/{name}")


def _rows_in(memory: float, size: int) -> int:
    return max(1, int(memory / (8 * size)))


def _source(function: sweeps.Function) -> str:
    function = getattr(function, "func", function)
    with suppress(OSError, TypeError):
        return inspect.getsource(function if inspect.isroutine(function) else type(function))
    return ""


def _resume(objects: Objects, prefix: str, fresh: _State) -> tuple[_State, StoredBasis]:
    saved = find(objects, f"{prefix}/state.json", get_sealed)
    if saved.get("key") == fresh.key:
        state = _State(**saved)
        vectors = WideMatrix(objects, f"{prefix}/{state.file}", len(state.points), state.size, state.checksums)
        with suppress(DamageError):
            return state, StoredBasis.open(vectors, state.points)
    return fresh, StoredBasis.empty(objects, fresh.size)


def _pool(errors: np.ndarray, target: float, room: int) -> tuple[np.ndarray, ...]:
    """Places in `errors`, in index order: the worst ones, and an even spread of the others above `target`."""
    ranked = np.argsort(-errors, axis=None, kind="stable")[: np.count_nonzero(errors > target / 2)]
    if len(ranked) > room:
        half = room // 2
        spread = np.linspace(half, len(ranked) - 1, room - half).round().astype(int)
        ranked = np.concatenate([ranked[:half], ranked[spread]])
    return np.unravel_index(np.sort(ranked), errors.shape)


def _result(name: str, state: _State, basis: StoredBasis, tolerance: float) -> Interpolant:
    sizes, errors = (np.array(column) for column in zip(*state.measured))
    errors = errors / (state.scale or 1)
    if errors[-1] > tolerance:
        message = f"The EI of {name} stopped at round-off, with error {errors[-1]:.1e}. Use a larger tolerance."
        warnings.warn(message, OsmoscaleWarning, stacklevel=3)
    # A shorter basis may have proved good enough.
    levels = 1 + int(np.argmax(errors <= max(tolerance, errors[-1])))
    size = sizes[levels - 1]
    return Interpolant(
        basis, basis.points[:size], basis.matrix[:size, :size], sizes[:levels], errors[:levels], state.sweeps
    )
