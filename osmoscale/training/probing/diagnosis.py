"""Why solves fail, told by what mends them. No advice is given before probes have finished with it."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from osmoscale.errors import OsmoscaleError
from osmoscale.model.breakdown import is_contact
from osmoscale.model.problem import ELASTIC, HARMONIC, Problem
from osmoscale.training.cell import MUCH_CHANGED, problem_on, share_in_words
from osmoscale.training.config import Config, as_flags
from osmoscale.training.outline import Outline
from osmoscale.training.probing.prober import Probe, Prober, with_steps
from osmoscale.training.probing.search import least_smoothing
from osmoscale.training.stiffness import stable_steps

MORE_STEPS = 4  # times the stable number, which is tried if that number does not help
EARLIER = 0.8  # the share of the time that a failed solve has reached, at which it is tried to end
EARLIER_TRIES = 3


class Remedy(NamedTuple):
    """Settings with which the probes finish, by section.key; and a clause on their `price`, with its comma."""

    settings: dict[str, Any]
    price: str = ""

    def __str__(self) -> str:
        return as_flags(self.settings) + self.price


def diagnose(prober: Prober, config: Config, problem: Problem, table: np.ndarray) -> str:
    """Return sentences on why some rows of `table` fail, and on the settings with which all finish.

    `config.mesh` has no "auto".
    """
    worst = prober.worst(problem, table)
    if not worst.failure or worst.is_cut_short:
        return "Probes at these parameters do not fail in that way. Run the command again."
    if worst.failure.step == 0:
        return "The initial shape does that. Narrow its range, or make it gentler."

    stable = stable_steps(problem) or problem.grid.steps
    for steps in (stable, MORE_STEPS * stable):
        finer = with_steps(problem, steps)
        if finer and not prober.worst(finer, table).failure:
            return f"The time steps are too long. The probes finish with {Remedy({'time.steps': steps})}."

    # Steps that are known to be unstable would hide what else helps. So all else is tried with stable ones.
    stable_problem = replace(problem, grid=replace(problem.grid, steps=stable))
    stable_config = config.model_copy(update={"time": config.time.model_copy(update={"steps": stable})})
    more_steps = {"time.steps": stable} if stable > problem.grid.steps else {}

    cause, remedies = _cause_and_remedies(prober, stable_config, stable_problem, table)
    ways = [str(Remedy(remedy.settings | more_steps, remedy.price)) for remedy in remedies if remedy]
    if not ways:
        return f"{cause}No setting was found that helps."
    return f"{cause}The probes finish with {'; or with '.join(ways)}."


def _cause_and_remedies(
    prober: Prober, config: Config, problem: Problem, table: np.ndarray
) -> tuple[str, list[Remedy | None]]:
    """Return the cause of a failure that more steps do not mend, and remedies, with None for one that did not help.

    The cause is a sentence and a space. It is empty if the membrane touches itself, which the failure says already.
    """
    worst = prober.worst(problem, table)
    if worst.failure is not None and is_contact(worst.failure.cause):
        earlier_end = _earlier_end(prober, problem, table, worst)
        # Smoothing may fill a crack, but a cell whose bay is filled is another cell.
        smoothing = _other_smoothing(prober, config, table, max_changed=MUCH_CHANGED)
        return "", [earlier_end, smoothing]

    if remedy := _other_motion(prober, config, problem, table):
        return "The mesh's nodes crowd together there, where the membrane is sharply bent. ", [remedy]
    if remedy := _other_smoothing(prober, config, table):
        return "A feature there is too sharp for the distance that the membrane travels. ", [remedy]

    remedy = _earlier_end(prober, problem, table, worst)
    return "The cell changes its shape by more than a moving mesh can follow. ", [remedy]


def _other_motion(prober: Prober, config: Config, problem: Problem, table: np.ndarray) -> Remedy | None:
    """Try sliding on the same mesh, and then the harmonic extension with it.

    A user's cell must be smoothed first, which gives each triangle or tetrahedron a node off the membrane.
    """
    section = config.mesh
    if (section.outline or section.file) and not section.smoothing:
        return None

    sliding: dict[str, Any] = {"sliding": True} if section.degree == 1 else {}
    for motion in (sliding, sliding | {"extension": HARMONIC}):
        if not prober.worst(replace(problem, **motion), table).failure:
            return Remedy(_mesh_settings(config, motion))
    return None


def _other_smoothing(prober: Prober, config: Config, table: np.ndarray, max_changed: float = np.inf) -> Remedy | None:
    """Search for a smoothing of a user's cell, with any motion, that changes at most `max_changed` of it."""
    if not (config.mesh.outline or config.mesh.file):
        return None

    with suppress(OsmoscaleError):  # the mesher may be missing, or fail
        section = config.mesh.model_copy(update={"extension": None, "sliding": None})
        with_any_motion = config.model_copy(update={"mesh": section})
        outline = Outline.of(config.mesh)
        keys = least_smoothing(prober, with_any_motion, outline, table).keys

        # The search may have used a coarser mesh, so its choice is probed on the campaign's.
        mesh = outline.meshed(keys["smoothing"])
        problem = problem_on(mesh, with_any_motion, keys)
        changed = outline.changed_share(mesh)
        if changed <= max_changed and not prober.worst(problem, table).failure:
            share = share_in_words(changed, mesh.dimension)
            motion = {"extension": problem.extension, "sliding": problem.sliding}
            return Remedy(_mesh_settings(config, keys | motion), f", which changes {share}")
    return None


def _earlier_end(prober: Prober, problem: Problem, table: np.ndarray, worst: Probe) -> Remedy | None:
    """Try a few times to end the solves before the `worst` of them fails."""
    for _ in range(EARLIER_TRIES):
        end = float(f"{EARLIER * worst.reached:.2g}")
        if not end:
            return None

        shorter = replace(problem, grid=replace(problem.grid, end=end))
        worst = prober.worst(shorter, table)
        if not worst.failure:
            return Remedy({"time.end": end}, ", which stops before that")
    return None


def _mesh_settings(config: Config, changes: dict[str, Any]) -> dict[str, Any]:
    """Return the overrides that make these `changes` to the keys of `[mesh]`.

    They spell out the smoothing and the motion, which the user may have left to "auto". A default is left out, unless
    the configuration sets its key.
    """
    section = config.mesh
    keys = {"smoothing": section.smoothing, "extension": section.extension, "sliding": section.sliding} | changes

    settings = {}
    for key, value in keys.items():
        is_default = value in (None, False, ELASTIC)
        if not is_default or getattr(section, key) is not None:
            settings[f"mesh.{key}"] = value
    return settings
