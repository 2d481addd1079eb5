"""The loop of the EI: run the greedy on a sketch, check it everywhere, add the worst places, and repeat."""

import inspect
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from osmoscale.engine.ei.basis import ChangedError, InterpolationBasis
from osmoscale.engine.ei.check import check
from osmoscale.engine.ei.findings import Finding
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
from osmoscale.engine.storage.integrity import digest
from osmoscale.engine.storage.trajectory import Selection, States
from osmoscale.errors import InputError, OsmoscaleWarning
from osmoscale.labels.columns import named_row

SAMPLED_SHARE = 0.1  # of each trajectory's steps, in a check of some snapshots
LEAST_SAMPLED = 48  # snapshots in all; few trajectories give a larger share
STRIDE = 11  # between the sites in a check of some sites. No cell of a mesh has a multiple of so many sites


def ei_greedy(
    session: Session,
    snapshots: Snapshots,
    functions: Mapping[str, Function],
    tolerance: float | Mapping[str, float],
    *,
    points_per_sweep: int | None = None,
) -> dict[str, Interpolant]:
    """Compute an empirical interpolant of each function, which is within `tolerance` on every stored time step.

    Args:
        session: The session whose workers compute, and whose store keeps the checkpoints.
        snapshots: From `run_solver` or `open_snapshots`.
        functions: By name. Each takes `States` and returns a row per step, which depends on that step alone.
        tolerance: In the sup norm, relative to the function's largest value. One number, or one for each name.
        points_per_sweep: The most points that are added for each check, which is a pass over the snapshots. 1 is the
            textbook greedy.

    Returns:
        An `Interpolant` for each name.

    Raises:
        InputError: A function returns the wrong shape, or values that are not finite.
    """
    if not isinstance(functions, Mapping) or not all(
        is_plain_name(name) and callable(function) for name, function in functions.items()
    ):
        raise InputError("functions must map names (letters, digits and _) to functions, as in {'f': f}.")

    tolerances = named_row(tolerance)
    if tolerances is None:
        tolerances = dict.fromkeys(functions, tolerance)
    if tolerances.keys() != functions.keys():
        raise InputError(f"Give one tolerance, or one for each of: {', '.join(functions)}.")
    are_in_range = all(0 < value < 1 for value in tolerances.values())
    if not are_in_range or (points_per_sweep is not None and points_per_sweep < 1):
        raise InputError("The EI tolerance must lie between 0 and 1, and points_per_sweep must be positive.")

    # Both go into checkpoints, and NumPy's numbers are no JSON.
    tolerances = {name: float(value) for name, value in tolerances.items()}
    if points_per_sweep is not None:
        points_per_sweep = int(points_per_sweep)

    with session.stage("interpolation"), selection_of(snapshots).for_workers(session.objects) as selection:
        families, digests = _families_and_digests(session, selection, functions)
        states = _run(session, selection, families, tolerances, digests, points_per_sweep, may_have_changed=True)
    return _interpolants(selection_of(snapshots), [family.frozen() for family in families], states)


def interpolate(
    session: Session,
    snapshots: Snapshots,
    families: Sequence[Family],
    tolerances: Mapping[str, float],
    digests: Mapping[str, str],
) -> dict[str, Interpolant]:
    """Do as `ei_greedy`, for families of functions that can be evaluated in parts.

    A function counts as the same, and its checkpoint is trusted, for as long as its entry in `digests` is the same.
    """
    selection = selection_of(snapshots)
    with session.stage("interpolation"):
        states = _run(session, selection, families, tolerances, digests, points_per_sweep=None, may_have_changed=False)
    return _interpolants(selection, families, states)


def _run(
    session: Session,
    selection: Selection,
    families: Sequence[Family],
    tolerances: Mapping[str, float],
    digests: Mapping[str, str],
    points_per_sweep: int | None,
    *,
    may_have_changed: bool,
) -> dict[str, State]:
    """Run the greedies of all functions to their end, from their checkpoints if any, and return their states.

    Finished checkpoints are measured again if the functions `may_have_changed` in a way that their `digests` miss.
    """
    common_digest = digest(checkpoints.VERSION, selection.digests, points_per_sweep)
    sample = _sample(selection, seed=0, share=1)
    fresh = {}
    for family in families:
        for name, width in family.widths.items():
            key = digest(common_digest, tolerances[name], digests[name])
            fresh[name] = State.first(key, tolerances[name], points_per_sweep, sample, width * family.sites)

    source = Source(selection, families, session.objects)
    with session.broadcast(source) as broadcast:
        greedies = _Greedies(session, source, broadcast)
        try:
            states = {name: greedies.resumed(name, state) for name, state in fresh.items()}
            if may_have_changed:
                states |= {name: fresh[name] for name in greedies.outdated(states)}

            while unfinished := {name: state for name, state in states.items() if not state.is_done}:
                # Those that are ahead wait for the others, so that their checks share one read of the store.
                earliest = min(state.next_check for state in unfinished.values())
                greedies.advance({name: state for name, state in unfinished.items() if state.next_check == earliest})
        finally:
            greedies.drop_scratch()
    return states


class _Greedies:
    """The steps that the greedies of several functions take together. `broadcast` holds the `source`."""

    def __init__(self, session: Session, source: Source, broadcast: Broadcast) -> None:
        self._session = session
        self._source = source
        self._broadcast = broadcast
        self._prefix = f"checkpoints/{source.selection.name}/interpolation"
        self._scratch = f"checkpoints/{source.selection.name}/scratch"
        self._rounds = 0

    def resumed(self, name: str, fresh: State) -> State:
        """Return a function's saved state if that has the key of the `fresh` one, or else the fresh one."""
        content = checkpoints.find(self._source.objects, f"{self._prefix}/{name}/state")
        return State.restored(content) if content.get("key") == fresh.key else fresh

    def outdated(self, states: Mapping[str, State]) -> list[str]:
        """Check the finished states once more, and return the names of those that must start again.

        Saved errors are not trusted, since a constant that a function closes over may change where no probe looks.
        """
        finished = {name: state for name, state in states.items() if state.is_done}
        if not finished:
            return []
        try:
            findings = self._check(finished, "checking the saved EI")
        except ChangedError:
            return list(finished)
        return [name for name, state in finished.items() if not state.agrees_with(findings[name])]

    def advance(self, states: Mapping[str, State]) -> None:
        """Take the `states` through one round: pick on their sketches, check the picks, and save what follows."""
        self._rounds += 1
        sketches = {name: state.sketch for name, state in states.items() if len(state.points)}
        if sketches:
            for name, picks in pick(self._session, self._broadcast, sketches, self._scratch).items():
                states[name].picks = picks

        findings = self._check(states, f"EI check {self._rounds}")

        objects = self._source.objects
        for name, state in states.items():
            state.update(findings[name], self._source.selection.store.steps)
            checkpoints.save(objects, f"{self._prefix}/{name}/state", state.saved())
            checkpoints.prune(objects, f"{self._prefix}/{name}", keep=["state"])  # the rest is of earlier versions
        self.drop_scratch()

    def drop_scratch(self) -> None:
        """Delete what the tasks have passed to each other through the store."""
        checkpoints.prune(self._source.objects, self._scratch, keep=())

    def _check(self, states: Mapping[str, State], label: str) -> dict[str, Finding]:
        """Run the next check of the `states`, in which they must agree."""
        selection = self._source.selection
        scope, seed = next(iter(states.values())).next_check
        if scope == SOME_SNAPSHOTS:
            snapshots = _sample(selection, seed, SAMPLED_SHARE)
        else:
            snapshots = np.arange(len(selection.entries) * selection.store.steps)
        stride = STRIDE if scope == SOME_SITES else 1

        trials = {name: state.trial for name, state in states.items()}
        return check(self._session, self._source, self._broadcast, trials, snapshots, stride, self._scratch, label)


def _sample(selection: Selection, seed: int, share: float) -> np.ndarray:
    """Draw about a `share` of every trajectory's steps, and return the ascending numbers of these snapshots.

    At most one comes from each stretch between two landmarks.
    """
    trajectories = len(selection.entries)
    steps = selection.store.steps
    random = np.random.default_rng(seed)

    starts = landmarks(steps)
    stops = [*starts[1:], steps]
    one_per_stretch = random.integers(starts, stops, size=(trajectories, len(starts)))

    per_trajectory = round(max(1, share * steps, LEAST_SAMPLED / trajectories))
    chosen_steps = random.permuted(one_per_stretch, axis=1)[:, :per_trajectory]
    return np.sort((chosen_steps + steps * np.arange(trajectories)[:, None]).ravel())


class _ProbeContext(NamedTuple):
    """What the tasks share that try a user's functions on a few snapshots."""

    selection: Selection
    functions: Mapping[str, Function]


class _Probe(NamedTuple):
    """What a function gave on three steps of one trajectory. It is digested into the key of its checkpoint."""

    size: int  # the number of its values for one step
    values_digest: str


def _families_and_digests(
    session: Session, selection: Selection, functions: Mapping[str, Function]
) -> tuple[list[WholeFunction], dict[str, str]]:
    """Return a user's functions as families, and for each a digest by which most changes show.

    That digest is of the function's source text, and of its values on nine snapshots.
    """
    count = len(selection.entries)
    probes = list(session.map(_probe, _ProbeContext(selection, functions), [0, count // 2, count - 1]))

    families = []
    digests = {}
    for name, function in functions.items():
        families.append(WholeFunction(name, function, sites=probes[0][name].size))
        digests[name] = digest(_source_text(function), [probe[name] for probe in probes])
    return families, digests


def _probe(context: _ProbeContext, index: int) -> dict[str, _Probe]:
    """A task: evaluate each function on the first, the middle and the last step of one trajectory."""
    steps = context.selection.store.steps
    states = States(context.selection.trajectory(index), np.unique([0, steps // 2, steps - 1]))
    probes = {}
    for name, function in context.functions.items():
        values = evaluate(name, function, states)
        probes[name] = _Probe(values.shape[1], digest(values))
    return probes


def _source_text(function: Function) -> str:
    """Return the source of a function, of the one inside a `partial`, or of a callable's class; "" if there is none."""
    function = getattr(function, "func", function)
    try:
        return inspect.getsource(function if inspect.isroutine(function) else type(function))
    except (OSError, TypeError):
        return ""


def _interpolants(
    selection: Selection, families: Sequence[Family], states: Mapping[str, State]
) -> dict[str, Interpolant]:
    """Turn the finished states into results, with a warning for each that round-off has kept from its tolerance."""
    interpolants = {}
    for family in families:
        for name in family.widths:
            state = states[name]
            largest_value = state.errors[0]  # which is the error of no points at all
            errors = np.array(state.errors) / (largest_value if largest_value else 1)
            if errors[-1] > state.tolerance:
                message = f"The EI of {name} stopped at round-off, with error {errors[-1]:.1e}. Use a larger tolerance."
                warnings.warn(message, OsmoscaleWarning, stacklevel=3)

            interpolants[name] = Interpolant(
                InterpolationBasis(selection, family, name, state.picks, np.array(state.norms)),
                points=state.picks.points.copy(),
                matrix=state.picks.matrix.copy(),
                sizes=np.array(state.sizes),
                errors=errors,
                sweeps=state.sweeps,
            )
    return interpolants
