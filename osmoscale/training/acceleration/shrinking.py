"""Shrinking: the search for the cheapest ROM that stays within an allowed distance of the large one.

The windows are learned from samples of the large ROM, and can then be built at any sizes. What remains to be found is a
*setting*, which has a tolerance for each of those sizes (see `sizing`). The search takes three steps:

1. Measure the error of a setting on all samples, and *watch* the worst few. The next step solves only those.
2. In each of a few rounds, loosen one tolerance at a time and see how much the solves change. That foresees the error
   that each tolerance causes. The tolerances are then set so that all of them buy accuracy at the same price.
3. Foreseen errors are rough, so go down a ladder of settings from bold to cautious. The first that holds on all samples
   wins.

A ROM does better on the samples that it was learned from, so "all samples" includes fresh ones. If it does much worse
on those, they join the learned ones and the search starts again.

All errors here are *scaled*: they are distances from the large ROM, in multiples of what is allowed.
"""

from math import ceil
from typing import NamedTuple

import numpy as np

from osmoscale.online.operators import Operators
from osmoscale.training.acceleration.samples import BLOCK, Block, Samples
from osmoscale.training.acceleration.sizing import Setting, Sizing, shrunk
from osmoscale.training.acceleration.trials import Ingredients, Trials, Watched
from osmoscale.training.acceleration.windows import learn_windows

ATTEMPTS = 3  # searches, each with more samples than the last
ROUNDS = 3  # of a search
WORTHWHILE = 0.75  # of the large ROM's cost: what a shrunk one must stay below
DIVERGED = 30  # the scaled error from which a solve counts as diverged
STEP = 3  # the factor by which a tolerance is loosened to see its effect, or tightened to stop divergence
CHOICES = STEP * 0.85 ** np.arange(30)  # the factors by which a round may change a tolerance
PRICES = np.geomspace(1, 1e14, 800)  # of a squared scaled error, in the units of `Sizing.cost`
LADDER = 2.5 * 0.85 ** np.arange(22)  # foreseen scaled errors. It starts above 1, as they add up to less than foreseen
SIFTED_AT_ONCE = 4  # settings of the ladder that are solved at the watched samples in one map


class _Attempt(NamedTuple):
    """The result of one search."""

    operators: Operators | None  # None if no setting that saves enough time held on all samples
    is_overfitted: bool  # whether the last ROM that was measured did much worse on the fresh samples


class _Options(NamedTuple):
    """The values that one tolerance may take next, with what is foreseen for each. All are (choices,)."""

    tolerances: np.ndarray
    costs: np.ndarray  # of the whole ROM, if the other tolerances stay
    errors: np.ndarray  # the scaled errors that this tolerance alone causes


def shrink(samples: Samples, allowed_distance: np.ndarray) -> Operators | None:
    """Return the operators of the cheapest ROM found within `allowed_distance` (in u and Ψ) of the large one.

    The result is None if nothing but the large ROM will do.
    """
    # Inside the box, up to four parameters take 6 blocks to learn from and 2 fresh ones. Each further one adds to both.
    parameter_count = max(4, len(samples.rom.problem.space.names))
    learned_count = BLOCK * ceil(1.5 * parameter_count)
    fresh_count = 2 * BLOCK * (parameter_count - 3)

    operators = None
    for number in range(ATTEMPTS):
        learned = samples.inside(learned_count)
        for draw in range(number + 1):
            learned += samples.faces(draw)
        fresh = samples.inside(learned_count + fresh_count, start=learned_count) + samples.faces(number + 1)
        samples.solve(learned + fresh)
        if samples.diverged > learned_count / 2:
            break

        attempt = _attempt(samples, allowed_distance, learned, fresh)
        if attempt.operators is not None:
            operators = attempt.operators
        if not attempt.is_overfitted:
            break

        learned_count += fresh_count
        fresh_count *= 2
    return operators


def _attempt(samples: Samples, allowed_distance: np.ndarray, learned: list[Block], fresh: list[Block]) -> _Attempt:
    """Learn the windows from the `learned` samples, and search for sizes that also hold on the `fresh` ones."""
    tolerance = allowed_distance.min()
    builders = learn_windows(samples, learned, tolerance)
    sizing = Sizing.of(samples.rom, builders)

    with samples.session.broadcast(Ingredients(samples.broadcast, builders)) as ingredients:
        trials = Trials(samples, sizing, ingredients, allowed_distance, learned, fresh)
        setting = _search(trials, dict.fromkeys(sizing.names, float(tolerance)))

    if setting is None:
        return _Attempt(None, trials.is_overfitted)
    return _Attempt(shrunk(samples.rom.operators, builders, sizing.sizes(setting)), trials.is_overfitted)


def _search(trials: Trials, setting: Setting) -> Setting | None:
    """Return the cheapest setting found that holds on all samples, starting from this one; or None."""
    for number in range(ROUNDS):
        if number in (0, ROUNDS - 1):  # by the last round, other samples are the worst
            stable = _stabilised(trials, setting)
            if stable is None:
                return None
            setting, watched = stable
        options = _foreseen_options(trials, setting, watched)
        setting = _cheapest(options, 1)

    ladder = [_cheapest(options, scaled_error) for scaled_error in LADDER]
    worthwhile = [rung for rung in ladder if _is_worthwhile(trials.sizing, rung)]
    return _first_to_pass(trials, worthwhile, watched)


def _stabilised(trials: Trials, setting: Setting) -> tuple[Setting, Watched] | None:
    """Tighten all tolerances until no sample diverges, since only then do the errors tell something.

    Returns that setting with its worst samples. Gives up with None once the ROM is overfitted or saves too little.
    """
    errors = trials.errors_on_all(setting)
    while errors.max() > DIVERGED:
        if trials.is_overfitted or not _is_worthwhile(trials.sizing, setting):
            return None
        setting = {name: tolerance / STEP for name, tolerance in setting.items()}
        errors = trials.errors_on_all(setting)
    return setting, trials.worst_samples(errors)


def _is_worthwhile(sizing: Sizing, setting: Setting) -> bool:
    """Return whether a setting saves enough of the time that the ROM takes with all of its modes and points."""
    untruncated = dict.fromkeys(setting, 0.0)
    return sizing.cost(setting) < WORTHWHILE * sizing.cost(untruncated)


def _foreseen_options(trials: Trials, setting: Setting, watched: Watched) -> dict[str, _Options]:
    """Loosen each tolerance on its own, and foresee from the change in the watched solves what others would do."""
    loosened = [setting | {name: STEP * tolerance} for name, tolerance in setting.items()]
    reference, *loosened_solves = trials.solve([setting, *loosened], watched)

    options = {}
    for name, solved in zip(setting, loosened_solves):
        tolerances = setting[name] * CHOICES
        costs = [trials.sizing.cost(setting | {name: tolerance}) for tolerance in tolerances]
        changes = trials.scaled_errors(reference, solved, watched.slack)
        options[name] = _Options(tolerances, np.array(costs), _foreseen_errors(changes))
    return options


def _foreseen_errors(changes: np.ndarray) -> np.ndarray:
    """Return the error for each of the `CHOICES` of a tolerance, from the `changes` that `STEP` times it caused.

    The error is taken to be proportional to the tolerance. But if a solve diverged, there is a cliff and not a slope,
    and the tolerance must not grow at all.
    """
    largest_change = max(changes[changes < DIVERGED], default=DIVERGED)
    errors = largest_change * CHOICES / STEP
    if changes.max() >= DIVERGED:
        errors[CHOICES > 1] = np.inf
    return errors


def _cheapest(options: dict[str, _Options], scaled_error: float) -> Setting:
    """Return the cheapest setting whose foreseen errors, added in squares, are within `scaled_error`.

    At a given price, each tolerance minimises its own cost + price × error². The price, a Lagrange multiplier, is
    raised until the errors are small enough, or up to the last of the `PRICES`.
    """
    for price in PRICES:
        chosen = {name: (option.costs + price * option.errors**2).argmin() for name, option in options.items()}
        squared_error = sum(options[name].errors[choice] ** 2 for name, choice in chosen.items())
        if squared_error <= scaled_error**2:
            break
    return {name: float(options[name].tolerances[choice]) for name, choice in chosen.items()}


def _first_to_pass(trials: Trials, settings: list[Setting], watched: Watched) -> Setting | None:
    """Return the first of the `settings` that holds on all samples, or None.

    Only a setting that holds on the watched samples is tried on all. If it fails there, its worst are watched instead.
    """
    by_tolerances = {tuple(setting.values()): setting for setting in settings}
    remaining = list(by_tolerances.values())
    while remaining:
        group = remaining[:SIFTED_AT_ONCE]
        place = _first_to_pass_watched(trials, group, watched)
        if place is None:
            remaining = remaining[len(group) :]
            continue

        errors = trials.errors_on_all(group[place])
        if errors.max() <= 1:
            return group[place]
        watched = trials.worst_samples(errors)
        remaining = remaining[place + 1 :]
    return None


def _first_to_pass_watched(trials: Trials, settings: list[Setting], watched: Watched) -> int | None:
    """Return the index of the first of the `settings` that holds on the watched samples, or None."""
    for place, solved in enumerate(trials.solve(settings, watched)):
        if trials.scaled_errors(watched.solved, solved, watched.slack).max() <= 1:
            return place
    return None
