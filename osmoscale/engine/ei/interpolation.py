"""The driver's side of the EI: run the greedy on a sketch, check it everywhere, add the worst places, and repeat."""

import inspect
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from osmoscale.engine.ei.basis import ChangedError, InterpolationBasis
from osmoscale.engine.ei.check import Finding, check
from osmoscale.engine.ei.functions import Family, Function, Source, WholeFunction, evaluate
from osmoscale.engine.ei.interpolant import Interpolant
from osmoscale.engine.ei.peaks import landmarks
from osmoscale.engine.ei.sketch import pick
from osmoscale.engine.ei.state import SOME_SITES, SOME_SNAPSHOTS, State
from osmoscale.engine.execution.broadcast import Broadcast
from osmoscale.engine.execution.session import Session
from osmoscale.engine.interface import is_plain_name
from osmoscale.engine.snapshots import Snapshots, selection_of
from osmoscale.engine.storage import checkpoints
from osmoscale.engine.storage.checks import digest
from osmoscale.engine.storage.trajectory import Selection, States
from osmoscale.errors import InputError, OsmoscaleWarning
from osmoscale.labels.columns import named_row

SAMPLED_SHARE = 0.1  # of each trajectory's steps, in a check of some snapshots
LEAST_SAMPLED = 48  # snapshots
STRIDE = 11  # in a check of some sites. No cell has a multiple of so many


def ei_greedy(
    session: Session,
    snapshots: Snapshots,
    functions: Mapping[str, Function],
    tolerance: float | Mapping[str, float],
    *,
    points_per_sweep: int | None = None,
) -> dict[str, Interpolant]:
    """An empirical interpolant of each function, within `tolerance` on every stored time step.

    Args:
        session: Whose workers compute, and whose store keeps the checkpoints.
        snapshots: From `run_solver` or `open_snapshots`.
        functions: By name. Each takes `States` and returns a row per step, which depends on that step alone.
        tolerance: In the sup norm, relative to the function's largest value. One number, or one for each name.
        points_per_sweep: The most that one pass over the snapshots adds; 1 is the textbook greedy.

    Returns:
        An `Interpolant` for each name.

    Raises:
        InputError: A function returns the wrong shape, or values that are not finite.
    """
    if not isinstance(functions, Mapping) or not all(is_plain_name(n) and callable(f) for n, f in functions.items()):
        raise InputError("functions must map names (letters, digits and _) to functions, as in {'f': f}.")
    tolerances = named_row(tolerance)
    if tolerances is None:
        tolerances = dict.fromkeys(functions, tolerance)
    if tolerances.keys() != functions.keys():
        raise InputError(f"Give one tolerance, or one for each of: {', '.join(functions)}.")
    if not all(0 < each < 1 for each in tolerances.values()) or (points_per_sweep is not None and points_per_sweep < 1):
        raise InputError("The EI tolerance must lie between 0 and 1, and points_per_sweep must be positive.")
    tolerances = {name: float(each) for name, each in tolerances.items()}  # NumPy's numbers are no JSON
    points_per_sweep = points_per_sweep and int(points_per_sweep)

    with session.stage("interpolation"), selection_of(snapshots).for_workers(session.objects) as selection:
        indices = [0, len(snapshots) // 2, len(snapshots) - 1]
        probes = list(session.map(_probe, (selection, functions), indices))
        families = [WholeFunction(name, function, probes[0][name][0]) for name, function in functions.items()]
        marks = {name: digest(_source(each), [probe[name] for probe in probes]) for name, each in functions.items()}
        states = _run(session, selection, families, tolerances, marks, points_per_sweep, may_have_changed=True)
    return _results(selection_of(snapshots), [family.frozen() for family in families], states)


def interpolate(
    session: Session,
    snapshots: Snapshots,
    families: Sequence[Family],
    tolerances: Mapping[str, float],
    marks: Mapping[str, str],
) -> dict[str, Interpolant]:
    """`ei_greedy` for functions that can be evaluated in parts. They are the same as long as their `marks` are."""
    selection = selection_of(snapshots)
    with session.stage("interpolation"):
        states = _run(session, selection, families, tolerances, marks, None, may_have_changed=False)
    return _results(selection, families, states)


def _run(
    session: Session,
    selection: Selection,
    families: Sequence[Family],
    tolerances: Mapping[str, float],
    marks: Mapping[str, str],
    points_per_sweep: int | None,
    *,
    may_have_changed: bool,
) -> dict[str, State]:
    """The finished states. Saved ones are measured again if the functions `may_have_changed` unseen."""
    inputs = digest(checkpoints.VERSION, selection.digests, points_per_sweep)
    sample, fresh = _sample(selection, 0, share=1), {}
    for family in families:
        for name, width in family.widths.items():
            key = digest(inputs, tolerances[name], marks[name])
            fresh[name] = State.first(key, tolerances[name], points_per_sweep, sample, width * family.sites)

    source = Source(selection, families, session.objects)
    with session.broadcast(source) as broadcast:
        greedy = _Greedy(session, source, broadcast)
        try:
            states = {name: greedy.saved(name, state.key) or state for name, state in fresh.items()}
            if may_have_changed:
                states |= {name: fresh[name] for name in greedy.outdated(states)}
            while unfinished := {name: state for name, state in states.items() if not state.is_done}:
                # Those that are ahead wait for the others, so that their checks share one read of the store.
                first = min(state.next_check for state in unfinished.values())
                greedy.advance({name: state for name, state in unfinished.items() if state.next_check == first})
        finally:
            greedy.drop_scratch()
    return states


@dataclass
class _Greedy:
    """The steps that the greedies of several functions take together."""

    session: Session
    source: Source
    broadcast: Broadcast
    rounds: int = 0

    def saved(self, name: str, key: str) -> State | None:
        content = checkpoints.find(self.source.objects, f"{self._prefix}/{name}/state")
        return State.restored(content) if content.get("key") == key else None

    def outdated(self, states: Mapping[str, State]) -> list[str]:
        """Trust no saved errors: a constant that a function closes over may change where no probe looks."""
        finished = {name: state for name, state in states.items() if state.is_done}
        if not finished:
            return []
        try:
            findings = self._check(finished, "checking the saved EI")
        except ChangedError:
            return list(finished)
        return [name for name, state in finished.items() if not state.agrees_with(findings[name])]

    def advance(self, states: Mapping[str, State]) -> None:
        """Pick, check, and save."""
        self.rounds += 1
        if sketches := {name: state.sketch for name, state in states.items() if len(state.points)}:
            for name, picks in pick(self.session, self.broadcast, sketches, self._scratch).items():
                states[name].picks = picks

        findings = self._check(states, f"EI check {self.rounds}")
        for name, state in states.items():
            state.note(findings[name], self.source.selection.store.steps)
            checkpoints.save(self.source.objects, f"{self._prefix}/{name}/state", state.saved())
            checkpoints.prune(self.source.objects, f"{self._prefix}/{name}", ["state"])  # of earlier versions
        self.drop_scratch()

    def drop_scratch(self) -> None:
        checkpoints.prune(self.source.objects, self._scratch, ())

    def _check(self, states: Mapping[str, State], label: str) -> dict[str, Finding]:
        """The `states` agree in their next check."""
        selection, (scope, seed) = self.source.selection, next(iter(states.values())).next_check
        snapshots = np.arange(len(selection.entries) * selection.store.steps)
        if scope == SOME_SNAPSHOTS:
            snapshots = _sample(selection, seed, SAMPLED_SHARE)
        stride = STRIDE if scope == SOME_SITES else 1
        trials = {name: state.trial for name, state in states.items()}
        return check(self.session, self.source, self.broadcast, trials, snapshots, stride, self._scratch, label)

    @property
    def _prefix(self) -> str:
        return f"checkpoints/{self.source.selection.name}/interpolation"

    @property
    def _scratch(self) -> str:
        return f"checkpoints/{self.source.selection.name}/scratch"


def _sample(selection: Selection, seed: int, share: float) -> np.ndarray:
    """About a `share` of every trajectory's steps, and at most one from each landmark to the next."""
    trajectories, steps = len(selection.entries), selection.store.steps
    random, marks = np.random.default_rng(seed), landmarks(steps)
    stretches = random.integers(marks, [*marks[1:], steps], size=(trajectories, len(marks)))
    each = round(max(1, share * steps, LEAST_SAMPLED / trajectories))
    chosen = random.permuted(stretches, axis=1)[:, :each]
    return np.sort((chosen + steps * np.arange(trajectories)[:, None]).ravel())


def _probe(context: tuple[Selection, Mapping[str, Function]], index: int) -> dict[str, tuple[int, str]]:
    """Each function's size, and a digest of some of its values by which a changed function shows."""
    selection, functions = context
    steps = selection.store.steps
    states = States(selection.trajectory(index), np.unique([0, steps // 2, steps - 1]))
    values = ((name, evaluate(name, function, states)) for name, function in functions.items())
    return {name: (block.shape[1], digest(block)) for name, block in values}


def _source(function: Function) -> str:
    function = getattr(function, "func", function)
    with suppress(OSError, TypeError):
        return inspect.getsource(function if inspect.isroutine(function) else type(function))
    return ""


def _results(selection: Selection, families: Sequence[Family], states: Mapping[str, State]) -> dict[str, Interpolant]:
    results = {}
    for family in families:
        for name in family.widths:
            state = states[name]
            errors = np.array(state.errors) / (state.errors[0] or 1)
            if errors[-1] > state.tolerance:
                message = f"The EI of {name} stopped at round-off, with error {errors[-1]:.1e}. Use a larger tolerance."
                warnings.warn(message, OsmoscaleWarning, stacklevel=3)
            basis = InterpolationBasis(selection, family, name, state.picks, np.array(state.norms))
            points, matrix = state.picks.points.copy(), state.picks.matrix.copy()
            results[name] = Interpolant(basis, points, matrix, np.array(state.sizes), errors, state.sweeps)
    return results
